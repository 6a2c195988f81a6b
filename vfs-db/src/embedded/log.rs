use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use vfs_core::io::{EAGER_STEP_BYTES, LARGEST_STEP_BYTES, Pacer};
use vfs_core::{Durability, Result};

use super::lulls::Lulls;
use super::room::Room;
use super::unwritten::{Unwritten, borrowed};
use crate::catalog::Keys;
use crate::chunk_store::{ChunkStore, Effort, Extent, Stored};
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Options, OurDb};
use crate::rows::{Address, Chunk, Hash};
use crate::store::Store;

const BATCH_BYTES: usize = 1 << 20;
/// So many carried bytes begin a sync on any disk, so that the catalog need not wait for many.
const UNSYNCED_CARRIED_BYTES: u64 = 2 << 20;
/// Beyond this, a commit writes its chunks to the log itself.
const MOST_UNWRITTEN_BYTES: u64 = 2 * UNSYNCED_CARRIED_BYTES;
/// Ids that one pass of the sweep covers, with a bit for each.
const SWEPT_IDS: u64 = 1 << 26;
const LISTED_IDS: u64 = 1 << 14;

/// The sync that runs while writing goes on.
type Syncing = Option<JoinHandle<io::Result<()>>>;

/// Chunks as OurDB records, each under the next id.
pub(super) struct Log {
    db: Arc<OurDb>,
    disk: GuardedDisk,
    syncing: Mutex<Syncing>,
    pub pacer: Arc<Pacer>,
    pub lulls: Arc<Lulls>,
    room: Room,
    durability: Durability,
    unsynced: AtomicU64,
    /// Records below this id were written before the store was opened; 0 once they are swept.
    unswept: AtomicU64,
    unwritten: Arc<Unwritten>,
}

impl Log {
    pub fn open(disk: &GuardedDisk, room: Room, durability: Durability) -> io::Result<Self> {
        // Ids are written once, so damage cannot bring back an older value; the catalog tells
        // which files it affects, and the others stay readable.
        let options = Options { segment_bytes: room.segment_bytes as u32, salvage: true };
        let db = Arc::new(OurDb::open(Arc::new(disk.clone()), options)?);
        let (syncing, pacer, lulls, unsynced, unswept, unwritten) = Default::default();
        let disk = disk.clone();
        Ok(Self { db, disk, syncing, pacer, lulls, room, durability, unsynced, unswept, unwritten })
    }

    /// Comes after the replay and before any upload, with the highest id that the catalog knows.
    pub fn resume_after(&self, last: u64) {
        self.unswept.store(self.db.next_id(), Relaxed);
        // Should the log have lost its end, new records must not take the ids of the lost ones.
        self.db.skip_ids_below(last + 1);
    }

    pub fn reserve_id(&self) -> u64 {
        self.db.reserve_ids(1)
    }

    /// Writes the chunks that a commit carries. One with none does not wait for the log's end.
    pub fn put_carried(&self, chunks: &[(u64, Bytes)]) -> io::Result<()> {
        if chunks.is_empty() { Ok(()) } else { self.put_all(borrowed(chunks)).map(drop) }
    }

    pub fn may_keep_more(&self) -> bool {
        self.unwritten.bytes() < MOST_UNWRITTEN_BYTES
    }

    /// The journal stands in for these until a sync, so their commit need not wait for the log.
    pub fn keep_journaled(&self, chunks: &[(u64, Bytes)]) {
        self.unwritten.keep(borrowed(chunks));
    }

    /// Has another thread write and sync the kept chunks, once they make a step.
    pub fn catch_up_if_due(&self) {
        if self.unwritten.bytes() >= self.lulls.step_bytes().min(UNSYNCED_CARRIED_BYTES) {
            let lulls = self.lulls.clone();
            // Without a thread, the next sync has more to write.
            let _ = self.sync_unless_busy(move |db| {
                lulls.await_next();
                db.sync()
            });
        }
    }

