//! Tells without a look at the catalog that what was read from it still holds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use vfs_core::{VfsPath, fold_name};

/// The size of the table of changed names. Names that share a slot invalidate each other's cached
/// entries, which costs only a lookup.
const SLOTS: usize = 1 << 15;

/// A reading of the [`Generations`] counters. It must be taken before the view whose results it
/// dates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Generation {
    upheavals: u64,
    commits: u64,
}

/// Counters of a catalog's changes, by which a cached entry is known to be still right.
pub(crate) struct Generations {
    /// How often all cached entries were invalidated, as by a failed commit or a new catalog file.
    upheavals: AtomicU64,
    commits: AtomicU64,
    /// For each name, the last commit that changed its row in any folder.
    changed_in: Box<[AtomicU64]>,
}

impl Generations {
    pub fn new() -> Self {
        let changed_in = (0..SLOTS).map(|_| 0.into()).collect();
        Self { upheavals: 0.into(), commits: 0.into(), changed_in }
    }

    pub fn now(&self) -> Generation {
        Generation { upheavals: self.upheavals.load(SeqCst), commits: self.commits.load(SeqCst) }
    }

    /// Records that the commit under way changes a row of this folded name. Commits do not overlap.
    pub fn note(&self, name: &[u8]) {
        self.slot(name).store(self.commits.load(SeqCst) + 1, SeqCst);
    }

    /// Must be called after the commit is visible, and before it is acknowledged.
    pub fn end_commit(&self) {
        self.commits.fetch_add(1, SeqCst);
    }

    /// Invalidates every cached entry.
    pub fn forget_all(&self) {
        self.upheavals.fetch_add(1, SeqCst);
    }

    /// Whether the rows of all the names in `path` are as they were.
    pub fn has_kept(&self, path: &VfsPath, since: Generation) -> bool {
        let is_kept = |name| self.slot(fold_name(name).as_bytes()).load(SeqCst) <= since.commits;
        self.upheavals.load(SeqCst) == since.upheavals && path.segments().all(is_kept)
    }

    fn slot(&self, name: &[u8]) -> &AtomicU64 {
        &self.changed_in[twox_hash::XxHash3_64::oneshot(name) as usize % SLOTS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its view may be from before the commit showed, whatever else happened meanwhile.
    #[test]
    fn what_was_read_during_a_commit_does_not_outlast_it() {
        let (generations, path) = (Generations::new(), "/d/f".parse().unwrap());
        generations.note(b"d");
        generations.forget_all();
        let during = generations.now();
        generations.end_commit();
        assert!(!generations.has_kept(&path, during));
        assert!(generations.has_kept(&path, generations.now()));
    }
}
