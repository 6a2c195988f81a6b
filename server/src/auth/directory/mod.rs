//! Accounts that another server vouches for: an LDAP directory, or an OpenID provider.
//!
//! A person's first login [links](linked) them to a name here. From then on, each use of the account
//! needs a recent answer of the directory that the person is still there.

mod admission;
mod ldap;
mod linked;
mod openid;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use quick_cache::sync::Cache;
use rustls::{ClientConfig, RootCertStore};
use serde::{Deserialize, Serialize};

pub(crate) use self::admission::Belongings;
use self::ldap::Ldap;
pub(crate) use self::linked::Linked;
use self::openid::OpenId;
pub(crate) use self::openid::{Flow, GrantNote, Grants};
use super::stored::StoredUsers;
use super::{Account, Accounts, Identity, Source};
use crate::audit::{Action, Actor, Audit};
use crate::config::{LdapConfig, OpenIdConfig};
use crate::http::{HttpError, HttpResult};
use crate::state::Document;

/// Where a browser begins to sign in at the OpenID provider, beneath the server's prefix.
pub(crate) const OPENID_START: &str = "/.ourdav/openid/start";
/// How long one question to a directory may take.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a failed check of an account stands for the next ones.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Accounts that nobody uses are checked this many times less often than the others.
const IDLE_FACTOR: u32 = 10;

/// What a directory says about somebody who may use this server.
#[derive(Clone, Serialize, Deserialize)]
struct Person {
    /// Not necessarily fit for an account, or free.
    name: String,
    groups: Vec<String>,
    /// Differs after a change of their password, if the directory tells.
    password_mark: String,
}

/// The parts of the server that every directory works with.
#[derive(Clone)]
pub(crate) struct Registry {
    pub stored: Arc<Document<StoredUsers>>,
    pub belongings: Arc<dyn Belongings>,
    pub audit: Audit,
}

enum Service {
    Ldap(Box<Ldap>),
    OpenId(Box<OpenId>),
}

/// The outcome of an account's last check, and until when it stands. Whoever checks holds the lock.
type LastCheck = tokio::sync::Mutex<Option<(HttpResult<()>, Instant)>>;

/// A source of accounts on another server. Its methods fail with 503 while that server is away.
pub(crate) struct Directory {
    service: Service,
    /// Within what its people's ids are unique; see [`Linked::directory`].
    key: String,
    recheck: Duration,
    registry: Registry,
    /// By the person's id.
    checks: Cache<String, Arc<LastCheck>>,
}

fn tls_client(roots: RootCertStore) -> anyhow::Result<ClientConfig> {
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// A directory's failure, as a caller sees it. The cause is for the operator.
pub(super) fn unavailable(label: &str, error: anyhow::Error) -> HttpError {
    tracing::error!(cause = format!("{error:#}"), "{label} is unavailable");
    let cause = format!("{label} is unavailable, so its accounts cannot be used; try again later");
    HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause).with_header(RETRY_AFTER, 5)
}

impl Directory {
    /// Asks nothing yet, so a directory that is away stops no start or reload.
    pub fn ldap(config: LdapConfig, registry: Registry) -> anyhow::Result<Self> {
        let (key, recheck) = (linked::ldap_key(&config.id_attribute), config.recheck);
        Ok(Self::new(Service::Ldap(Ldap::new(config)?.into()), key, recheck, registry))
    }

    /// Like [`ldap`](Self::ldap).
    pub fn openid(
        config: OpenIdConfig,
        grants: Grants,
        registry: Registry,
    ) -> anyhow::Result<Self> {
        let (key, recheck) = (config.issuer.clone(), config.recheck);
        Ok(Self::new(Service::OpenId(OpenId::new(config, grants)?.into()), key, recheck, registry))
    }

    fn new(service: Service, key: String, recheck: Duration, registry: Registry) -> Self {
        Self { service, key, recheck, registry, checks: Cache::new(50_000) }
    }

    /// Its name, as users know it.
    pub fn label(&self) -> &str {
        match &self.service {
            Service::Ldap(_) => ldap::LABEL,
            Service::OpenId(openid) => openid.label(),
        }
    }

    /// Where its users go to sign in, beneath the prefix, if they have no password here.
    pub fn sign_in_path(&self) -> Option<&str> {
        matches!(self.service, Service::OpenId(_)).then_some(OPENID_START)
    }

    pub(super) fn recheck(&self) -> Duration {
        self.recheck
    }

    async fn stored(&self) -> HttpResult<Arc<StoredUsers>> {
        self.registry.stored.get().await.map_err(HttpError::of_state)
    }

