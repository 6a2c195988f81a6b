//! One opening of the catalog's file, with the journal that continues it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{
    Database, ReadableDatabase, ReadableTable, TableDefinition, TableError, WriteTransaction,
};
use vfs_core::{Error, ErrorKind, Result};

use super::backend::{Backend, Fuse};
use super::format;
use super::journal::{self, Change, Changes, Epoch, Journal};
use super::log::Log;
use super::tables::{Reading, Writing, failure};
use crate::catalog::Transaction;
use crate::ourdb::disk::remove_durably;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, DiskFile};

const CACHE_BYTES: usize = 20 << 20;
/// Has its one row while a journal continues the catalog.
const EPOCH: TableDefinition<(), Epoch> = TableDefinition::new("journal");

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Replay {
    Whole,
    UpToDamage,
}

pub(super) struct Instance {
    /// Shared by the readers between two commits.
    latest: Mutex<Option<Arc<Reading>>>,
    pub database: Arc<Database>,
    is_read_only: bool,
    fuse: Arc<Fuse>,
    /// Held from the writing of a record until its commit shows.
    journal: Mutex<Option<Journal>>,
}

/// redb trusts its pages, and may panic over a damaged one.
pub(super) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let damaged =
        |_| Err(Error::from(ErrorKind::Corrupt).because("the catalog's structure is unreadable"));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(damaged)
}

fn set_epoch(transaction: &WriteTransaction, epoch: Option<Epoch>) -> Result<()> {
    let mut table = transaction.open_table(EPOCH).map_err(failure)?;
    match epoch {
        Some(epoch) => table.insert((), epoch).map(drop).map_err(failure),
        None => table.remove(()).map(drop).map_err(failure),
    }
}

impl Instance {
    pub fn open(file: Arc<dyn DiskFile>, is_read_only: bool) -> Result<Self> {
        let fuse = Arc::<Fuse>::default();
        let backend = Backend { file, fuse: fuse.clone() };
        let database = contain(|| {
            Database::builder()
                .set_cache_size(CACHE_BYTES)
                .create_with_backend(backend)
                .map_err(failure)
        })?;
        let (latest, journal) = Default::default();
        Ok(Self { latest, database: database.into(), is_read_only, fuse, journal })
    }

    /// Takes in the commits that only the journal holds.
    pub fn catch_up(self, disk: &dyn Disk, log: &Log, replay: Replay) -> Result<Self> {
        contain(|| {
            let Some(epoch) = self.epoch()? else { return Ok(()) };
            let transaction = self.database.begin_write().map_err(failure)?;
            let writing = Writing::new(&transaction, None);
            let is_whole = journal::replay(disk, epoch, |change| match change {
                Change::Row(table, key, value) => writing.set_raw(table, key, value),
                Change::Chunk(id, bytes) if self.is_read_only => log.restore(id, bytes).or(Ok(())),
                Change::Chunk(id, bytes) => Ok(log.restore(id, bytes)?),
            })?;
            match (is_whole, replay) {
                (true, _) => {}
                (false, Replay::Whole) => return Err(journal::damage()),
                (false, Replay::UpToDamage) => journal::salvage(disk, Some(epoch), log)?,
            }
            writing.finish()?;
            if !self.is_read_only {
                log.sync()?;
            }
            set_epoch(&transaction, None)?;
            transaction.commit().map_err(failure)
        })?;
        Ok(self)
    }

    fn epoch(&self) -> Result<Option<Epoch>> {
        match self.database.begin_read().map_err(failure)?.open_table(EPOCH) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(table.map_err(failure)?.get(()).map_err(failure)?.map(|row| row.value())),
        }
    }

    pub fn view(&self) -> Result<Arc<Reading>> {
        let mut latest = self.latest.lock();
        let reading =
            latest.take().map_or_else(|| Reading::new(self.database.clone()).map(Arc::new), Ok)?;
        Ok(latest.insert(reading).clone())
    }

    pub fn is_usable(&self, to_write: bool) -> bool {
        !(self.fuse.is_blown() || (to_write && self.is_read_only))
    }

    /// Afterwards it touches neither file, so another instance may open them.
    pub fn retire(&self) {
        let _between_commits = self.journal.lock();
        self.fuse.blow_and_wait();
    }

    pub fn has_journal(&self) -> bool {
        self.journal.lock().is_some()
    }

    /// Tells whether the catalog's file now holds every commit. After a failure the journal may
    /// be ahead of this instance, which is therefore broken.
    pub fn commit(
        &self,
        disk: &GuardedDisk,
        log: &Log,
        mut transaction: WriteTransaction,
        changes: &Changes,
        saving: Saving,
    ) -> Result<bool> {
        let mut journal = self.journal.lock();
        if !self.is_usable(true) {
            return Err(
                Error::from(ErrorKind::Unavailable).because("the catalog is being reopened")
            );
        }
        let commit = || {
            let is_deferred = match (saving, &mut *journal) {
                (Saving::Memory, _) => true,
                (Saving::Journal, Some(journal)) => journal.append(changes)?,
                (Saving::Journal, none) => {
                    // Without one, commits are only slower.
                    *none = format::upgrade(disk).and_then(|()| Journal::create(disk)).ok();
                    disk.check_writable().map(|()| false)?
                }
                _ => false,
            };
            if is_deferred {
                transaction.set_durability(redb::Durability::None).map_err(failure)?;
            } else {
                log.sync()?;
                if let Some(journal) = &mut *journal {
                    let epoch = (saving != Saving::Last).then(|| journal.restart()).transpose()?;
                    set_epoch(&transaction, epoch)?;
                }
            }
            transaction.commit().map_err(failure)?;
            self.latest.lock().take();
            if journal.take_if(|_| saving == Saving::Last).is_some() {
                let _ = remove_durably(disk, journal::FILE);
            }
            Ok(!is_deferred)
        };
        contain(commit).inspect_err(|_| self.fuse.blow())
    }
}
