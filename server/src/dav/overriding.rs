//! Changes that an administrator makes without a request. They take their turn among the requests,
//! but WebDAV locks do not stop them.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use vfs_core::{Existing, Vfs, VfsPath};

use super::locks::Lock;
use super::{Dav, links};
use crate::http::HttpResult;
use crate::state::PathClaim;

impl Dav {
    /// Moves the tree at a resolved path to a free one, as MOVE does. But links go to another mount as
    /// they are: `fs` knows no rights, so taking their content along could give away anybody's files.
    pub async fn move_tree(&self, fs: &dyn Vfs, from: &VfsPath, to: &VfsPath) -> HttpResult<()> {
        let claims = [from, to].map(|path| PathClaim::tree(path.folded()));
        let _held = self.path_locks.lock(claims.into()).await?;
        let rename = async {
            match fs.mount_point(from).folded() == fs.mount_point(to).folded() {
                true => links::rename(fs, from, to, Existing::Keep).await.map(drop),
                false => fs.rename(from, to, Existing::Keep).await.map(drop),
            }
        };
        self.follower.follow_move(fs, [from, to], rename.boxed()).await?;
        self.end_locks(&from.folded(), |_| true).await.map(drop)
    }

    /// Deletes the tree at a resolved path, as DELETE does.
    pub async fn remove_tree(&self, fs: &dyn Vfs, path: &VfsPath) -> HttpResult<()> {
        let _held = self.path_locks.lock(vec![PathClaim::tree(path.folded())]).await?;
        fs.remove(path).await?;
        self.end_locks(&path.folded(), |_| true).await.map(drop)
    }

    /// Ends a lock, and tells whether it was still there. A refresh under way cannot bring it back.
    pub async fn break_lock(&self, lock: &Lock) -> HttpResult<bool> {
        let _held = self.path_locks.lock(vec![PathClaim::tree(lock.key.clone())]).await?;
        self.end_locks(&lock.key, |other| other.token == lock.token).await
    }

    /// The live locks at and beneath a folded path.
    pub async fn locks_within(&self, key: &VfsPath) -> HttpResult<Vec<Arc<Lock>>> {
        let around = self.locks.around(key, true, SystemTime::now()).await?;
        Ok(around.iter().filter(|lock| lock.key.starts_with(key)).cloned().collect())
    }

    async fn end_locks(
        &self,
        key: &VfsPath,
        is_meant: impl Fn(&Lock) -> bool + Send,
    ) -> HttpResult<bool> {
        let mut locks = self.locks_within(key).await?;
        locks.retain(|lock| is_meant(lock));
        let is_any = !locks.is_empty();
        self.locks.remove(locks).await.map(|()| is_any)
    }
}