    /// The account of this name, if it is this directory's and is not paused. Unless it `may_ask`,
    /// it goes by the directory's last answer, however old.
    pub(super) async fn account(
        self: &Arc<Self>,
        name: &str,
        may_ask: bool,
    ) -> HttpResult<Option<Account>> {
        let before = self.stored().await?;
        let Some(asked) = before.linked.get(name).filter(|it| it.directory == self.key) else {
            return Ok(None);
        };
        let mut stored = before.clone();
        if may_ask {
            self.confirm(&asked.id).await?;
            stored = self.stored().await?;
        }
        let linked = stored.linked.get(name).filter(|it| it.is(&self.key, &asked.id));
        Ok(linked.filter(|linked| !linked.is_paused).map(|linked| Account {
            identity: Identity {
                is_successor: stored.removed.contains_key(name),
                groups: linked.groups.clone(),
                ..Identity::new(name)
            },
            source: Source::Directory(self.clone()),
            hash: None,
            stamp: linked.stamp.clone(),
            epoch: 0,
        }))
    }

    /// Makes sure that what is stored about an account is recent.
    async fn confirm(self: &Arc<Self>, id: &str) -> HttpResult<()> {
        let asked = Instant::now();
        let Ok(last) = self.checks.get_or_insert_with(id, || Ok::<_, Infallible>(Arc::default()));
        let mut last = last.lock_owned().await;
        if let Some((outcome, _)) = last.as_ref().filter(|(_, end)| asked < *end) {
            return outcome.clone();
        }
        // In a task, since a client that hangs up must not cost a refresh token.
        let (directory, id) = (self.clone(), id.to_owned());
        let checking = tokio::spawn(async move {
            let began = Instant::now();
            let outcome = directory.check(&id).await;
            let end = match outcome {
                Ok(()) => (began + directory.recheck).max(Instant::now()),
                Err(_) => Instant::now() + RETRY_PAUSE,
            };
            *last = Some((outcome.clone(), end));
            outcome
        });
        checking.await.map_err(HttpError::internal)?
    }

    async fn check(&self, id: &str) -> HttpResult<()> {
        match &self.service {
            Service::Ldap(ldap) => self.note(id, ldap.person(id).await?.as_ref()).await,
            Service::OpenId(openid) => {
                let grant = openid.lock_grant(id).await?;
                self.note(id, openid.person(&grant, id).await?.as_ref()).await
            }
        }
    }

    /// Stores the directory's answer about the person with this id, if it is news.
    async fn note(&self, id: &str, answer: Option<&Person>) -> HttpResult<()> {
        let stored = self.stored().await?;
        if stored.linked_to(&self.key, id).is_none_or(|(_, it)| it.agrees_with(answer)) {
            return Ok(());
        }
        let mut news = None;
        let apply = |stored: &mut StoredUsers| {
            let own = stored.linked.iter_mut().find(|(_, it)| it.is(&self.key, id));
            news = own.and_then(|(name, linked)| Some((name.clone(), linked.take_over(answer)?)));
            Ok(())
        };
        self.registry.stored.update(apply).await.map_err(HttpError::of_state)?;
        if let Some((name, (action, detail))) = news {
            self.record(action, &name, &detail);
        }
        Ok(())
    }

    fn record(&self, action: Action, name: &str, detail: &str) {
        tracing::info!(user = name, directory = self.label(), news = detail, "an account changes");
        self.registry.audit.record(&Actor::server().via(self.label()), action, name, detail);
    }

    /// Tells the operator at once if the directory cannot be used. Then checks all its accounts now
    /// and then, so that lists are true and refresh tokens do not expire unused. That ends when a
    /// reload has replaced the directory.
    pub fn watch(self: &Arc<Self>) {
        let (first, pause) = (self.clone(), self.recheck.saturating_mul(IDLE_FACTOR));
        let directory = Arc::downgrade(self);
        tokio::spawn(async move {
            // Failures are logged where they happen.
            let _ = match &first.service {
                Service::Ldap(ldap) => ldap.probe().await,
                Service::OpenId(openid) => openid.probe().await,
            };
            drop(first);
            loop {
                tokio::time::sleep(pause).await;
                let Some(directory) = directory.upgrade() else { return };
                let _ = directory.check_all().await;
            }
        });
    }

    async fn check_all(self: &Arc<Self>) -> HttpResult<()> {
        if let Service::OpenId(openid) = &self.service {
            openid.forget_removed(&self.registry.stored).await?;
        }
        let stored = self.stored().await?;
        for linked in stored.linked.values().filter(|linked| linked.directory == self.key) {
            let _ = self.confirm(&linked.id).await;
        }
        Ok(())
    }
}

impl Accounts {
    /// The account of this name, unless it has gone to somebody else than the person with this id.
    async fn find_linked(
        &self,
        directory: &Directory,
        name: &str,
        id: &str,
    ) -> HttpResult<Option<Account>> {
        let (account, stored) = (self.find(name).await?, self.stored().await?);
        let linked = stored.linked.get(name).filter(|linked| linked.is(&directory.key, id));
        Ok(account.filter(|account| linked.is_some_and(|linked| linked.stamp == account.stamp)))
    }
}
