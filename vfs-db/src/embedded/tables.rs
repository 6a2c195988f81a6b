//! redb's transactions as the catalog's.

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::Bound;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use redb::{
    ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};
use vfs_core::{Error, ErrorKind, Result, VfsPath};

use super::instance::Saving;
use super::journal::Changes;
use super::redb::Redb;
use crate::catalog::{Keys, Table, Transaction, View, Visit};
use crate::rows::{Address, Event, Single, Stamp, leading_number};

type Raw = &'static [u8];
type OpenTable<'a> = RefCell<redb::Table<'a, Raw, Raw>>;
type HotRow = (Table, Vec<u8>, Vec<u8>);

const HOT_ROWS: usize = 16;

fn is_hot(table: Table) -> bool {
    matches!(table, Table::Meta | Table::Folders)
}

fn definition(table: Table) -> TableDefinition<'static, Raw, Raw> {
    TableDefinition::new(table.name())
}

pub(super) fn failure(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::Io(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
            Error::from(ErrorKind::Corrupt).because("the catalog is cut short")
        }
        redb::Error::Io(error) => error.into(),
        error @ redb::Error::PreviousIo => {
            Error::from(ErrorKind::Unavailable).because(error.to_string())
        }
        error @ (redb::Error::Corrupted(_) | redb::Error::TableDoesNotExist(_)) => {
            Error::from(ErrorKind::Corrupt).because(format!("in the catalog: {error}"))
        }
        error => Error::from(ErrorKind::Io).because(format!("in the catalog: {error}")),
    }
}

fn get(table: &impl ReadableTable<Raw, Raw>, keys: &[&[u8]], visit: Visit) -> Result<()> {
    keys.iter().try_for_each(|key| {
        table.get(*key).map_err(failure)?.map_or(Ok(()), |value| visit(key, value.value()))
    })
}

fn scan(
    table: &impl ReadableTable<Raw, Raw>,
    keys: &Keys,
    limit: usize,
    visit: Visit,
) -> Result<()> {
    if keys.is_empty() {
        return Ok(());
    }
    let end = keys.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
    let mut rows = table.range((Bound::Included(&keys.start[..]), end)).map_err(failure)?;
    for row in std::iter::from_fn(|| if keys.is_reversed { rows.next_back() } else { rows.next() })
        .take(limit)
    {
        let (key, value) = row.map_err(failure)?;
        visit(key.value(), value.value())?;
    }
    Ok(())
}

/// The latest commit. Should its row be damaged, a number safely beyond the last event does.
fn last_stamp(view: &dyn View) -> Result<Stamp> {
    match view.get::<Stamp>(Stamp::KEY) {
        Ok(Some(stamp)) => Ok(stamp),
        Err(error) if error.kind() != ErrorKind::Corrupt => Err(error),
        _ => Ok(match view.first::<Event>(&Keys::all().reversed())? {
            Some((key, event)) => {
                Stamp { sequence: leading_number(&key) + (1 << 20), time: event.time }
            }
            None => Stamp { sequence: 0, time: SystemTime::UNIX_EPOCH },
        }),
    }
}

pub(super) struct Reading {
    tables: [OnceLock<ReadOnlyTable<Raw, Raw>>; Table::ALL.len()],
    transaction: ReadTransaction,
    /// Dropping the last handle would close the database under this view.
    _database: Arc<redb::Database>,
}

impl Reading {
    pub fn new(database: Arc<redb::Database>) -> Result<Self> {
        Ok(Self {
            tables: Default::default(),
            transaction: database.begin_read().map_err(failure)?,
            _database: database,
        })
    }

    fn table(&self, table: Table) -> Result<&ReadOnlyTable<Raw, Raw>> {
        let cell = &self.tables[table as usize];
        if let Some(open) = cell.get() {
            return Ok(open);
        }
        let opened = self.transaction.open_table(definition(table)).map_err(failure)?;
        Ok(cell.get_or_init(|| opened))
    }
}

impl View for Arc<Reading> {
    fn get_raw(&self, table: Table, keys: &[&[u8]], visit: Visit) -> Result<()> {
        get(self.table(table)?, keys, visit)
    }

    fn scan_raw(&self, table: Table, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        scan(self.table(table)?, keys, limit, visit)
    }

    fn settled(&self) -> Result<u64> {
        Ok(last_stamp(self)?.sequence)
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }
}

