//! Who is calling.

mod basic;
mod htpasswd;
pub(crate) mod random;
pub(crate) mod roster;
pub(crate) mod stored;
mod throttle;
mod verifier;

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::request::Parts;
use foldhash::HashMap;

pub(crate) use self::basic::Credentials;
pub(crate) use self::htpasswd::{HashesByUser, Htpasswd};
use self::stored::{Device, External, Externals, PasswordMark, StoredUsers};
pub(crate) use self::throttle::network_of;
pub(crate) use self::verifier::{Expected, Verifier};
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult};
use crate::state::Document;

/// A caller who has proved who they are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub(crate) name: Arc<str>,
    pub(crate) is_read_only: bool,
    /// The name was a removed account's, and what was given to that name is withheld.
    pub(crate) is_successor: bool,
    /// The groups that the user's directory has put them in.
    pub(crate) groups: Arc<[String]>,
}

impl Identity {
    /// The user of this name, who may read and write everything, owns the locks they take, and is
    /// the author of what they write.
    pub fn new(name: &str) -> Self {
        let name = vfs_core::fold_name(name).into();
        Self { name, is_read_only: false, is_successor: false, groups: Arc::default() }
    }

    /// The name, in Unicode NFC.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the user cannot change anything.
    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// The same user, unable to change anything.
    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    /// The same user, in the groups that a directory has put them in.
    pub(crate) fn with_groups(self, groups: impl IntoIterator<Item = String>) -> Self {
        let folded = groups.into_iter().map(|group| vfs_core::fold_name(&group).into_owned());
        Self { groups: std::collections::BTreeSet::from_iter(folded).into_iter().collect(), ..self }
    }
}

/// An application's own way of telling who sent a request.
#[vfs_core::async_trait]
pub trait Authenticator: Send + Sync + 'static {
    /// The caller, judged by the request's headers and extensions. With none, the server tries
    /// its own users, and then answers 401 with a Basic challenge.
    async fn authenticate(&self, request: &Parts) -> Option<Identity>;
}

pub(crate) fn challenge(cause: &str) -> HttpError {
    HttpError::new(StatusCode::UNAUTHORIZED, cause).with_header(WWW_AUTHENTICATE, basic::CHALLENGE)
}

/// Every source of users. A name belongs to the first source that has it.
pub(crate) struct Accounts {
    pub authenticator: Option<Arc<dyn Authenticator>>,
    pub configured: HashMap<String, PasswordHash>,
    pub htpasswd: Option<Htpasswd>,
    pub stored: Arc<Document<StoredUsers>>,
    /// Whether there are homes or rules, so that a name has rights of its own.
    pub have_own_rights: bool,
}

impl Accounts {
    async fn stored(&self) -> HttpResult<Arc<StoredUsers>> {
        self.stored.get().await.map_err(HttpError::of_state)
    }

    pub async fn hash_of(&self, name: &str) -> HttpResult<Option<PasswordHash>> {
        if let Some(hash) = self.configured.get(name) {
            return Ok(Some(hash.clone()));
        }
        if let Some(file) = &self.htpasswd
            && let Some(hash) = file.table().await.get(name)
        {
            return Ok(hash.clone());
        }
        Ok(self.stored().await?.users.get(name).cloned())
    }

    /// The present account of this name. An application's authenticator may know any.
    pub async fn named(&self, name: &str) -> HttpResult<Option<Identity>> {
        Ok(match self.hash_of(name).await? {
            Some(hash) => Some(self.identity(name, &hash).await?),
            None => self.authenticator.is_some().then(|| Identity::new(name)),
        })
    }

    async fn identity(&self, name: &str, hash: &PasswordHash) -> HttpResult<Identity> {
        // Users from the configuration go on while the state is damaged or away, unless it has never
        // been read and could withhold something.
        let stored = match self.stored.last_known() {
            Some(known) => Some(known),
            None if self.have_own_rights => Some(self.stored().await?),
            None => None,
        };
        let is_successor = stored.is_some_and(|stored| stored.is_successor(name, hash));
        Ok(Identity { is_successor, ..Identity::new(name) })
    }

