//! The embedded store's content: chunks as the records of an append-only log.

mod sweep;
mod syncs;
mod unwritten;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use bytes::Bytes;
use parking_lot::Mutex;
use vfs_core::io::Pacer;
use vfs_core::{Durability, Result};

use self::unwritten::{Unwritten, borrowed};
use super::disk_space::DiskSpace;
use crate::catalog::rows::{Address, Hash};
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Options, OurDb};
use crate::store::Store;
use crate::store::chunk_store::{ChunkStore, Effort, Extent, Stored};

/// The size of the batches in which an upload is hashed, looked up and written.
const BATCH_BYTES: usize = 1 << 20;

/// The thread of the latest background sync, if there has been one.
type Syncing = Option<JoinHandle<io::Result<()>>>;

/// The chunk store of an embedded store: each chunk is an OurDB record under a new id.
pub(super) struct ChunkLog {
    db: Arc<OurDb>,
    disk: GuardedDisk,
    syncing: Mutex<Syncing>,
    pub pacer: Arc<Pacer>,
    space: DiskSpace,
    durability: Durability,
    /// The bytes written since the last sync began.
    unsynced: AtomicU64,
    /// Records below this id were written before the store was opened; 0 once they are swept.
    unswept: AtomicU64,
    unwritten: Arc<Unwritten>,
}

impl ChunkLog {
    pub fn open(disk: &GuardedDisk, space: DiskSpace, durability: Durability) -> io::Result<Self> {
        // Ids are written once, so damage cannot bring back an older value; the catalog tells
        // which files it affects, and the others stay readable.
        let options = Options { segment_bytes: space.segment_bytes as u32, salvage: true };
        let db = Arc::new(OurDb::open(Arc::new(disk.clone()), options)?);
        let (syncing, pacer, unsynced, unswept, unwritten) = Default::default();
        let disk = disk.clone();
        Ok(Self { db, disk, syncing, pacer, space, durability, unsynced, unswept, unwritten })
    }

    /// Must be called after the replay and before any upload, with the highest id that the catalog
    /// knows.
    pub fn resume_after(&self, last: u64) {
        self.unswept.store(self.db.next_id(), Relaxed);
        // Should the log have lost its end, new records must not take the ids of the lost ones.
        self.db.skip_ids_below(last + 1);
    }

    pub fn reserve_id(&self) -> u64 {
        self.db.reserve_ids(1)
    }

    /// Writes the chunks that a commit carries. A commit without any does not wait for the log's
    /// lock.
    pub fn put_carried(&self, chunks: &[(u64, Bytes)]) -> io::Result<()> {
        if chunks.is_empty() { Ok(()) } else { self.put_all(borrowed(chunks)).map(drop) }
    }

    /// Keeps chunks in memory until the next sync. The journal has them durably, so their commit
    /// need not wait for the log.
    pub fn keep_journaled(&self, chunks: &[(u64, Bytes)]) {
        self.unwritten.keep(borrowed(chunks));
    }

    /// Keeps a chunk that a replay has found for the next sync, unless the log has it. After a
    /// failed sync the log is not trusted, since what it shows may be about to leave the page
    /// cache.
    pub fn restore(&self, id: u64, bytes: &[u8]) {
        let is_trusted = self.disk.check_writable().is_ok();
        let is_written = || matches!(self.db.get(id), Ok(Some(stored)) if stored == bytes);
        if self.unwritten.get(id).is_none() && !(is_trusted && is_written()) {
            self.unwritten.keep([(id, bytes)].into_iter());
        }
    }

    fn read(&self, id: u64) -> Result<Option<Bytes>> {
        match self.unwritten.get(id) {
            None => Ok(unless_damaged(self.db.get_unverified(id))?),
            unwritten => Ok(unwritten),
        }
    }

    /// Appends records and counts their bytes. It waits for a sync only when a segment is full.
    fn put_all<'a>(
        &self,
        chunks: impl Iterator<Item = (u64, &'a [u8])> + Clone,
    ) -> io::Result<u64> {
        let bytes = chunks.clone().map(|(_, bytes)| bytes.len() as u64).sum();
        self.db.set_all(chunks)?;
        self.unsynced.fetch_add(bytes, Relaxed);
        Ok(bytes)
    }
}

