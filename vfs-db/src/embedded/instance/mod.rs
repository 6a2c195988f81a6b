//! One opening of the catalog's file, with the journal that continues it.

mod intake;
mod replay;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::Receiver;

use parking_lot::Mutex;
use redb::{Database, WriteTransaction};
use vfs_core::{Error, ErrorKind, Result};

pub(super) use self::intake::Intake;
use self::replay::set_start;
pub(super) use self::replay::{EPOCH_TABLE, FIRST_RECORD_TABLE, Replay};
use super::backend::{Backend, Fuse};
use super::format;
use super::journal::{self, Changes, Journal, Start};
use super::log::Log;
use super::lulls::Lulls;
use super::reading::{Reading, write_rows};
use super::recent::{self, Recent};
use super::redb_file::RedbFile;
use super::tables::{contain, failure};
use super::write_back::WriteBack;
use super::writing::{Spill, Writing};
use crate::catalog::Transaction;
use crate::ourdb::DiskFile;
use crate::ourdb::disk::remove_durably;
use crate::ourdb::guarded::GuardedDisk;

const CACHE_BYTES: usize = 20 << 20;

/// Where a commit goes before it is acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Saving {
    Memory,
    /// Or into the catalog, if it finds no room there.
    Journal,
    /// With all earlier commits.
    Catalog,
    /// Into the catalog, which then needs no journal.
    Last,
}

pub(super) struct Instance {
    latest: Mutex<Arc<Reading>>,
    database: Arc<Database>,
    is_read_only: bool,
    /// The file has a page that cannot be read, in the way of recent rows. Opening it again would fail.
    is_damaged: AtomicBool,
    file: Arc<WriteBack>,
    fuse: Arc<Fuse>,
    /// Held from the writing of a record until its commit shows.
    journal: Mutex<Option<Journal>>,
    /// Is cut off when the last [`Intake`] has ended. Its steps wait for these lulls.
    intake: Mutex<Option<(Receiver<()>, Arc<Lulls>)>>,
}

