use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::sys::{Status, os};

/// Together with [`WAYS`], room for 262,144 inodes in 2 MiB.
const SETS: usize = 1 << 16;
const WAYS: usize = 4;

/// A set-associative cache of the inodes that have no record, which spares a listing opening each file.
///
/// A slot holds half of the inode's ETag. Setting an attribute changes that ETag, so the cache
/// cannot go stale, whoever makes the change.
pub(crate) struct NoRecordCache(Box<[[AtomicU64; WAYS]]>);

impl NoRecordCache {
    pub fn new() -> Self {
        Self((0..SETS).map(|_| Default::default()).collect())
    }

    pub fn contains(&self, status: &Status) -> bool {
        let (set, mark) = self.set_and_mark(status);
        set.iter().any(|slot| slot.load(Relaxed) == mark)
    }

    pub fn insert(&self, status: &Status) {
        // A change within the same clock tick might leave the tag as it is. Some filesystems
        // tick in whole seconds.
        let whole_seconds = vfs_core::backend::to_unix(status.changed).1 == 0;
        let tick = Duration::from_secs(if whole_seconds { 2 } else { 0 });
        if status.changed + tick < os::earliest_next_change() {
            let (set, mark) = self.set_and_mark(status);
            let free = set.iter().find(|slot| slot.load(Relaxed) == 0);
            free.unwrap_or(&set[fastrand::usize(..WAYS)]).store(mark, Relaxed);
        }
    }

    fn set_and_mark(&self, status: &Status) -> (&[AtomicU64; WAYS], u64) {
        let tag = status.etag().0;
        (&self.0[(tag >> 64) as usize % SETS], (tag as u64).max(1))
    }
}
