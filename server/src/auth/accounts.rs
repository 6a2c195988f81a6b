//! Finds the account of a name, in whichever source has it, and checks its passwords.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::stored::{Device, Externals, LEASE, StoredUsers};
use super::{
    Account, Authenticator, Credentials, Directory, Expected, Htpasswd, Identity, Login, Proof,
    Source, Verifier, challenge, random, roster,
};
use crate::config::PasswordHash;
use crate::http::{ConnectionId, HttpError, HttpResult};
use crate::state::Document;

/// Every source of users. A name belongs to the first source that has it.
pub(crate) struct Accounts {
    pub authenticator: Option<Arc<dyn Authenticator>>,
    pub configured: HashMap<String, PasswordHash>,
    pub htpasswd: Option<Htpasswd>,
    pub stored: Arc<Document<StoredUsers>>,
    pub directories: Vec<Arc<Directory>>,
}

impl Accounts {
    pub async fn stored(&self) -> HttpResult<Arc<StoredUsers>> {
        self.stored.get().await.map_err(HttpError::of_state)
    }

    /// Where the server itself defines a name. There is no hash while its user is locked out.
    pub(super) async fn local(
        &self,
        name: &str,
    ) -> HttpResult<Option<(Source, Option<PasswordHash>)>> {
        if let Some(hash) = self.configured.get(name) {
            return Ok(Some((Source::Configuration, Some(hash.clone()))));
        }
        if let Some(file) = &self.htpasswd
            && let Some(hash) = file.table().await.get(name)
        {
            return Ok(Some((Source::Htpasswd, hash.clone())));
        }
        Ok(self.stored().await?.users.get(name).map(|hash| (Source::Stored, Some(hash.clone()))))
    }

    /// The account of a name, unless it is disabled. Every password, session and link goes by this.
    pub async fn find(&self, name: &str) -> HttpResult<Option<Account>> {
        self.look_up(name, true).await
    }

    /// Unless it `may_ask` a directory, it goes by that directory's last answer.
    async fn look_up(&self, name: &str, may_ask: bool) -> HttpResult<Option<Account>> {
        let account = match self.local(name).await? {
            Some((source, hash)) => hash.map(|hash| Account {
                identity: Identity::new(name),
                source,
                hash: Some(hash),
                stamp: String::new(),
                epoch: 0,
            }),
            None => Box::pin(self.in_directories(name, may_ask)).await?,
        };
        let Some(mut account) = account else { return Ok(None) };
        // Users from the configuration go on while the state is damaged or away, unless it has never
        // been read: nobody knows then who is disabled.
        let stored = match self.stored.recent(LEASE).await {
            Some(known) => known,
            None => self.stored().await?,
        };
        let name = account.identity.name.clone();
        if let Some(hash) = &account.hash {
            account.identity.is_successor = stored.is_successor(&name, hash);
        }
        account.epoch = stored.session_epoch(&name);
        Ok((!stored.is_disabled(&name)).then_some(account))
    }

    async fn in_directories(&self, name: &str, may_ask: bool) -> HttpResult<Option<Account>> {
        for directory in &self.directories {
            if let Some(account) = directory.account(name, may_ask).await? {
                return Ok(Some(account));
            }
        }
        Ok(None)
    }

    /// The present account of this name. An application's authenticator may know any.
    pub async fn named(&self, name: &str) -> HttpResult<Option<Identity>> {
        Ok(self.identity_of(name, self.find(name).await?))
    }

    /// Like [`named`](Self::named), but never waits for a directory. It is for the other party of
    /// what a caller does, so that no local user depends on a directory.
    pub async fn last_known(&self, name: &str) -> HttpResult<Option<Identity>> {
        Ok(self.identity_of(name, self.look_up(name, false).await?))
    }

    fn identity_of(&self, name: &str, account: Option<Account>) -> Option<Identity> {
        let is_disabled = || self.stored.last_known().is_some_and(|it| it.is_disabled(name));
        match account {
            Some(account) => Some(account.identity),
            None => (self.authenticator.is_some() && !is_disabled()).then(|| Identity::new(name)),
        }
    }

    /// Whether a caller may administer the server, as far as the state was last read.
    pub fn is_administrator(&self, login: &Login) -> bool {
        // A local account may have taken a directory account's name a moment ago.
        let is_usurper = |stored: &StoredUsers| {
            stored.linked.contains_key(login.name())
                && !matches!(login.source, Source::Directory(_))
        };
        let holds = |it: Arc<StoredUsers>| it.is_administrator(login.name()) && !is_usurper(&it);
        login.may_manage() && self.stored.last_known().is_some_and(holds)
    }

