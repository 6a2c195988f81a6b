//! The past of a plain folder, as its [archives](crate::archive) tell it.
//!
//! There is no index, since several processes may share a folder. A question reads the journal from
//! its end, and undoes each event in a [`Trail`](trail::Trail), which knows where every entry of that
//! time is now. So a rename costs one line, however much history lies beneath it.

// Imports go one way: `upkeep`, `restore`, `erasing`, `returning` → `views` → `trash`, `versions`,
// `activity`, `moment` → `former`, `merge`, `cache` → `trail`.

pub(crate) mod activity;
mod cache;
pub(crate) mod erasing;
mod former;
mod merge;
mod moment;
pub(crate) mod restore;
pub(crate) mod returning;
mod trail;
pub(crate) mod trash;
pub(crate) mod upkeep;
pub(crate) mod versions;
pub(crate) mod views;

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use vfs_core::backend::locate;
use vfs_core::{Links, Result, VfsPath};

use self::cache::Cache;
use crate::archive::Archives;
use crate::root::Root;

/// What the readers of one folder's history share.
pub(crate) struct Past {
    pub archives: Arc<Archives>,
    cache: Cache,
    /// The thread that finds the archives which no other one lists.
    sweep: Mutex<Option<JoinHandle<()>>>,
    upkeep: std::sync::Once,
}

impl Past {
    pub fn new(archives: Arc<Archives>, sweep: JoinHandle<()>) -> Self {
        let (cache, upkeep) = (Cache::default(), std::sync::Once::new());
        Self { archives, cache, sweep: Some(sweep).into(), upkeep }
    }

    fn root(&self) -> &Arc<Root> {
        &self.archives.root
    }

    /// The path without links, which need not exist.
    pub fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        Ok(locate(&**self.root(), path, links)?.path)
    }

    /// Waits until all archives are known, which takes a walk if the top has none to list them.
    pub fn find_archives(&self) {
        let is_listed = || self.archives.folders().first().is_some_and(VfsPath::is_root);
        if self.archives.began().is_none() && !is_listed() {
            self.sweep.lock().take().map(JoinHandle::join);
        }
    }
}

/// Whether `path` is `folder` or lies beneath it, in any Unicode spelling.
fn is_within(path: &VfsPath, folder: &VfsPath) -> bool {
    path.starts_with(folder)
        || (!path.as_str().is_ascii() && path.folded().starts_with(&folder.folded()))
}

fn is_same(one: &VfsPath, other: &VfsPath) -> bool {
    is_within(one, other) && one.depth() == other.depth()
}

fn parent_of(path: &VfsPath) -> VfsPath {
    path.parent().unwrap_or_else(VfsPath::root)
}
