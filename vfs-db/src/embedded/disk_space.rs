//! Keeps enough of the disk free that a full store can still delete and compact.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use vfs_core::{Error, ErrorKind, Result};

use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, DiskFile};

/// A file of filler, which is deleted when other programs have filled the disk, so that a removal
/// can still be committed.
const BALLAST: &str = "reserve";
const MAX_BALLAST_BYTES: u64 = 1 << 20;
const MAX_SEGMENT_BYTES: u64 = 64 << 20;
/// The space set aside for a checkpoint: for the catalog's new pages, and for the chunks that are
/// only in the journal.
const JOURNAL_ROOM_BYTES: u64 = 48 << 20;
const JOURNAL_ROOM: &str = "reserve.new";

/// The accounting of free space on a store's disk. It refuses content first, then other changes,
/// and never a removal.
#[derive(Clone)]
pub(super) struct DiskSpace {
    disk: GuardedDisk,
    pub segment_bytes: u64,
    promised: Arc<Mutex<Promised>>,
}

/// The space that the next checkpoint may need, and an unlinked file that reserves it.
#[derive(Default)]
struct Promised {
    bytes: u64,
    holder: Option<Arc<dyn DiskFile>>,
}

impl DiskSpace {
    pub fn new(disk: &GuardedDisk) -> io::Result<Self> {
        let segment_bytes =
            disk.space()?.map_or(MAX_SEGMENT_BYTES, |(_, size)| (size / 16).min(MAX_SEGMENT_BYTES));
        Ok(Self { disk: disk.clone(), segment_bytes, promised: Arc::default() })
    }

    /// Compaction copies up to a segment before it frees one.
    fn headroom(&self) -> u64 {
        self.segment_bytes * 3 / 2
    }

    fn ballast_bytes(&self) -> u64 {
        (self.segment_bytes / 2).min(MAX_BALLAST_BYTES)
    }

    fn free(&self) -> io::Result<Option<u64>> {
        Ok(self.disk.space()?.map(|(free, _)| free))
    }

    pub fn for_content(&self) -> io::Result<Option<u64>> {
        Ok(self.free()?.map(|free| free.saturating_sub(self.headroom())))
    }

    pub fn check_content(&self, bytes: u64) -> Result<()> {
        self.check(self.headroom() + bytes)
    }

    pub fn check_change(&self) -> Result<()> {
        self.check(self.headroom() / 2)
    }

    /// False on a nearly full disk, where a commit in the journal might find no space for its
    /// checkpoint.
    pub fn allows_journal(&self) -> bool {
        self.check_content(JOURNAL_ROOM_BYTES).is_ok()
    }

    /// Keeps other programs from taking the space that a journaled commit needs at its checkpoint,
    /// unless the ballast would cover that.
    pub fn promise(&self, bytes: u64) {
        let mut promised = self.promised.lock();
        promised.bytes += bytes;
        if promised.bytes > MAX_BALLAST_BYTES / 2 && promised.holder.is_none() {
            let file = self.disk.create(JOURNAL_ROOM).ok();
            promised.holder = file.filter(|_| self.disk.remove(JOURNAL_ROOM).is_ok());
            promised.holder.iter().for_each(|file| file.allocate(JOURNAL_ROOM_BYTES));
        }
    }

    /// Like [`redeem`](Self::redeem), but keeps the reserving file while there is other space,
    /// since freeing its blocks can take longer than the checkpoint.
    pub fn renew(&self) {
        match self.allows_journal() {
            true => self.promised.lock().bytes = 0,
            false => self.redeem(),
        }
    }

    pub fn is_set_aside(&self) -> bool {
        self.promised.lock().holder.is_some()
    }

    /// Releases the reserved space, for a checkpoint that is about to use it.
    pub fn redeem(&self) {
        *self.promised.lock() = Promised::default();
    }

    fn check(&self, needed: u64) -> Result<()> {
        self.disk.check_writable()?;
        match self.free()? {
            Some(free) if free < needed => Err(Error::from(ErrorKind::NoSpace).because(
                "the store's disk is full, and history keeps the space of what was deleted or replaced; \
                 empty the trash in the file manager, or see `ourdav stats` and run `ourdav purge`",
            )),
            _ => Ok(()),
        }
    }

    /// Deletes the ballast if the disk is too full for a commit.
    pub fn prepare_removal(&self) {
        if self.free().is_ok_and(|free| free.is_some_and(|free| free < self.ballast_bytes())) {
            let _ = self.disk.remove(BALLAST);
        }
    }

    pub fn restore_ballast(&self) -> io::Result<()> {
        let has_ballast =
            self.disk.open(BALLAST).and_then(|file| file.size()).is_ok_and(|size| size > 0);
        if has_ballast || self.check_content(self.ballast_bytes()).is_err() {
            return Ok(());
        }
        // Random, or a compressing filesystem would set nothing aside.
        let mut filling = vec![0; self.ballast_bytes() as usize];
        fastrand::fill(&mut filling);
        self.disk.create(BALLAST)?.write_at(0, &filling)
    }
}
