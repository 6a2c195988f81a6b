//! The one place that gives a caller the tree, with their rights around it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;
use vfs_core::history::Actor;
use vfs_core::{ErrorKind, Result, Vfs, VfsPath};

use super::grants::{Received, SharedFolders};
use super::policy::unavailable;
use super::ruleset::Ruleset;
use super::stored::Grant;
use super::{AclFs, Limits, Mounts, Policy, QuotaFs, QuotaLedger, Rights, letter_case};
use crate::auth::{Accounts, Identity};
use crate::config::Right;

const REMEMBERED_VIEWS: usize = 10_000;
/// For how long a view with shared folders stands. Then it is looked whether another program has
/// moved those, and whether their owners are disabled.
const SHARED_VIEW_LIFE: Duration = Duration::from_secs(1);

/// The tree as one caller may use it.
#[derive(Clone)]
pub(crate) struct UserView {
    pub fs: Arc<dyn Vfs>,
    pub may_write_somewhere: bool,
    /// Differs whenever the caller's rights do, and is the same on every node.
    pub rights_version: Arc<str>,
    pub(super) own: Arc<Rights>,
    pub(super) shared: Option<Arc<SharedFolders>>,
    /// What it was made from.
    pub(super) rules: Arc<Ruleset>,
    expires: Option<Instant>,
    /// Tells the account from an earlier one of its name, whose home may have been taken away.
    pub epoch: u32,
}

impl UserView {
    pub fn home(&self) -> Option<&VfsPath> {
        self.own.home.as_ref()
    }

    fn widest(&self) -> &Rights {
        self.shared.as_ref().map_or(&self.own, |shared| &shared.widest)
    }

    /// Whether the rights let the caller delete or move what is at a resolved path. It does not ask the
    /// storage, so a rule beneath the path counts even if nothing is there.
    pub fn may_take_away(&self, path: &VfsPath) -> bool {
        let may_write = |rights: &Rights, path: &VfsPath| rights.at(path) == Right::Write;
        let (widest, key) = (self.widest(), path.folded());
        let is_top_of_grant = !may_write(&self.own, path)
            && path.parent().is_none_or(|parent| !may_write(widest, &parent));
        may_write(widest, path)
            && !is_top_of_grant
            && !self.home().is_some_and(|home| home.folded().starts_with(&key))
            && widest.beneath(path).all(|(_, right)| right == Right::Write)
    }

    /// The paths at which the right to write begins: first the caller's own, and then those that
    /// colleagues have shared. Each comes before those beneath it.
    pub fn writable_tops(&self) -> [Vec<VfsPath>; 2] {
        let widest = self.widest();
        let tops = widest.paths().iter().rev().filter(|path| widest.at(path) == Right::Write);
        let (own, shared) = tops.cloned().partition(|path| self.own.at(path) == Right::Write);
        [own, shared]
    }
}

/// Every caller's [`UserView`] under one configuration.
pub(crate) struct UserViews {
    /// With its quotas, but without any rights around it.
    pub tree: Arc<dyn Vfs>,
    pub policy: Policy,
    pub admits_anonymous: bool,
    /// True if every mount is read-only.
    pub is_read_only: bool,
    pub(super) accounts: Arc<Accounts>,
    known: Cache<Option<Identity>, UserView>,
}

impl UserViews {
    /// `mounts` tells what `storage` consists of. The quotas of the homes are put around that.
    pub fn new(
        (storage, mounts): (Arc<dyn Vfs>, Mounts),
        ledger: &QuotaLedger,
        policy: Policy,
        accounts: Arc<Accounts>,
    ) -> Self {
        let source = policy.clone();
        let limits = Limits::Homes(Box::new(move || source.quotas()));
        Self {
            tree: Arc::new(QuotaFs::new(storage, mounts, limits, ledger)),
            admits_anonymous: policy.configured.rules.admit_anonymous(),
            is_read_only: false,
            known: Cache::new(REMEMBERED_VIEWS),
            policy,
            accounts,
        }
    }

    pub async fn of(&self, identity: &Option<Identity>) -> Result<UserView> {
        let rules = self.policy.current().await?;
        let epoch = self.epoch_of(identity.as_ref());
        let is_current = |view: &UserView| Arc::ptr_eq(&view.rules, &rules) && view.epoch == epoch;
        match self.known.get(identity).filter(is_current) {
            Some(view) if view.expires.is_none_or(|end| Instant::now() < end) => Ok(view),
            expired => {
                let view = Box::pin(self.make(identity.as_ref(), expired)).await?;
                self.known.insert(identity.clone(), view.clone());
                Ok(view)
            }
        }
    }

    fn epoch_of(&self, user: Option<&Identity>) -> u32 {
        let known = user.zip(self.policy.store.users.last_known());
        known.map_or(0, |(user, stored)| stored.session_epoch(user.name()))
    }

