//! Restores that the server runs as one change, under the same locks as any other.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::{self, Restore, RestoreGuard, RestoreReport, RestoreStep};
use vfs_core::{Entry, ErrorKind, Extent, Links, Result, Vfs, VfsExt, VfsPath};

use super::DavRequest;
use super::locks::{Lock, LockSet};
use super::preconditions::locked;
use crate::http::HttpResult;
use crate::state::{PathClaim, PathLockGuard};

/// As many as the report of one path can hold.
const LISTED_STEPS: usize = 20_000;

/// What a restore of one or more paths did, or would do.
#[derive(Default)]
pub(crate) struct Restoration {
    pub steps: Vec<Step>,
    pub changes: u64,
    pub left_alone: u64,
    /// Restoring the same paths to this time undoes it.
    pub undo: Option<SystemTime>,
    /// Why some of the paths could not be restored.
    pub failures: Vec<vfs_core::Error>,
}

/// One step of a [`Restoration`].
pub(crate) struct Step {
    pub path: VfsPath,
    pub step: RestoreStep,
    /// Who holds the WebDAV lock for which it is refused.
    pub locked_by: Option<String>,
}

/// A guard that keeps a restore away from whatever is under a WebDAV lock. The caller's own locks
/// count too: the program that holds one would save over the restored file.
struct LockGuard(LockSet);

impl LockGuard {
    /// RFC 4918 §7.4: a lock on a collection, of any depth, protects its list of members.
    fn obstacle(&self, path: &VfsPath, extent: Extent) -> Option<Arc<Lock>> {
        let key = path.folded();
        let parent = key.parent().unwrap_or_else(VfsPath::root);
        let beneath = self.0.beneath(&key).filter(|_| extent == Extent::Tree);
        self.0.covering(&key).chain(self.0.covering(&parent)).chain(beneath).next().cloned()
    }
}

impl RestoreGuard for LockGuard {
    fn may_change(&self, path: &VfsPath, extent: Extent) -> bool {
        self.0.is_empty() || self.obstacle(path, extent).is_none()
    }

    fn may_bring_back(&self, _: &Entry) -> bool {
        true
    }
}

impl Restoration {
    fn add(&mut self, fs: &dyn Vfs, guard: &LockGuard, report: RestoreReport) {
        self.changes += report.changes();
        self.left_alone += report.left_alone;
        self.undo = self.undo.into_iter().chain(report.undo).min();
        for (path, step) in report.steps.into_iter().take(LISTED_STEPS - self.steps.len()) {
            let lock = (step == RestoreStep::Refused).then(|| guard.obstacle(&path, Extent::Tree));
            // Beyond the caller's rights, a lock's holder may be a secret.
            let lock = lock.flatten().filter(|lock| fs.is_writable(&lock.root));
            let locked_by = lock.map(|lock| lock.user.as_deref().unwrap_or("someone").to_owned());
            self.steps.push(Step { path, step, locked_by });
        }
    }
}

/// Restores the `members` of a folder, which are relative paths; the root stands for the folder
/// itself. No other request changes anything in the folder meanwhile, unless it is a dry run.
pub(crate) async fn restore(
    request: &DavRequest,
    folder: &VfsPath,
    members: &[VfsPath],
    mut restore: Restore,
) -> HttpResult<Restoration> {
    let fs = &*request.fs;
    let resolve = || fs.resolve(folder, Links::Follow);
    let (folder, _held) = match restore.is_dry_run {
        true => (resolve().await?, None),
        false => hold_tree(request, resolve).await.map(|(folder, held)| (folder, Some(held)))?,
    };
    let locks = request.dav.locks.around(&folder.folded(), true, SystemTime::now()).await?;
    let guard = Arc::new(LockGuard(locks));
    restore.guards.push(guard.clone());
    let mut restoration = Restoration::default();
    for member in members {
        // Pinned, so that no link leads out of the tree that is held.
        let restored =
            async { fs.history().restore(&folder.concat(member)?.pinned(), restore.clone()).await };
        match restored.await {
            Ok(report) => restoration.add(fs, &guard, report),
            Err(error) => restoration.failures.push(error),
        }
    }
    Ok(restoration)
}

/// Takes an item out of the trash, and gives the path that it has now. It replaces nothing.
pub(crate) async fn undelete(request: &DavRequest, item: &VfsPath) -> HttpResult<VfsPath> {
    let fs = &*request.fs;
    let (top, _held) = hold_tree(request, || topmost_arrival(fs, item)).await?;
    let parent = top.parent().unwrap_or_else(VfsPath::root).folded();
    let locks = request.dav.locks.around(&parent, false, SystemTime::now()).await?;
    if let Some(lock) = locks.covering(&parent).next() {
        return Err(locked(request, lock, "lock-token-submitted"));
    }
    Ok(history::put_back(fs, item).await?)
}

/// The resolved path at which an item of the trash belongs, or the first missing folder above it.
async fn topmost_arrival(fs: &dyn Vfs, item: &VfsPath) -> Result<VfsPath> {
    let item = fs.history().trash_item(item).await?;
    if !item.is_writable {
        return Err(item.belongs_at.error(ErrorKind::Forbidden, "you may not write there"));
    }
    let mut top = fs.resolve(&item.belongs_at, Links::Keep).await?;
    while let Some(parent) = top.parent()
        && fs.find(&parent, Links::Keep).await?.is_none()
    {
        top = parent;
    }
    Ok(top)
}

/// Takes the path lock on the tree that `find` names. It asks again under the lock, since a move
/// may have come first.
async fn hold_tree<F: Future<Output = Result<VfsPath>>>(
    request: &DavRequest,
    find: impl Fn() -> F,
) -> Result<(VfsPath, PathLockGuard)> {
    let mut key = find().await?.folded();
    loop {
        let held = request.dav.path_locks.lock(vec![PathClaim::tree(key.clone())]).await?;
        let path = find().await?;
        if path.folded() == key {
            return Ok((path, held));
        }
        key = path.folded();
    }
}
