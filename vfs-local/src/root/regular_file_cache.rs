use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use vfs_core::VfsPath;

/// A cache of the paths that were last seen to hold a regular file, which may be opened at once. Any
/// other path needs a `stat` first, because merely opening a device or FIFO has effects.
pub(crate) struct RegularFileCache(Box<[AtomicU64]>);

impl RegularFileCache {
    pub fn new() -> Self {
        Self((0..1 << 16).map(|_| AtomicU64::default()).collect())
    }

    pub fn contains(&self, path: &VfsPath) -> bool {
        let (slot, mark) = self.slot_and_mark(path);
        slot.load(Relaxed) == mark
    }

    pub fn insert(&self, path: &VfsPath) {
        let (slot, mark) = self.slot_and_mark(path);
        slot.store(mark, Relaxed);
    }

    pub fn remove(&self, path: &VfsPath) {
        self.slot_and_mark(path).0.store(0, Relaxed);
    }

    fn slot_and_mark(&self, path: &VfsPath) -> (&AtomicU64, u64) {
        let hash = twox_hash::XxHash3_64::oneshot(path.as_str().as_bytes());
        (&self.0[(hash >> 32) as usize % self.0.len()], hash.max(1))
    }
}