    /// The accounts of the flags, the configuration and the htpasswd file.
    pub async fn external(&self) -> Externals {
        let account = |source: &str, hash: Option<&PasswordHash>| External {
            source: source.to_owned(),
            mark: hash.map(PasswordMark::of),
        };
        let mut all = Externals::new();
        if let Some(file) = &self.htpasswd {
            let (table, source) = (file.table().await, file.path.display().to_string());
            all.extend(
                table.iter().map(|(name, it)| (name.clone(), account(&source, it.as_ref()))),
            );
        }
        let source = "the server's flags or configuration file";
        all.extend(
            self.configured.iter().map(|(name, it)| (name.clone(), account(source, Some(it)))),
        );
        all
    }

    /// The hash of any user. Checking an unknown name against it takes as long as a known one.
    pub async fn any_hash(&self) -> HttpResult<Option<PasswordHash>> {
        let mut hash = self.stored().await?.users.values().next().cloned();
        if let Some(file) = self.htpasswd.as_ref().filter(|_| hash.is_none()) {
            hash = file.table().await.values().flatten().next().cloned();
        }
        Ok(hash.or_else(|| self.configured.values().next().cloned()))
    }

    /// The device whose password this looks like.
    async fn device(&self, given: &Credentials) -> HttpResult<Option<Device>> {
        Ok(match given.password.as_bytes().get(5) {
            Some(b'-') => self.stored().await?.device(&given.name, &given.password).cloned(),
            _ => None,
        })
    }

    /// The hash that these credentials would have to fit as a login.
    pub async fn login_hash(&self, given: &Credentials) -> HttpResult<Option<PasswordHash>> {
        let name = given.name.rsplit('\\').next().unwrap_or_default().to_owned();
        let given = Credentials { name, password: given.password.clone() };
        let Some(hash) = self.hash_of(&given.name).await? else { return Ok(None) };
        Ok(Some(self.device(&given).await?.map_or(hash, |device| device.hash)))
    }

    /// Who sent a request; none if it brings no credentials. Wrong ones are an error.
    pub async fn identify(
        &self,
        verifier: &Verifier,
        head: &Parts,
        address: Option<IpAddr>,
    ) -> HttpResult<Option<Identity>> {
        if let Some(authenticator) = &self.authenticator
            && let Some(identity) = authenticator.authenticate(head).await
        {
            return Ok(Some(identity));
        }
        // Kodi and others send empty credentials before they have asked for any.
        let given = Credentials::of(&head.headers).filter(|given| !given.name.is_empty());
        let Some(mut given) = given else { return Ok(None) };
        // Windows puts a domain or a computer's name in front.
        if let Some(end) = given.name.rfind('\\') {
            given.name.drain(..=end);
        }
        let wrong = || challenge("the name or password is wrong");
        let Some(hash) = self.hash_of(&given.name).await? else {
            let decoy = self.any_hash().await?;
            verifier.verify(&given, head, address, Expected::Nobody(decoy.as_ref())).await?;
            return Err(wrong());
        };
        let device = self.device(&given).await?;
        let expected =
            device.as_ref().map_or(Expected::Password(&hash), |it| Expected::Device(&it.hash));
        if !verifier.verify(&given, head, address, expected).await? {
            return Err(wrong());
        }
        let is_read_only = device.is_some_and(|device| device.is_read_only);
        Ok(Some(Identity { is_read_only, ..self.identity(&given.name, &hash).await? }))
    }

    /// If there is no user at all, stores `admin` and returns the password.
    pub async fn make_first_user(&self) -> anyhow::Result<Option<String>> {
        if !self.configured.is_empty()
            || self.htpasswd.is_some()
            || !self.stored.get().await?.users.is_empty()
        {
            return Ok(None);
        }
        let (password, mut is_first) = (random::password(4), false);
        let hash = PasswordHash::argon2id(&password)?;
        let add = |stored: &mut StoredUsers| {
            // Another node may have been faster.
            is_first = stored.users.is_empty();
            if is_first {
                stored.add_first_administrator(hash.clone());
            }
            Ok(())
        };
        self.stored.update(add).await?;
        Ok(is_first.then_some(password))
    }
}
