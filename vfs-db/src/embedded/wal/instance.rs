//! One opening of the catalog's file, with the journal that continues it.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, TryRecvError};

use parking_lot::Mutex;
use redb::{Database, WriteTransaction};
use vfs_core::{Error, ErrorKind, Result};

use super::journal::{self, Changes, Journal};
use super::memtable::{self, Memtable};
use super::read_txn::{ReadTxn, write_rows};
use super::start::set_start;
use crate::embedded::catalog::backend::{Backend, Poison};
use crate::embedded::catalog::redb_file::RedbFile;
use crate::embedded::catalog::tables::{contain, failure};
use crate::embedded::chunk_log::ChunkLog;
use crate::ourdb::DiskFile;
use crate::ourdb::disk::remove_durably;
use crate::ourdb::guarded::GuardedDisk;

/// The size of redb's page cache.
const CACHE_BYTES: usize = 20 << 20;

/// Where a commit goes before it is acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommitMode {
    /// To the memtable only, for a store that does not sync.
    Memory,
    /// To the journal and the memtable. When either is full, straight to the catalog's file.
    Journal,
    /// Straight to the catalog's file, as a checkpoint of all earlier commits.
    Catalog,
    /// Like `Catalog`, and the journal is then removed.
    Closing,
}

/// One opening of the catalog's file, with its memtables and its journal. A failed write poisons
/// it, and the engine then opens another.
pub(crate) struct Instance {
    /// The view that new readers get.
    latest: Mutex<Arc<ReadTxn>>,
    pub(super) database: Arc<Database>,
    pub(super) is_read_only: bool,
    /// Set when a checkpoint has met a page that cannot be read. Reopening the file would fail too.
    is_damaged: AtomicBool,
    file: Arc<dyn DiskFile>,
    poison: Arc<Poison>,
    /// `None` until the first synced commit. The lock is held from the writing of a record until
    /// its commit is visible.
    pub(super) journal: Mutex<Option<Journal>>,
    /// A channel that closes when the latest background checkpoint has ended.
    pub(super) checkpoint: Mutex<Option<Receiver<()>>>,
}

/// A slot for redb's own transaction, which takes the rows of a commit that is too large for the
/// memtable.
pub(crate) type Spill = OnceCell<WriteTransaction>;

/// The rows of a transaction that has run but is not committed: the active memtable with them
/// added, or redb's transaction if they have spilled.
pub(crate) struct PendingRows {
    pub active: Memtable,
    pub spill: Spill,
}