/// The rows of a transaction that has run, over those of the commits before.
pub(super) struct Rows {
    pub newest: Recent,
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
        let (file, fuse) = (Arc::new(WriteBack::new(file)), Arc::<Fuse>::default());
        let backend = Backend { file: file.clone(), fuse: fuse.clone() };
        contain(|| {
            let database =
                Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(backend);
            let database = Arc::new(database.map_err(failure)?);
            let latest = Arc::new(Reading::new(&database)?).into();
            let (is_damaged, journal, intake) = Default::default();
            Ok(Self { latest, database, is_read_only, is_damaged, file, fuse, journal, intake })
        })
    }

    /// Gives a file that is not served yet its tables, what `fill` writes, and the place where the
    /// journal continues it.
    pub fn fill(
        self,
        start: Option<Start>,
        fill: impl FnOnce(&dyn Transaction) -> Result<()>,
    ) -> Result<Self> {
        let transaction =
            self.write_unserved(|writing| writing.create_tables().and_then(|()| fill(writing)))?;
        set_start(&transaction, start)?;
        self.save_all(|| transaction.commit().map_err(failure)).map(|()| self)
    }

    /// A transaction of the file with what `write` writes, for a draft or a replay.
    fn write_unserved(
        &self,
        write: impl FnOnce(&Writing) -> Result<()>,
    ) -> Result<WriteTransaction> {
        let spill = Spill::new();
        let writing = Writing::new(self, &spill, None);
        let (newest, _) = write(&writing).and_then(|()| writing.finish())?;
        self.begin_for(Rows { newest, spill })
    }

    pub fn view(&self) -> Arc<Reading> {
        self.latest.lock().clone()
    }

    fn show(&self, next: impl FnOnce(&Reading) -> Reading) {
        let mut latest = self.latest.lock();
        let next = Arc::new(next(&latest));
        let _freed_without_the_lock = std::mem::replace(&mut *latest, next);
        drop(latest);
    }

    pub fn is_usable(&self, to_write: bool) -> bool {
        !(self.fuse.is_blown() || (to_write && self.is_read_only))
    }

    /// Reading goes on, but a commit could never reach the file.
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

    /// Afterwards it touches neither file, so another instance may open them.
    pub fn retire(&self) {
        let _between_commits = self.journal.lock();
        self.fuse.blow_and_wait();
    }

    pub fn has_journal(&self) -> bool {
        self.journal.lock().is_some()
    }

    /// A transaction of the file that holds all earlier commits, of which these are the `newest` rows.
    pub fn begin_with(&self, newest: &Recent) -> Result<WriteTransaction> {
        self.await_intake();
        self.begin_over(&[&self.view().handed_over, newest])
    }

    fn begin_over(&self, layers: &[&Recent]) -> Result<WriteTransaction> {
        self.check_sound()?;
        let begin = || {
            let transaction = begin_write(&self.database)?;
            layers.iter().try_for_each(|rows| write_rows(rows, &transaction)).map(|()| transaction)
        };
        contain(begin)
            .inspect_err(|error| self.is_damaged.store(error.kind() == ErrorKind::Corrupt, SeqCst))
    }

    fn begin_for(&self, Rows { newest, spill }: Rows) -> Result<WriteTransaction> {
        spill.into_inner().map_or_else(|| self.begin_with(&newest), Ok)
    }

    /// After a failure the files may be ahead of this instance, which is therefore broken.
    fn or_break<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        contain(write).inspect_err(|_| self.fuse.blow())
    }

    /// Gives the file as `commit` leaves it.
    fn save(&self, commit: impl FnOnce() -> Result<()>) -> Result<Reading> {
        self.or_break(|| commit().and_then(|()| Reading::new(&self.database)))
    }

    fn save_all(&self, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        self.save(commit).map(|stored| self.show(|_| stored))
    }

    /// Makes a commit without the catalog's file, if there is room for it in memory and in the journal.
    fn defer(
        &self,
        mut journal: Option<&mut Journal>,
        newest: &Recent,
        changes: &Changes,
        before_showing: impl FnOnce(),
    ) -> Result<bool> {
        loop {
            let latest = self.view();
            if !latest.is_taking_in() {
                journal.iter_mut().for_each(|journal| journal.release());
            }
            if newest.bytes() + latest.handed_over.bytes() <= recent::MOST_BYTES
                && journal.as_mut().map_or(Ok(true), |journal| journal.append(changes))?
            {
                before_showing();
                self.show(|latest| latest.clone().under(newest.clone()));
                return Ok(true);
            }
            if !self.await_intake() {
                return Ok(false);
            }
        }
    }

    /// Tells whether the catalog's file now holds every commit.
    pub fn commit(
        &self,
        disk: &GuardedDisk,
        log: &Log,
        rows: Rows,
        changes: &Changes,
        saving: Saving,
    ) -> Result<bool> {
        let mut journal = self.journal.lock();
        if !self.is_usable(true) {
            return Err(
                Error::from(ErrorKind::Unavailable).because("the catalog is being reopened")
            );
        }
        let may_keep = saving == Saving::Journal && log.may_keep_more();
        let (kept, written) =
            changes.chunks.split_at(if may_keep { changes.chunks.len() } else { 0 });
        log.put_carried(written)?;
        let is_deferred = self.or_break(|| match (saving, &mut *journal) {
            (Saving::Journal, none @ None) => {
                // Without one, commits are only slower.
                *none = format::upgrade(disk).and_then(|()| Journal::create(disk)).ok();
                Ok(disk.check_writable().map(|()| false)?)
            }
            (Saving::Journal | Saving::Memory, journal) if rows.spill.get().is_none() => {
                self.defer(journal.as_mut(), &rows.newest, changes, || log.keep_journaled(kept))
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
                let start = (saving != Saving::Last).then(|| journal.restart()).transpose()?;
                set_start(&transaction, start)?;
            }
            transaction.commit().map_err(failure)
        })?;
        if journal.take_if(|_| saving == Saving::Last).is_some() {
            let _ = remove_durably(disk, journal::FILE);
        }
        Ok(true)
    }
}