/// The one writer, which therefore needs no locks. Several jobs share it, one after the other.
pub(super) struct Writing<'a> {
    transaction: &'a WriteTransaction,
    /// None for a draft or a replay.
    served: Option<&'a Redb>,
    tables: [OnceCell<OpenTable<'a>>; Table::ALL.len()],
    /// Counts that nearly every job changes, kept here until the batch ends or their table is scanned.
    hot: RefCell<Vec<HotRow>>,
    last: Cell<Option<Stamp>>,
    changes: RefCell<Changes>,
    pub writes: Cell<u64>,
}

impl<'a> Writing<'a> {
    pub fn new(transaction: &'a WriteTransaction, commit: Option<(&'a Redb, Saving)>) -> Self {
        let ((served, saving), (tables, hot, last, writes)) = (commit.unzip(), Default::default());
        let changes = Changes::new(saving == Some(Saving::Journal)).into();
        Self { transaction, served, tables, hot, last, changes, writes }
    }

    pub fn create_tables(&self) -> Result<()> {
        Table::ALL.iter().try_for_each(|&(table, _)| self.table(table).map(drop))
    }

    fn table(&self, table: Table) -> Result<&OpenTable<'a>> {
        let cell = &self.tables[table as usize];
        if let Some(open) = cell.get() {
            return Ok(open);
        }
        let opened = self.transaction.open_table(definition(table)).map_err(failure)?;
        Ok(cell.get_or_init(|| opened.into()))
    }

    /// Stores the last stamp given out, and the counts.
    pub fn finish(self) -> Result<Changes> {
        self.last.get().map_or(Ok(()), |stamp| (&self as &dyn Transaction).put_single(&stamp))?;
        self.store_hot().map(|()| self.changes.into_inner())
    }

    fn store_hot(&self) -> Result<()> {
        self.hot
            .take()
            .iter()
            .try_for_each(|(table, key, value)| self.store(*table, key, Some(value)))
    }

    fn store(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.changes.borrow_mut().note(table, key, value);
        let mut rows = self.table(table)?.borrow_mut();
        let old = match value {
            Some(value) => rows.insert(key, value).map_err(failure)?,
            None => rows.remove(key).map_err(failure)?,
        };
        if let (Table::Entries, Some(Redb { aliases, .. })) = (table, self.served) {
            // The survey may miss the old row, and a failed commit may bring it back.
            let old = old.as_ref().filter(|_| !aliases.is_complete()).map(|old| old.value());
            value.into_iter().chain(old).for_each(|row| aliases.note(key, row));
        }
        Ok(())
    }

    fn last(&self) -> Result<Stamp> {
        self.last.get().map_or_else(|| last_stamp(self), Ok)
    }
}

impl View for Writing<'_> {
    fn get_raw(&self, table: Table, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let (hot, stored) = (self.hot.borrow(), self.table(table)?.borrow());
        keys.iter().try_for_each(|key| {
            match hot.iter().find(|row| row.0 == table && row.1 == *key) {
                Some((.., value)) => visit(key, value),
                None => get(&*stored, &[key], visit),
            }
        })
    }

    fn scan_raw(&self, table: Table, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        if is_hot(table) {
            self.store_hot()?;
        }
        scan(&*self.table(table)?.borrow(), keys, limit, visit)
    }

    fn settled(&self) -> Result<u64> {
        Ok(self.last()?.sequence)
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }
}

impl Transaction for Writing<'_> {
    fn lock(&self, _: &[VfsPath], _: bool) -> Result<()> {
        Ok(())
    }

    fn claim_raw(&self, table: Table, keys: &[&[u8]], visit: Visit) -> Result<()> {
        self.get_raw(table, keys, visit)
    }

    /// Times rise with the sequence even when the clock is set back.
    fn stamp(&self) -> Result<Stamp> {
        let last = self.last()?;
        let stamp = Stamp {
            sequence: last.sequence + 1,
            time: SystemTime::now().max(last.time + Duration::from_micros(1)),
        };
        self.last.set(Some(stamp));
        Ok(stamp)
    }

    fn carry(&self, chunk: Bytes) -> Result<Address> {
        let id = self.served.ok_or(ErrorKind::Unsupported)?.log.reserve_id();
        self.writes.update(|writes| writes + 1);
        self.changes.borrow_mut().chunks.push((id, chunk));
        Ok(Address { container: id, offset: 0 })
    }

    fn set_raw(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.writes.update(|writes| writes + 1);
        if is_hot(table) {
            let mut hot = self.hot.borrow_mut();
            hot.retain(|row| row.0 != table || row.1 != key);
            if let Some(value) = value.filter(|_| hot.len() < HOT_ROWS) {
                hot.push((table, key.to_vec(), value.to_vec()));
                return Ok(());
            }
        }
        self.store(table, key, value)
    }
}