    async fn make(&self, user: Option<&Identity>, expired: Option<UserView>) -> Result<UserView> {
        let epoch = self.epoch_of(user);
        if let Some(user) = user {
            self.prepare_for(user).await?;
        }
        let rules = self.policy.current().await?;
        let own = match expired.filter(|view| Arc::ptr_eq(&view.rules, &rules)) {
            Some(view) => view.own,
            None => self.own_rights(&rules, user).await?.into(),
        };
        let (mut shared, mut expires) = (None, None);
        if let Some(user) = user
            && rules.stored.grants.values().any(|grant| rules.is_recipient(user, grant))
        {
            let (policy, received) = (self.policy.clone(), self.received(&rules, user).await?);
            shared =
                Some(Arc::new(SharedFolders::new(policy, user.clone(), own.clone(), received)));
            expires = Some(Instant::now() + SHARED_VIEW_LIFE);
        }
        let widest = shared.as_ref().map_or(&own, |shared| &shared.widest);
        let may_write_somewhere = !self.is_read_only && widest.allow_any_write();
        let rights_version = widest.digest_up_to(Right::Write).into();
        // Even somebody who may do everything must not move a folder from under its rule.
        let fs: Arc<dyn Vfs> = match own.are_unlimited() && rules.paths().is_empty() {
            true => self.tree.clone(),
            false => {
                let fs = AclFs::new(self.tree.clone(), own.clone(), rules.clone());
                Arc::new(fs.with_shared(shared.clone()))
            }
        };
        let actor = user.map(|user| Actor::user(user.name()));
        let fs = actor.and_then(|actor| fs.acting_as(&actor)).unwrap_or(fs);
        Ok(UserView { fs, may_write_somewhere, rights_version, own, shared, rules, expires, epoch })
    }

    /// Brings the stored rights up to date, as far as they concern this user.
    async fn prepare_for(&self, user: &Identity) -> Result<()> {
        let (rules, users) = (self.policy.current().await?, &self.policy.store.users);
        // Logins go on while the stored users cannot be read, and then cannot tell a removed account's
        // successor, who must not get its home.
        if !rules.stored.is_empty()
            && users.last_known().is_none()
            && users.get().await.map_err(unavailable)?.removed.contains_key(user.name())
        {
            return Err(unavailable(anyhow::anyhow!("the stored users have only now been read")));
        }
        let name = user.name();
        if rules.stored.may_join_first_rule(name)
            && self.accounts.external().await.contains_key(name)
        {
            self.policy.join_first_rule(name).await.map_err(|error| unavailable(error.into()))?;
        } else if rules.awaits(user) {
            self.policy.start_awaited_homes(&*self.tree).await?;
        }
        self.policy.follow_grants(&*self.tree, |grant| rules.is_recipient(user, grant)).await
    }

    async fn own_rights(&self, rules: &Ruleset, user: Option<&Identity>) -> Result<Rights> {
        let rights = rules.own_rights(user, rules.home_of(user));
        let has_home = match &rights.home {
            Some(home) => rights.at(home) > Right::None && self.make_home(home).await?,
            None => false,
        };
        Ok(if has_home { rights } else { rules.own_rights(user, None) })
    }

    /// The grants to a user whose owners have an account now.
    async fn received(&self, rules: &Ruleset, user: &Identity) -> Result<Vec<Received>> {
        let mut received = Vec::new();
        let (grants, mut owners) = (Vec::from_iter(rules.grants_to(user)), HashMap::new());
        for (id, grant) in grants {
            if !owners.contains_key(&grant.owner) {
                owners.insert(&grant.owner, self.accounts.last_known(&grant.owner).await);
            }
            let (owner, is_in_doubt) = match &owners[&grant.owner] {
                Ok(None) => continue,
                Ok(Some(owner)) => (owner.clone(), false),
                Err(_) => (Identity::new(&grant.owner), true),
            };
            let key = grant.folder.path.folded();
            let rights = self.granted(rules, grant, &owner, user).await?;
            received.push(Received {
                id: id.clone(),
                grant: grant.clone(),
                key,
                rights,
                is_in_doubt,
            });
        }
        Ok(received)
    }

    /// What a grant gives a user. A rule limits it however its folder is spelled.
    pub(super) async fn granted(
        &self,
        rules: &Ruleset,
        grant: &Grant,
        owner: &Identity,
        user: &Identity,
    ) -> Result<Rights> {
        let (ceiling, path) = (Arc::new(rules.ceiling(user)), &grant.folder.path);
        let ceiling = letter_case::close_spellings(&*self.tree, &ceiling, ceiling.paths(), path);
        Ok(rules.granted(grant, owner, user, &*ceiling.await?))
    }

    /// A user's home is made when they first come. False if its name leads to somebody else's.
    async fn make_home(&self, home: &VfsPath) -> Result<bool> {
        for depth in 1..=home.depth() {
            match self.tree.create_dir(&home.take(depth)).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                    tracing::warn!(%error, "cannot make a home")
                }
                _ => {}
            }
        }
        let is_alias = letter_case::is_alias(&*self.tree, home).await?;
        if is_alias {
            tracing::warn!(?home, "no home: its folder is there under another letter case");
        }
        Ok(!is_alias)
    }

    /// The part of a user's view that further `rights` leave, for the guests of their link.
    pub async fn narrowed(&self, identity: Identity, rights: Rights) -> Result<Arc<dyn Vfs>> {
        let guest = Actor::guest_of(identity.name());
        let view = self.of(&Some(identity)).await?;
        let fs = view.fs.acting_as(&guest).unwrap_or(view.fs);
        Ok(Arc::new(AclFs::new(fs, rights.into(), view.rules)))
    }
}
