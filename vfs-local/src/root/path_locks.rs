//! Keeps two changes to one path apart, within this process.

use std::collections::HashSet;

use parking_lot::{Condvar, Mutex};
use vfs_core::VfsPath;

use crate::root::subtree_index::SubtreeIndex;

/// The paths that are being changed. A lock covers its path only, not what lies beneath it.
#[derive(Default)]
pub(crate) struct PathLocks {
    locked: Mutex<HashSet<VfsPath>>,
    released: Condvar,
}

/// The sole right to change some paths, until it is dropped.
pub(crate) struct PathLockGuard<'a> {
    locks: &'a PathLocks,
    paths: Vec<VfsPath>,
    /// It is told at the end that the paths have changed.
    pub(super) index: Option<&'a SubtreeIndex>,
}

impl PathLocks {
    /// Blocks until all `paths` are free, and takes them together, so their order cannot deadlock.
    pub fn lock(&self, paths: Vec<VfsPath>) -> PathLockGuard<'_> {
        let mut locked = self.locked.lock();
        self.released.wait_while(&mut locked, |locked| paths.iter().any(|it| locked.contains(it)));
        locked.extend(paths.iter().cloned());
        PathLockGuard { locks: self, paths, index: None }
    }
}

impl PathLockGuard<'_> {
    pub fn paths(&self) -> &[VfsPath] {
        &self.paths
    }

    /// Says that nothing changes under this lock, so that what is known beneath its paths stays.
    pub fn changes_nothing(&mut self) {
        self.index = None;
    }
}

impl Drop for PathLockGuard<'_> {
    fn drop(&mut self) {
        self.index.inspect(|index| index.forget(&self.paths));
        let mut locked = self.locks.locked.lock();
        for path in &self.paths {
            locked.remove(path);
        }
        self.locks.released.notify_all();
    }
}