    /// Keeps a chunk from the journal for the next sync, unless the log has it. After a failed
    /// sync, what the log shows may be about to leave the page cache.
    pub fn restore(&self, id: u64, bytes: &[u8]) {
        let is_trusted = self.disk.check_writable().is_ok();
        let is_written = || matches!(self.db.get(id), Ok(Some(stored)) if stored == bytes);
        if self.unwritten.get(id).is_none() && !(is_trusted && is_written()) {
            self.unwritten.keep([(id, bytes)].into_iter());
        }
    }

    /// Rebuilds the lookup table, and drops what is unreadable. For a caller that has just read
    /// every chunk in use.
    pub fn mend(&self, store: &Store) -> Result<()> {
        self.db.rebuild_lookup()?;
        // A damaged record is copied along for as long as it is not deleted.
        self.sweep(store)?;
        self.drop_flaws(store)
    }

    fn read(&self, id: u64) -> Result<Option<Bytes>> {
        match self.unwritten.get(id) {
            None => Ok(unless_damaged(self.db.get_unverified(id))?),
            unwritten => Ok(unwritten),
        }
    }

    /// Waits for no sync but a full segment's. Counts the bytes.
    fn put_all<'a>(
        &self,
        chunks: impl Iterator<Item = (u64, &'a [u8])> + Clone,
    ) -> io::Result<u64> {
        let bytes = chunks.clone().map(|(_, bytes)| bytes.len() as u64).sum();
        self.db.set_all(chunks)?;
        self.unsynced.fetch_add(bytes, Relaxed);
        Ok(bytes)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.unsynced.store(0, Relaxed);
        self.unwritten.write_to(&self.db).and_then(|()| self.db.sync())
    }

    /// Waits for the one before, so that writing cannot run away from the disk. The disk remembers
    /// a failure, and refuses the commit.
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

    /// Waits only once writing is a whole step ahead of the step under way.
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

    fn sync_unless_busy(
        &self,
        sync: impl FnOnce(&OurDb) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        self.unless_busy().map_or(Ok(()), |mut syncing| self.begin_sync(&mut syncing, sync))
    }

    fn each_id(
        &self,
        ids: std::ops::Range<u64>,
        mut visit: impl FnMut(Vec<u64>) -> Result<()>,
    ) -> Result<()> {
        ids.clone()
            .step_by(LISTED_IDS as usize)
            .try_for_each(|from| visit(self.db.ids(from..ids.end.min(from + LISTED_IDS))?))
    }

    /// Deletes the records of uploads that a crash cut short. No upload is working on them any more.
    fn sweep(&self, store: &Store) -> Result<()> {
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

impl Drop for Log {
    fn drop(&mut self) {
        self.syncing.get_mut().take().map(JoinHandle::join);
    }
}

/// Damage concerns one chunk; any other failure, the whole read.
fn unless_damaged(read: io::Result<Option<Bytes>>) -> io::Result<Option<Bytes>> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Ok(None),
        read => read,
    }
}

impl ChunkStore for Log {
    fn batch_bytes(&self) -> usize {
        BATCH_BYTES
    }

    fn put(&self, chunks: &[(Hash, Bytes)]) -> Result<Stored> {
        self.room.check_content(chunks.iter().map(|(_, bytes)| bytes.len() as u64).sum())?;
        let first = self.db.reserve_ids(chunks.len());
        let records = (first..).zip(chunks.iter().map(|(_, bytes)| &bytes[..]));
        let is_due = self.has_unsynced(LARGEST_STEP_BYTES) && self.durability == Durability::Synced;
        if self.put_all(records)? > 0 && is_due {
            self.sync_unless_busy(OurDb::sync)?;
        }
        let addresses =
            (first..).take(chunks.len()).map(|container| Address { container, offset: 0 });
        Ok(Stored { addresses: addresses.collect(), pin: None })
    }

