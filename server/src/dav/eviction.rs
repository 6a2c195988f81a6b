//! Ends the locks and unfinished uploads of those who may no longer write where they hold them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::{Vfs, VfsPath};

use super::Dav;
use crate::http::HttpResult;

impl Dav {
    /// The users who hold a lock or an unfinished upload around a folded path.
    pub async fn holders_around(&self, key: &VfsPath) -> HttpResult<BTreeSet<Arc<str>>> {
        let locks = self.locks.around(key, true, SystemTime::now()).await?;
        let uploaders = self.uploads.users_around(key).await?;
        Ok(locks.iter().filter_map(|lock| lock.user.clone()).chain(uploaders).collect())
    }

    /// Ends what a user holds at and beneath a folded path, wherever that `is_lost`.
    pub async fn evict(
        &self,
        tree: &dyn Vfs,
        (user, top): (&str, &VfsPath),
        is_lost: impl Fn(&VfsPath) -> bool + Sync,
    ) -> HttpResult<()> {
        let is_meant = |holder: &Option<Arc<str>>, key: &VfsPath| {
            holder.as_deref() == Some(user) && key.starts_with(top) && is_lost(key)
        };
        let locks = self.locks.around(top, true, SystemTime::now()).await?;
        let ended = locks.iter().filter(|lock| is_meant(&lock.user, &lock.key)).cloned().collect();
        self.locks.remove(ended).await?;
        self.uploads.cancel_around(tree, top, &is_meant).await
    }
}