    /// The accounts of the flags, the configuration and the htpasswd file.
    pub async fn external(&self) -> Externals {
        let source = "the server's flags or configuration file";
        roster::externals(&self.configured, source, self.htpasswd.as_ref()).await
    }

    /// The hash of any user. Checking an unknown name against it takes as long as a known one.
    async fn any_hash(&self) -> HttpResult<Option<PasswordHash>> {
        let mut hash = self.stored().await?.users.values().next().cloned();
        if let Some(file) = self.htpasswd.as_ref().filter(|_| hash.is_none()) {
            hash = file.table().await.values().flatten().next().cloned();
        }
        Ok(hash.or_else(|| self.configured.values().next().cloned()))
    }

    /// The device whose password this looks like, with its label.
    async fn device(&self, given: &Credentials) -> HttpResult<Option<(String, Device)>> {
        if given.password.as_bytes().get(5) != Some(&b'-') {
            return Ok(None);
        }
        let stored = self.stored().await?;
        let found = stored.device(&given.name, &given.password);
        Ok(found.map(|(label, device)| (label.clone(), device.clone())))
    }

    /// The hash that these credentials would have to fit as a login.
    pub async fn login_hash(&self, given: &Credentials) -> HttpResult<Option<PasswordHash>> {
        let name = given.name.rsplit('\\').next().unwrap_or_default().to_owned();
        let mut given = Credentials { name, password: given.password.clone() };
        // With a device password, this gives the name its account's spelling.
        self.ldap_for(&mut given).await?;
        let own = self.local(&given.name).await?.and_then(|(_, hash)| hash);
        if own.is_none() && !self.stored().await?.linked.contains_key(&given.name) {
            return Ok(None);
        }
        Ok(self.device(&given).await?.map(|(_, device)| device.hash).or(own))
    }

    /// The account that a name and password open, and which of its passwords that is. Basic and the
    /// sign-in form both come here. Wrong ones are an error.
    pub async fn check(
        &self,
        verifier: &Verifier,
        mut given: Credentials,
        connection: Option<ConnectionId>,
        address: Option<IpAddr>,
    ) -> HttpResult<(Account, Proof)> {
        // Windows puts a domain or a computer's name in front.
        if let Some(end) = given.name.rfind('\\') {
            given.name.drain(..=end);
        }
        let wrong = || challenge("the name or password is wrong");
        if let Some(directory) = self.ldap_for(&mut given).await? {
            let checking = self.check_in_ldap(directory, verifier, given, connection, address);
            return Ok((Box::pin(checking).await?.ok_or_else(wrong)?, Proof::Password));
        }
        // Only a device password is worth asking a directory about its account.
        let device = self.device(&given).await?;
        let Some(mut account) = self.look_up(&given.name, device.is_some()).await? else {
            let decoy = self.any_hash().await?;
            verifier.verify(&given, connection, address, Expected::Nobody(decoy.as_ref())).await?;
            return Err(wrong());
        };
        let expected = match (&device, &account.hash) {
            (Some((_, device)), _) => Expected::Device(&device.hash),
            (None, Some(hash)) => Expected::Password(hash),
            (None, None) => Expected::Nobody(None),
        };
        if !verifier.verify(&given, connection, address, expected).await? {
            return Err(wrong());
        }
        let Some((label, device)) = device else { return Ok((account, Proof::Password)) };
        account.identity.is_read_only = device.is_read_only;
        Ok((account, Proof::Device { label, id: device.id }))
    }

    /// If there is no user at all, stores `admin` and returns the password.
    pub async fn make_first_user(&self) -> anyhow::Result<Option<String>> {
        let has_nobody = |it: &StoredUsers| it.users.is_empty() && it.linked.is_empty();
        if !self.configured.is_empty()
            || self.htpasswd.is_some()
            || !has_nobody(&*self.stored.get().await?)
        {
            return Ok(None);
        }
        let (password, mut is_first) = (random::password(4), false);
        let hash = PasswordHash::argon2id(&password)?;
        let add = |stored: &mut StoredUsers| {
            // Another node may have been faster.
            is_first = has_nobody(stored);
            if is_first {
                stored.add_first_administrator(hash.clone());
            }
            Ok(())
        };
        self.stored.update(add).await?;
        Ok(is_first.then_some(password))
    }
}