    fn write_behind(&self) {
        // Without a thread, the commit's sync has more to write.
        let _ = match self.durability {
            Durability::Synced => self.step_if_due(),
            // A full segment is synced all the same, and every write waits for that.
            _ if self.has_unsynced(self.pacer.step_bytes()) => self.sync_unless_busy(OurDb::sync),
            _ => Ok(()),
        };
        // With every batch, since the syncs of commits may leave no step to take.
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
        let is_tight = self.room.check_content(self.room.segment_bytes).is_err();
        let (dead_percent, least_bytes) = match effort {
            Effort::Routine if !is_tight => (33, self.room.segment_bytes as u32 / 64),
            Effort::Routine => (5, self.room.segment_bytes as u32 / 64),
            Effort::Thorough => (5, 0),
            Effort::Erase => (0, 0),
        };
        self.db.compact_while(dead_percent, least_bytes, &|| store.is_open())?;
        Ok(self.room.restore_ballast()?)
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
        Ok(self.room.for_content()?)
    }

    fn check_health(&self) -> Result<()> {
        Ok(self.db.check_writable()?)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::Sender;
    use std::time::Duration;

    use super::*;
    use crate::ourdb::FolderDisk;

    fn new_disk() -> (tempfile::TempDir, GuardedDisk) {
        let folder = tempfile::tempdir().unwrap();
        let disk = GuardedDisk::new(Arc::new(FolderDisk::open(folder.path()).unwrap()));
        (folder, disk)
    }

    fn new_log(durability: Durability) -> (tempfile::TempDir, Log) {
        let (folder, disk) = new_disk();
        (folder, Log::open(&disk, Room::new(&disk).unwrap(), durability).unwrap())
    }

    /// A message ends it.
    fn begin_slow_sync(log: &Log) -> Sender<()> {
        let (end_sync, sync_ended) = std::sync::mpsc::channel();
        let slow_sync =
            move || sync_ended.recv_timeout(Duration::from_secs(60)).map_err(io::Error::other);
        *log.syncing.lock() = Some(std::thread::spawn(slow_sync));
        end_sync
    }

    /// Stores the next MiB of a large upload, and tells whether that began a sync.
    fn upload_more(log: &Log) -> bool {
        log.put(&[(Hash::default(), vec![7; 1 << 20].into())]).unwrap();
        log.write_behind();
        log.unsynced.load(Relaxed) == 0
    }

    #[test]
    fn a_large_upload_takes_smaller_steps_beside_commits() {
        let (_folder, log) = new_log(Durability::Synced);
        let next_step_in_mib = || {
            let step = (1..=20).find(|_| upload_more(&log));
            log.syncing.lock().take().unwrap().join().unwrap().unwrap();
            step.unwrap()
        };
        assert_eq!([(); 2].map(|()| next_step_in_mib()), [2, 2]);
        assert_eq!(log.pacer.urgently(|| [(); 4].map(|()| next_step_in_mib())), [2, 2, 2, 1]);
    }

    #[test]
    fn a_large_upload_runs_one_step_ahead_of_a_slow_disk() {
        let (_folder, log) = new_log(Durability::Synced);
        let end_sync = begin_slow_sync(&log);
        assert!(!(0..7).any(|_| upload_more(&log)));
        std::thread::scope(|scope| {
            let eighth = scope.spawn(|| upload_more(&log));
            std::thread::sleep(Duration::from_millis(100));
            assert!(!eighth.is_finished(), "it ran away from the disk");
            end_sync.send(()).expect("it waited too early");
            assert!(eighth.join().unwrap());
        });
    }

    #[test]
    fn without_syncs_a_large_upload_is_written_out_but_does_not_wait() {
        let (_folder, log) = new_log(Durability::Unsynced);
        let end_sync = begin_slow_sync(&log);
        assert!(!(0..20).any(|_| upload_more(&log)));
        end_sync.send(()).expect("the upload waited");
        log.syncing.lock().take().unwrap().join().unwrap().unwrap();
        assert!(upload_more(&log));
    }

    #[test]
    fn only_a_large_upload_waits_for_the_step_before() {
        let (_folder, log) = new_log(Durability::Synced);
        let end_sync = begin_slow_sync(&log);
        for _ in 0..20 {
            log.put(&[(Hash::default(), vec![7; 1 << 20].into())]).unwrap();
        }
        std::thread::scope(|scope| {
            let large = scope.spawn(|| upload_more(&log));
            std::thread::sleep(Duration::from_millis(100));
            assert!(!large.is_finished(), "it ran away from the disk");
            end_sync.send(()).expect("a small one waited");
        });
    }

    /// Tells whether that began a sync.
    fn journal_more(log: &Log, bytes: u64) -> bool {
        log.keep_journaled(&[(log.reserve_id(), vec![7; bytes as usize].into())]);
        log.catch_up_if_due();
        log.syncing.lock().take().is_some_and(|sync| sync.join().unwrap().is_ok())
    }

    #[test]
    fn journaled_chunks_are_written_in_steps_of_their_own() {
        let (_folder, log) = new_log(Durability::Synced);
        let begins_sync = |_: &u64| journal_more(&log, 64 << 10);
        assert!(!upload_more(&log));
        assert_eq!((1..40).filter(begins_sync).take(2).collect::<Vec<_>>(), [4, 8]);
        assert_eq!((log.unwritten.bytes(), log.db.ids(0..99).unwrap().len()), (0, 9));
        log.lulls.begin(Duration::from_secs(1));
        assert_eq!((1..40).find(begins_sync), Some(UNSYNCED_CARRIED_BYTES / (64 << 10)));
    }

    #[test]
    fn a_commit_does_not_wait_for_the_sync_of_a_large_upload() {
        let (_folder, log) = new_log(Durability::Synced);
        let end_sync = begin_slow_sync(&log);
        let chunk = Bytes::from(vec![7; UNSYNCED_CARRIED_BYTES as usize]);
        for _ in 0..2 {
            assert!(log.may_keep_more());
            log.keep_journaled(&[(log.reserve_id(), chunk.clone())]);
            log.catch_up_if_due();
        }
        assert!(!log.may_keep_more());
        log.put_carried(&[(log.reserve_id(), chunk)]).unwrap();
        end_sync.send(()).expect("the commit waited");

        log.syncing.lock().take().unwrap().join().unwrap().unwrap();
        assert!(journal_more(&log, 1) && log.may_keep_more(), "the next commit makes up for it");
    }

    #[test]
    fn a_backlog_does_not_overfill_a_segment() {
        let (folder, disk) = new_disk();
        let mut room = Room::new(&disk).unwrap();
        room.segment_bytes = 1 << 20;
        let log = Log::open(&disk, room, Durability::Synced).unwrap();
        (0..256).for_each(|id| log.restore(id, &[7; 16 << 10]));
        log.sync().unwrap();
        assert_eq!(log.db.ids(0..256).unwrap().len(), 256);
        for file in folder.path().read_dir().unwrap() {
            assert!(file.unwrap().metadata().unwrap().len() < 2 << 20);
        }
    }

    #[test]
    fn a_replay_trusts_the_log_only_until_a_sync_has_failed() {
        let (_folder, log) = new_log(Durability::Synced);
        log.put_carried(&[(1, "chunk".into())]).unwrap();
        log.restore(1, b"chunk");
        assert_eq!(log.unwritten.get(1), None);
        log.disk.vital::<()>(Err(io::Error::other("meant"))).unwrap_err();
        log.restore(1, b"chunk");
        assert_eq!(log.unwritten.get(1), Some("chunk".into()));
    }

    #[test]
    fn a_kept_chunk_can_be_read_and_stays_deleted() {
        let (_folder, log) = new_log(Durability::Synced);
        let [one, other] = [(); 2].map(|()| Address { container: log.reserve_id(), offset: 0 });
        log.keep_journaled(&[(one.container, "one".into()), (other.container, "other".into())]);
        let both = || log.get(&[(one, 3), (other, 5)]).unwrap();
        assert_eq!(both(), [Some("one".into()), Some("other".into())]);
        log.free(&[one]).unwrap();
        log.sync().unwrap();
        assert_eq!(both(), [None, Some("other".into())]);
    }
}
