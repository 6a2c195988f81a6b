//! From a typed name and password to the account of an LDAP entry.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Entry, Ldap, failure};
use crate::auth::directory::admission::look_alike;
use crate::auth::directory::{Directory, Service};
use crate::auth::stored::StoredUsers;
use crate::auth::{Account, Accounts, Credentials, Expected, Verifier};
use crate::http::{ConnectionId, HttpResult};

/// Longer names are not looked for.
const LONGEST_NAME_BYTES: usize = 256;
/// How often one login is checked, if the password changes each time meanwhile.
const PASSWORD_CHECKS: usize = 3;

impl Directory {
    fn as_ldap(&self) -> Option<&Ldap> {
        if let Service::Ldap(ldap) = &self.service { Some(ldap) } else { None }
    }

    /// Whether this is the password of the person with this id. Only the [`Verifier`] may ask.
    pub(in crate::auth) async fn accepts(&self, id: &str, password: &str) -> HttpResult<bool> {
        let Some(ldap) = self.as_ldap() else { return Ok(false) };
        let is_right = ldap.client.accepts(id, password).await.map_err(failure)?;
        if is_right {
            // The password may be new, and a session must not begin under the old one's stamp.
            self.checks.remove(id);
        }
        Ok(is_right)
    }

    /// The name of an entry's account, which is made if it has none.
    async fn account_of(
        &self,
        ldap: &Ldap,
        accounts: &Accounts,
        id: &str,
    ) -> HttpResult<Option<String>> {
        if let Some((name, _)) = self.stored().await?.linked_to(&self.key, id) {
            return Ok(Some(name.clone()));
        }
        let Some(person) = ldap.person(id).await? else { return Ok(None) };
        if let Some((name, earlier)) = self.namesake(&person).await?
            && ldap.person(&earlier.id).await?.is_none()
        {
            self.retire(&name, &earlier.id).await?;
        }
        self.admit(accounts, id, &person, true).await.map(Some)
    }
}

impl Accounts {
    /// Whether a name is a local user's, in any spelling, and not that of a directory's account.
    async fn seems_local(&self, name: &str) -> HttpResult<bool> {
        // First, since users from the configuration go on while the state cannot be read.
        if self.local(name).await?.is_some() {
            return Ok(true);
        }
        let stored = self.stored().await?;
        let mut local =
            self.configured.keys().chain(stored.external.keys()).chain(stored.users.keys());
        Ok(!stored.linked.contains_key(name) && local.any(|other| look_alike(other, name)))
    }

    /// The LDAP directory, if these credentials are for it to judge. It is never shown a local
    /// user's password or a device password. For the latter, the name gets its account's spelling.
    pub(in crate::auth) async fn ldap_for(
        &self,
        given: &mut Credentials,
    ) -> HttpResult<Option<&Arc<Directory>>> {
        let Some(directory) = self.directories.iter().find(|it| it.as_ldap().is_some()) else {
            return Ok(None);
        };
        if self.seems_local(&given.name).await? {
            return Ok(None);
        }
        let stored = self.stored().await?;
        let has_device = |name: &&String| {
            look_alike(name, &given.name) && stored.device(name, &given.password).is_some()
        };
        if let Some(name) = stored.linked.keys().find(has_device) {
            given.name.clone_from(name);
            return Ok(None);
        }
        Ok(Some(directory))
    }

    /// Whether somebody has logged in by LDAP with these credentials, from this network. The directory
    /// is not asked, since it would take a guest's mistyped password for a guess at that account's.
    pub async fn is_ldap_login(
        &self,
        verifier: &Verifier,
        given: &Credentials,
        address: Option<IpAddr>,
    ) -> HttpResult<bool> {
        let found = self.directories.iter().find_map(|it| Some((it, it.as_ldap()?)));
        let Some((directory, ldap)) = found else { return Ok(false) };
        let stored = self.stored().await?;
        let typed = given.name.rsplit('\\').next().unwrap_or_default();
        let account = match ldap.entries.get(typed).and_then(|(entry, _)| entry) {
            Some(entry) => stored.linked_to(&directory.key, &entry.id),
            None => stored.linked.get_key_value(typed),
        };
        let Some((name, linked)) = account else { return Ok(false) };
        let given = Credentials { name: name.clone(), password: given.password.clone() };
        let expected = Expected::InDirectory {
            directory,
            id: &linked.id,
            password_mark: &linked.password_mark,
        };
        Ok(verifier.has_accepted(&given, address, &expected))
    }

    /// The account that a name and password open in the LDAP directory. None if they are wrong.
    pub(in crate::auth) async fn check_in_ldap(
        &self,
        directory: &Arc<Directory>,
        verifier: &Verifier,
        mut given: Credentials,
        connection: Option<ConnectionId>,
        address: Option<IpAddr>,
    ) -> HttpResult<Option<Account>> {
        let Some(ldap) = directory.as_ldap() else { return Ok(None) };
        let (stored, mut entry) = (self.stored().await?, None::<Arc<Entry>>);
        if !given.name.trim().is_empty() && given.name.len() <= LONGEST_NAME_BYTES {
            // A guesser must not flood the directory with names, nor lock out open connections.
            if !ldap.knows(&given.name) && !stored.linked.contains_key(&given.name) {
                verifier.check_failures(address, &given.name)?;
            }
            entry = ldap.entry_named(&given.name).await?;
        }
        let (id, name) = match (&entry, stored.linked.get_key_value(&given.name)) {
            (Some(entry), _) if !self.seems_local(&entry.name).await? => {
                let account = stored.linked_to(&directory.key, &entry.id);
                (&entry.id, account.map_or(&entry.name, |(name, _)| name))
            }
            // The pages ask for the password under the account's name, which the entry may not have.
            (None, Some((name, linked))) if linked.directory == directory.key => (&linked.id, name),
            _ => {
                verifier.verify(&given, connection, address, Expected::Nobody(None)).await?;
                return Ok(None);
            }
        };
        // All spellings of a name share one throttle.
        given.name.clone_from(name);
        let mark_in = |stored: &StoredUsers| {
            stored.linked_to(&directory.key, id).map(|(_, linked)| linked.password_mark.clone())
        };
        let of_entry = entry.as_ref().map(|entry| entry.password_mark.clone());
        let mut mark = mark_in(&stored).or(of_entry).unwrap_or_default();
        for _ in 0..PASSWORD_CHECKS {
            let expected = Expected::InDirectory { directory, id, password_mark: &mark };
            if !verifier.verify(&given, connection, address, expected).await? {
                return Ok(None);
            }
            let Some(name) = directory.account_of(ldap, self, id).await? else { return Ok(None) };
            let account = self.find_linked(directory, &name, id).await?;
            // If that has shown a change of password, the old one must begin no session under the new
            // stamp, where it would last.
            let latest = self.stored().await?;
            match mark_in(&latest) {
                Some(new) if new != mark => mark = new,
                _ => return Ok(account),
            }
        }
        Ok(None)
    }
}
