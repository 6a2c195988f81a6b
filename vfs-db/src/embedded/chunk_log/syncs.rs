//! When the chunk log is synced. A sync waits for all that the disk was given before it, so unsynced
//! bytes are synced on a background thread before they pile up in front of a commit.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use parking_lot::MutexGuard;
use vfs_core::Durability;
use vfs_core::io::{EAGER_STEP_BYTES, LARGEST_STEP_BYTES};

use super::{ChunkLog, Syncing};
use crate::ourdb::OurDb;

/// Once this many bytes of journaled chunks wait in memory, a background sync writes them, so that
/// a checkpoint has little to wait for.
pub(super) const UNSYNCED_CARRIED_BYTES: u64 = 2 << 20;
/// Beyond this, a commit writes its chunks to the log itself.
const MOST_UNWRITTEN_BYTES: u64 = 2 * UNSYNCED_CARRIED_BYTES;

impl ChunkLog {
    /// Whether another commit may leave its chunks in memory.
    pub fn may_keep_more(&self) -> bool {
        self.unwritten.bytes() < MOST_UNWRITTEN_BYTES
    }

    /// Has another thread write and sync the chunks in memory, once there are enough of them.
    pub fn catch_up_if_due(&self) {
        if self.unwritten.bytes() >= UNSYNCED_CARRIED_BYTES {
            // If no thread can be started, the next sync has more to write.
            let _ = self.sync_unless_busy();
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.unsynced.store(0, Relaxed);
        self.unwritten.write_to(&self.db).and_then(|()| self.db.sync())
    }

    /// Starts a background sync. It waits for the previous one, so that writing cannot outrun the
    /// disk. If the sync fails, the disk remembers that and refuses the upload's commit.
    fn begin_sync(
        &self,
        syncing: &mut Syncing,
        sync: impl FnOnce(&OurDb) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (db, unwritten) = (self.db.clone(), self.unwritten.clone());
        self.unsynced.store(0, Relaxed);
        syncing.take().map(JoinHandle::join);
        let run = move || {
            let synced = unwritten.write_to(&db).and_then(|()| sync(&db));
            synced.inspect_err(|error| tracing::error!(%error, "a sync failed"))
        };
        *syncing = Some(std::thread::Builder::new().name("sync".into()).spawn(run)?);
        Ok(())
    }

    fn has_unsynced(&self, bytes: u64) -> bool {
        self.unsynced.load(Relaxed) >= bytes
    }

    fn unless_busy(&self) -> Option<MutexGuard<'_, Syncing>> {
        let syncing = self.syncing.try_lock();
        syncing.filter(|syncing| syncing.as_ref().is_none_or(JoinHandle::is_finished))
    }

    /// Syncs a large upload in steps, whose size the pacer chooses. It waits only when a whole step
    /// has piled up behind the sync under way.
    fn step_if_due(&self) -> io::Result<()> {
        let (syncing, least_bytes) = match self.pacer.step_bytes() {
            whole if self.has_unsynced(whole) => (Some(self.syncing.lock()), whole),
            _ => (self.unless_busy(), EAGER_STEP_BYTES),
        };
        // Another upload may have begun it while this one waited.
        let Some(mut syncing) = syncing.filter(|_| self.has_unsynced(least_bytes)) else {
            return Ok(());
        };
        let pacer = self.pacer.clone();
        self.begin_sync(&mut syncing, move |db| pacer.step(|| db.sync()))
    }

    fn sync_unless_busy(&self) -> io::Result<()> {
        self.unless_busy().map_or(Ok(()), |mut syncing| self.begin_sync(&mut syncing, OurDb::sync))
    }

    /// Begins a sync if uploads of any size have together left much unsynced. Never waits.
    pub(super) fn sync_backlog(&self) -> io::Result<()> {
        let is_due = self.has_unsynced(LARGEST_STEP_BYTES) && self.durability == Durability::Synced;
        if is_due { self.sync_unless_busy() } else { Ok(()) }
    }

    /// Syncs a large upload as it arrives, at the pace that leaves the disk free for commits.
    pub(super) fn sync_large_upload(&self) {
        // If no thread can be started, the commit's sync has more to write.
        let _ = match self.durability {
            Durability::Synced => self.step_if_due(),
            // Even without syncs a full segment is synced, and every write waits for that. Syncing
            // along the way keeps that wait short.
            _ if self.has_unsynced(self.pacer.step_bytes()) => self.sync_unless_busy(),
            _ => Ok(()),
        };
    }
}
