//! The questions that are put to an LDAP directory. Each has a connection of its own.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use ldap3::{
    Ldap, LdapConnAsync, LdapConnSettings, Scope, SearchEntry, SearchOptions, ldap_escape,
};
use rustls::ClientConfig;
use tokio::sync::Semaphore;

use super::entry::{self, Entry};
use crate::auth::directory::{ANSWER_TIMEOUT, Person, tls_client};
use crate::config::LdapConfig;

const CONNECTIONS: usize = 8;
/// The result codes of RFC 4511 with which a directory refuses a login: constraintViolation for a
/// lockout, inappropriateAuthentication for an entry without a password, and invalidCredentials.
const REFUSALS: [u32; 3] = [19, 48, 49];
const SIZE_LIMIT_EXCEEDED: u32 = 4;

/// A client of one LDAP directory. An error never says anything about a person.
pub(super) struct Client {
    pub config: LdapConfig,
    tls: Arc<ClientConfig>,
    connections: Semaphore,
}

impl Client {
    pub fn new(config: LdapConfig) -> anyhow::Result<Self> {
        let tls = tls_client(config.roots.clone())?.into();
        Ok(Self { config, tls, connections: Semaphore::new(CONNECTIONS) })
    }

    /// Tries the address, TLS, the searcher's password and both bases.
    pub async fn probe(&self) -> anyhow::Result<()> {
        self.connected(|mut ldap| async move {
            for base in [&self.config.base, &self.config.group_base] {
                let found = ldap.search(base, Scope::Base, "(objectClass=*)", ["1.1"]).await?;
                found.success().with_context(|| format!("cannot read {base}"))?;
            }
            Ok(())
        })
        .await
    }

    /// The entry that the directory takes this name for.
    pub async fn entry_named(&self, name: &str) -> anyhow::Result<Option<Entry>> {
        let term = format!("({}={})", self.config.name_attribute, ldap_escape(name));
        self.connected(|mut ldap| async move { self.search(&mut ldap, &term).await }).await
    }

    /// The person whose entry has this [id](Entry::id).
    pub async fn person(&self, id: &str) -> anyhow::Result<Option<Person>> {
        self.connected(|mut ldap| async move {
            let Some(entry) = self.search_id(&mut ldap, id).await? else { return Ok(None) };
            let groups = self.groups_of(&mut ldap, &entry).await?;
            Ok(Some(Person { name: entry.name, groups, password_mark: entry.password_mark }))
        })
        .await
    }

    /// Whether this is the password of the entry with this [id](Entry::id).
    pub async fn accepts(&self, id: &str, password: &str) -> anyhow::Result<bool> {
        // Without a password, a bind is anonymous and succeeds (RFC 4513 §5.1.2). A server that is
        // written in C may take a NUL for the password's end.
        if password.is_empty() || password.contains('\0') {
            return Ok(false);
        }
        self.connected(|mut ldap| async move {
            // A DN that was found earlier may be somebody else's by now.
            let Some(entry) = self.search_id(&mut ldap, id).await? else { return Ok(false) };
            match ldap.simple_bind(&entry.dn, password).await? {
                result if REFUSALS.contains(&result.rc) => Ok(false),
                result => Ok(result.success().map(|_| true)?),
            }
        })
        .await
    }

    async fn connected<T, F: Future<Output = anyhow::Result<T>>>(
        &self,
        ask: impl FnOnce(Ldap) -> F,
    ) -> anyhow::Result<T> {
        let LdapConfig { url, uses_starttls, searcher, .. } = &self.config;
        let exchange = async {
            let _permit = self.connections.acquire().await?;
            let settings =
                LdapConnSettings::new().set_config(self.tls.clone()).set_starttls(*uses_starttls);
            let (connection, mut ldap) =
                LdapConnAsync::from_url_with_settings(settings, url).await?;
            // It ends when the last handle is dropped.
            tokio::spawn(connection.drive());
            if let Some((dn, password)) = searcher {
                let bound = ldap.simple_bind(dn, password).await?;
                bound.success().context("it refuses bind_dn with its password")?;
            }
            let answer = ask(ldap.clone()).await?;
            let _ = ldap.unbind().await;
            anyhow::Ok(answer)
        };
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, Box::pin(exchange)).await;
        answer.context("it does not answer in time").flatten().with_context(|| url.to_string())
    }

    async fn search_id(&self, ldap: &mut Ldap, id: &str) -> anyhow::Result<Option<Entry>> {
        self.search(ldap, &format!("({}={id})", self.config.id_attribute)).await
    }

    /// The one entry that fits `term` and the configured filter, unless it is disabled.
    async fn search(&self, ldap: &mut Ldap, term: &str) -> anyhow::Result<Option<Entry>> {
        let LdapConfig { base, filter, .. } = &self.config;
        let (filter, attributes) = (format!("(&{filter}{term})"), entry::attributes(&self.config));
        let ldap = ldap.with_search_options(SearchOptions::new().sizelimit(2));
        let found = ldap.search(base, Scope::Subtree, &filter, attributes).await?;
        if found.0.len() > 1 {
            tracing::warn!(filter, "several LDAP entries fit, so none is taken");
            return Ok(None);
        }
        let (mut entries, _) = found.success().with_context(|| format!("cannot search {base}"))?;
        let Some(found) = entries.pop().map(SearchEntry::construct) else { return Ok(None) };
        ensure!(!found.dn.is_empty(), "it gives an entry without a DN");
        Entry::of(found, &self.config)
    }

    async fn groups_of(&self, ldap: &mut Ldap, entry: &Entry) -> anyhow::Result<Vec<String>> {
        let LdapConfig { group_base, group_filter, .. } = &self.config;
        // Piece by piece, so that a placeholder within a DN or a name stays text.
        let (dn, name) = (ldap_escape(&entry.dn), ldap_escape(&entry.name));
        let pieces: Vec<_> =
            group_filter.split("{dn}").map(|piece| piece.replace("{name}", &name)).collect();
        let found = ldap.search(group_base, Scope::Subtree, &pieces.join(&*dn), ["cn"]).await?;
        // A group that is left out could be the one that a rule refuses.
        if found.1.rc == SIZE_LIMIT_EXCEEDED {
            bail!("{:?} is in more groups than it gives in one answer", entry.dn);
        }
        let (groups, _) = found.success().with_context(|| format!("cannot search {group_base}"))?;
        let names = |group| SearchEntry::construct(group).attrs.into_values().flatten();
        Ok(groups.into_iter().flat_map(names).collect())
    }
}
