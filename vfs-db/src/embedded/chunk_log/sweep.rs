//! Finds and deletes the records of the chunk log that the catalog does not refer to.

use std::sync::atomic::Ordering::Relaxed;

use vfs_core::Result;

use super::ChunkLog;
use crate::catalog::Keys;
use crate::catalog::rows::Chunk;
use crate::store::Store;

/// How many ids one pass of the sweep covers. Each takes a bit of memory.
const SWEPT_IDS: u64 = 1 << 26;
/// How many ids are read from the lookup table at once.
const LISTED_IDS: u64 = 1 << 14;

impl ChunkLog {
    /// Rebuilds the lookup table, and drops what is unreadable. For a caller that has just read
    /// every chunk in use.
    pub fn mend(&self, store: &Store) -> Result<()> {
        self.db.rebuild_lookup()?;
        // A damaged record is copied along for as long as it is not deleted.
        self.sweep(store)?;
        Ok(self.db.drop_unreadable()?)
    }

    pub(super) fn each_id(
        &self,
        ids: std::ops::Range<u64>,
        mut visit: impl FnMut(Vec<u64>) -> Result<()>,
    ) -> Result<()> {
        ids.clone()
            .step_by(LISTED_IDS as usize)
            .try_for_each(|from| visit(self.db.ids(from..ids.end.min(from + LISTED_IDS))?))
    }

    /// Deletes the records of uploads that a crash cut short. No upload is working on them any more.
    pub(super) fn sweep(&self, store: &Store) -> Result<()> {
        let end = self.unswept.load(Relaxed);
        for start in (0..end).step_by(SWEPT_IDS as usize) {
            let ids = start..end.min(start + SWEPT_IDS);
            let mut is_used = vec![0u8; (ids.end - start).div_ceil(8) as usize];
            let bit = |id: u64| (((id - start) / 8) as usize, 1 << (id % 8));
            store.catalog.view()?.each(Keys::all(), |_, chunk: Chunk| {
                if let Some(address) =
                    chunk.address.filter(|address| ids.contains(&address.container))
                {
                    let (byte, mask) = bit(address.container);
                    is_used[byte] |= mask;
                }
                store.check_open()
            })?;
            store.make_durable()?;
            self.each_id(ids, |mut stored| {
                stored.retain(|&id| is_used[bit(id).0] & bit(id).1 == 0);
                Ok(self.db.delete_all(&stored).map(drop)?)
            })?;
        }
        self.unswept.store(0, Relaxed);
        Ok(())
    }
}