impl Drop for ChunkLog {
    fn drop(&mut self) {
        self.syncing.get_mut().take().map(JoinHandle::join);
    }
}

/// Turns damage into a missing chunk. Any other failure fails the whole read.
fn unless_damaged(read: io::Result<Option<Bytes>>) -> io::Result<Option<Bytes>> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Ok(None),
        read => read,
    }
}

impl ChunkStore for ChunkLog {
    fn batch_bytes(&self) -> usize {
        BATCH_BYTES
    }

    fn put(&self, chunks: &[(Hash, Bytes)]) -> Result<Stored> {
        self.space.check_content(chunks.iter().map(|(_, bytes)| bytes.len() as u64).sum())?;
        let first = self.db.reserve_ids(chunks.len());
        let records = (first..).zip(chunks.iter().map(|(_, bytes)| &bytes[..]));
        if self.put_all(records)? > 0 {
            self.sync_backlog()?;
        }
        let addresses =
            (first..).take(chunks.len()).map(|container| Address { container, offset: 0 });
        Ok(Stored { addresses: addresses.collect(), pin: None })
    }

    fn write_behind(&self) {
        self.sync_large_upload();
        // The page cache is told with every batch, since the syncs of commits may leave this upload
        // none to make.
        self.db.write_behind();
    }

    fn get(&self, chunks: &[(Address, u32)]) -> Result<Vec<Option<Bytes>>> {
        chunks.iter().map(|(address, _)| self.read(address.container)).collect()
    }

    fn locate(&self, address: Address) -> Result<Option<Extent>> {
        let found = self.db.locate(address.container)?;
        Ok(found.map(|(file, offset)| Extent { file: Arc::downgrade(&file), offset }))
    }

    fn free(&self, addresses: &[Address]) -> Result<()> {
        let mut ids: Vec<_> = addresses.iter().map(|address| address.container).collect();
        ids.sort_unstable();
        ids.dedup();
        self.unwritten.write_to(&self.db)?;
        Ok(self.db.delete_all(&ids).map(drop)?)
    }

    fn reclaim(&self, store: &Store, effort: Effort) -> Result<()> {
        self.sweep(store)?;
        let is_tight = self.space.check_content(self.space.segment_bytes).is_err();
        let (dead_percent, least_bytes) = match effort {
            Effort::Routine if !is_tight => (33, self.space.segment_bytes as u32 / 64),
            Effort::Routine => (5, self.space.segment_bytes as u32 / 64),
            Effort::Thorough => (5, 0),
            Effort::Erase => (0, 0),
        };
        self.db.compact_while(dead_percent, least_bytes, &|| store.is_open())?;
        Ok(self.space.restore_ballast()?)
    }

    fn verify(&self, progress: &dyn Fn(u64)) -> Result<Vec<String>> {
        Ok(self.db.verify(progress)?.iter().map(ToString::to_string).collect())
    }

    fn salvage(&self, visit: &mut dyn FnMut(Address, Bytes) -> Result<()>) -> Result<()> {
        self.db.rebuild_lookup()?;
        self.each_id(0..self.db.next_id(), |ids| {
            ids.into_iter().try_for_each(|container| {
                match unless_damaged(self.db.get(container))? {
                    Some(bytes) => visit(Address { container, offset: 0 }, bytes),
                    None => Ok(()),
                }
            })
        })
    }

    fn drop_flaws(&self, _: &Store) -> Result<()> {
        Ok(self.db.drop_unreadable()?)
    }

    fn size(&self) -> Result<u64> {
        Ok(self.db.size() + self.unwritten.bytes())
    }

    fn available(&self) -> Result<Option<u64>> {
        Ok(self.space.for_content()?)
    }

    fn check_health(&self) -> Result<()> {
        Ok(self.db.check_writable()?)
    }
}

#[cfg(test)]
mod tests;
