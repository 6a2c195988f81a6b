//! The one place that gives a caller the tree, with their rights around it.

use std::sync::Arc;

use quick_cache::sync::Cache;
use vfs_core::history::Actor;
use vfs_core::{ErrorKind, Result, Vfs, VfsPath};

use super::{AclFs, Rights, letter_case};
use crate::auth::Identity;
use crate::config::Rules;

const REMEMBERED_VIEWS: usize = 10_000;

/// The tree as one caller may use it.
#[derive(Clone)]
pub(crate) struct UserView {
    pub fs: Arc<dyn Vfs>,
    pub may_write_somewhere: bool,
}

/// Every caller's [`UserView`] under one configuration.
pub(crate) struct UserViews {
    /// Without any rights around it.
    pub tree: Arc<dyn Vfs>,
    pub admits_anonymous: bool,
    /// True if every mount is read-only.
    pub is_read_only: bool,
    rules: Arc<Rules>,
    known: Cache<Option<Identity>, UserView>,
}

impl UserViews {
    pub fn new(tree: Arc<dyn Vfs>, rules: Rules) -> Self {
        let (admits_anonymous, known) = (rules.admit_anonymous(), Cache::new(REMEMBERED_VIEWS));
        Self { tree, admits_anonymous, is_read_only: false, rules: rules.into(), known }
    }

    pub async fn of(&self, identity: &Option<Identity>) -> Result<UserView> {
        if let Some(view) = self.known.get(identity) {
            return Ok(view);
        }
        let home = match self.rules.home_of(identity.as_ref()) {
            Some(home) => self.make_home(&home).await?.then_some(home),
            None => None,
        };
        let rights = self.rules.rights_with_home(identity.as_ref(), home);
        let may_write_somewhere = !self.is_read_only && rights.allow_any_write();
        // Even somebody who may do everything must not move a folder from under its rule.
        let fs: Arc<dyn Vfs> = match rights.are_unlimited() && self.rules.paths().is_empty() {
            true => self.tree.clone(),
            false => Arc::new(AclFs::new(self.tree.clone(), rights, self.rules.clone())),
        };
        let actor = identity.as_ref().map(|user| Actor::user(user.name()));
        let fs = actor.and_then(|actor| fs.acting_as(&actor)).unwrap_or(fs);
        let view = UserView { fs, may_write_somewhere };
        self.known.insert(identity.clone(), view.clone());
        Ok(view)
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
        Ok(Arc::new(AclFs::new(fs, rights, self.rules.clone())))
    }
}