/// Commits in two phases, so that a flaw in the last commit is known to be damage. In one phase
/// it would pass for a tear, and redb would go back to the commit before in silence.
fn begin_write(database: &Database) -> Result<WriteTransaction> {
    let mut transaction = database.begin_write().map_err(failure)?;
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

impl Instance {
    pub fn open(file: Arc<dyn DiskFile>, is_read_only: bool) -> Result<Self> {
        let poison = Arc::<Poison>::default();
        let backend = Backend { file: file.clone(), poison: poison.clone() };
        contain(|| {
            let database =
                Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(backend);
            let database = Arc::new(database.map_err(failure)?);
            let latest = Arc::new(ReadTxn::new(&database)?).into();
            let (is_damaged, journal, checkpoint) = Default::default();
            Ok(Self {
                latest,
                database,
                is_read_only,
                is_damaged,
                file,
                poison,
                journal,
                checkpoint,
            })
        })
    }

    pub fn view(&self) -> Arc<ReadTxn> {
        self.latest.lock().clone()
    }

    /// Replaces the view that new readers get.
    pub(super) fn show(&self, next: impl FnOnce(&ReadTxn) -> ReadTxn) {
        let mut latest = self.latest.lock();
        let next = Arc::new(next(&latest));
        let _freed_without_the_lock = std::mem::replace(&mut *latest, next);
        drop(latest);
    }

    pub fn is_usable(&self, to_write: bool) -> bool {
        !(self.poison.is_set() || (to_write && self.is_read_only))
    }

    /// Fails if damage keeps commits from ever reaching the file. Reading goes on.
    pub fn check_sound(&self) -> Result<()> {
        let cause = "the catalog's structure is damaged; copy the files out, or stop the server and run `ourdav check --repair`";
        match self.is_damaged.load(SeqCst) {
            true => Err(Error::from(ErrorKind::Corrupt).because(cause)),
            false => Ok(()),
        }
    }

    /// Reads every page that holds rows, while commits go on.
    pub fn has_sound_pages(&self) -> Result<bool> {
        // As long as this view lives, redb reuses no page of its commit or of a later one.
        let _pinned = self.view();
        RedbFile::new(&*self.file)?.has_sound_rows()
    }

    /// Stops all I/O on the catalog's file and the journal, so that another instance may open them.
    pub fn retire(&self) {
        let _between_commits = self.journal.lock();
        self.poison.set_and_wait();
    }

    pub fn has_checkpoint(&self) -> bool {
        self.checkpoint
            .lock()
            .as_ref()
            .is_some_and(|ended| ended.try_recv() == Err(TryRecvError::Empty))
    }

    /// Waits for the latest background checkpoint. False if there is none to wait for.
    fn await_checkpoint(&self) -> bool {
        self.checkpoint.lock().take().is_some_and(|ended| ended.recv().is_err())
    }

    pub fn has_journal(&self) -> bool {
        self.journal.lock().is_some()
    }

    /// Begins a transaction of redb that holds every commit so far: the frozen memtable, then
    /// `active`.
    pub fn begin_with(&self, active: &Memtable) -> Result<WriteTransaction> {
        self.await_checkpoint();
        self.begin_over(&[&self.view().frozen, active])
    }

    pub(super) fn begin_over(&self, layers: &[&Memtable]) -> Result<WriteTransaction> {
        self.check_sound()?;
        let begin = || {
            let transaction = begin_write(&self.database)?;
            layers.iter().try_for_each(|rows| write_rows(rows, &transaction)).map(|()| transaction)
        };
        contain(begin)
            .inspect_err(|error| self.is_damaged.store(error.kind() == ErrorKind::Corrupt, SeqCst))
    }

    pub(super) fn begin_for(
        &self,
        PendingRows { active, spill }: PendingRows,
    ) -> Result<WriteTransaction> {
        spill.into_inner().map_or_else(|| self.begin_with(&active), Ok)
    }

    /// Runs a write, and poisons the instance if it fails, because the files may then be ahead of
    /// the memtables.
    fn or_poison<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        contain(write).inspect_err(|_| self.poison.set())
    }

    /// Runs a commit of redb, and gives a view of the file afterwards.
    pub(super) fn save(&self, commit: impl FnOnce() -> Result<()>) -> Result<ReadTxn> {
        self.or_poison(|| commit().and_then(|()| ReadTxn::new(&self.database)))
    }

    pub(super) fn save_all(&self, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        self.save(commit).map(|stored| self.show(|_| stored))
    }

    /// Commits to the journal, if there is one, and to the memtable. When either is full it waits
    /// for the running checkpoint; false if that does not make space.
    fn defer(
        &self,
        mut journal: Option<&mut Journal>,
        active: &Memtable,
        changes: &Changes,
        before_showing: impl FnOnce(),
    ) -> Result<bool> {
        loop {
            let latest = self.view();
            if !latest.is_checkpointing() {
                journal.iter_mut().for_each(|journal| journal.release());
            }
            if active.bytes() + latest.frozen.bytes() <= memtable::MOST_BYTES
                && journal.as_mut().map_or(Ok(true), |journal| journal.append(changes))?
            {
                before_showing();
                self.show(|latest| latest.clone().with_active(active.clone()));
                return Ok(true);
            }
            if !self.await_checkpoint() {
                return Ok(false);
            }
        }
    }

    /// Commits the rows as `mode` says, and tells whether the catalog's file now holds every
    /// commit.
    pub fn commit(
        &self,
        disk: &GuardedDisk,
        log: &ChunkLog,
        rows: PendingRows,
        changes: &Changes,
        mode: CommitMode,
    ) -> Result<bool> {
        let mut journal = self.journal.lock();
        if !self.is_usable(true) {
            return Err(
                Error::from(ErrorKind::Unavailable).because("the catalog is being reopened")
            );
        }
        let may_keep = mode == CommitMode::Journal && log.may_keep_more();
        let (kept, written) =
            changes.chunks.split_at(if may_keep { changes.chunks.len() } else { 0 });
        log.put_carried(written)?;
        let is_deferred = self.or_poison(|| match (mode, &mut *journal) {
            (CommitMode::Journal, none @ None) => {
                // If no journal can be made, commits go straight to the catalog's file, which is
                // only slower.
                *none = Journal::create(disk).ok();
                Ok(disk.check_writable().map(|()| false)?)
            }
            (CommitMode::Journal | CommitMode::Memory, journal) if rows.spill.get().is_none() => {
                self.defer(journal.as_mut(), &rows.active, changes, || log.keep_journaled(kept))
            }
            _ => Ok(false),
        })?;
        if is_deferred {
            return Ok(false);
        }
        log.put_carried(kept)?;
        let transaction = self.begin_for(rows)?;
        self.save_all(|| {
            log.sync()?;
            if let Some(journal) = &mut *journal {
                let start = (mode != CommitMode::Closing).then(|| journal.restart()).transpose()?;
                set_start(&transaction, start)?;
            }
            transaction.commit().map_err(failure)
        })?;
        if journal.take_if(|_| mode == CommitMode::Closing).is_some() {
            let _ = remove_durably(disk, journal::FILE);
        }
        Ok(true)
    }
}
