//! The one place that gives a caller the tree, with their rights around it.

use std::sync::Arc;

use quick_cache::sync::Cache;
use vfs_core::{ErrorKind, Result, Vfs};

use super::{AclFs, Rights};
use crate::auth::Identity;
use crate::config::Rules;
use crate::state::PathLocks;

const REMEMBERED_VIEWS: usize = 10_000;

/// The tree as one caller may use it.
#[derive(Clone)]
pub(crate) struct UserView {
    pub fs: Arc<dyn Vfs>,
    pub may_write_somewhere: bool,
    is_unlimited: bool,
}

/// Every caller's [`UserView`] under one configuration.
pub(crate) struct UserViews {
    /// Without any rights around it.
    pub tree: Arc<dyn Vfs>,
    pub admits_anonymous: bool,
    /// True if every mount is read-only.
    pub is_read_only: bool,
    rules: Rules,
    link_locks: PathLocks,
    known: Cache<Option<Identity>, UserView>,
}

impl UserViews {
    /// `link_locks` must outlive a reload, since requests do.
    pub fn new(tree: Arc<dyn Vfs>, rules: Rules, link_locks: PathLocks) -> Self {
        let (admits_anonymous, known) = (rules.admit_anonymous(), Cache::new(REMEMBERED_VIEWS));
        Self { tree, admits_anonymous, is_read_only: false, rules, link_locks, known }
    }

    /// A user's home is made when they first come.
    pub async fn of(&self, identity: &Option<Identity>) -> Result<UserView> {
        if let Some(view) = self.known.get(identity) {
            return Ok(view);
        }
        let rights = self.rules.rights_of(identity.as_ref());
        if let Some(home) = &rights.home {
            for depth in 1..=home.depth() {
                match self.tree.create_dir(&home.take(depth)).await {
                    Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                        tracing::warn!(%error, "cannot make a home")
                    }
                    _ => {}
                }
            }
        }
        let is_unlimited = rights.are_unlimited();
        let may_write_somewhere = !self.is_read_only && rights.allow_any_write();
        let fs = match is_unlimited {
            true => self.tree.clone(),
            false => Arc::new(AclFs::new(self.tree.clone(), rights, self.link_locks.clone())),
        };
        let view = UserView { fs, may_write_somewhere, is_unlimited };
        self.known.insert(identity.clone(), view.clone());
        Ok(view)
    }

    /// The part of a user's view that further `rights` leave.
    pub async fn narrowed(&self, identity: Identity, rights: Rights) -> Result<Arc<dyn Vfs>> {
        let view = self.of(&Some(identity)).await?;
        // A limited view takes the link locks itself, and taking them twice could deadlock.
        let locks = if view.is_unlimited { self.link_locks.clone() } else { PathLocks::default() };
        Ok(Arc::new(AclFs::new(view.fs, rights, locks)))
    }
}
