//! Reads the catalog at one instant, through the memtables down to its file.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use redb::{Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, WriteTransaction};
use vfs_core::{ErrorKind, Result};

use super::memtable::Memtable;
use crate::catalog::rows::{Event, Horizons, Single, Stamp, leading_number};
use crate::catalog::{CatalogTable, Keys, View, Visit};
use crate::embedded::catalog::tables::{self, Raw, contain, definition, failure};

/// The stamp of the latest commit. If its row is damaged, this gives a number safely beyond the
/// last one known.
pub(crate) fn last_stamp(view: &dyn View) -> Result<Stamp> {
    match view.get::<Stamp>(Stamp::KEY) {
        Ok(Some(stamp)) => return Ok(stamp),
        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
        _ => {}
    }
    let last = match view.first::<Event>(&Keys::all().reversed()) {
        Err(error) if error.kind() == ErrorKind::Corrupt => None,
        last => last?,
    };
    let last = last.map(|(key, event)| Stamp { sequence: leading_number(&key), time: event.time });
    Ok(match last.or_else(|| Some(view.single::<Horizons>().ok()?.history)) {
        Some(known) => Stamp { sequence: known.sequence + (1 << 20), ..known },
        None => Stamp { sequence: 0, time: SystemTime::UNIX_EPOCH },
    })
}

/// A read transaction of redb, with the tables that have been opened in it.
struct FileSnapshot {
    tables: [OnceLock<ReadOnlyTable<Raw, Raw>>; CatalogTable::ALL.len()],
    transaction: ReadTransaction,
    /// Dropping the last handle would close the database under this view.
    _database: Arc<Database>,
}

/// The catalog at one instant: the active memtable, over the frozen one, over the file.
#[derive(Clone)]
pub(crate) struct ReadTxn {
    /// The rows of the commits since the latest checkpoint began.
    pub active: Memtable,
    /// The rows that a checkpoint is writing into the file.
    pub frozen: Memtable,
    stored: Arc<FileSnapshot>,
}

impl ReadTxn {
    /// A view of the file as it is now, with empty memtables.
    pub fn new(database: &Arc<Database>) -> Result<Self> {
        let transaction = database.begin_read().map_err(failure)?;
        let (tables, active, frozen) = Default::default();
        let stored = Arc::new(FileSnapshot { tables, transaction, _database: database.clone() });
        Ok(Self { active, frozen, stored })
    }

    pub fn with_active(self, active: Memtable) -> Self {
        Self { active, ..self }
    }

    pub fn with_active_frozen(&self) -> Self {
        let (active, frozen) = (Memtable::default(), self.active.clone());
        Self { active, frozen, stored: self.stored.clone() }
    }

    pub fn is_checkpointing(&self) -> bool {
        self.frozen.bytes() > 0
    }

    pub fn has_memtable_rows(&self) -> bool {
        self.active.bytes() > 0 || self.is_checkpointing()
    }

    fn table(&self, table: CatalogTable) -> Result<&ReadOnlyTable<Raw, Raw>> {
        let cell = &self.stored.tables[table as usize];
        if let Some(open) = cell.get() {
            return Ok(open);
        }
        let opened = self.stored.transaction.open_table(definition(table)).map_err(failure)?;
        Ok(cell.get_or_init(|| opened))
    }

    pub fn get(&self, table: CatalogTable, key: &[u8], visit: Visit) -> Result<()> {
        match self.active.get(table, key).or_else(|| self.frozen.get(table, key)) {
            Some(recent) => recent.map_or(Ok(()), |value| visit(key, value)),
            None => contain(|| tables::get(self.table(table)?, key, visit)),
        }
    }

    pub fn scan(&self, table: CatalogTable, keys: &Keys, visit: tables::GoOn) -> Result<bool> {
        self.active.scan_over(table, keys, visit, |visit| {
            let stored =
                |visit: tables::GoOn| contain(|| tables::scan(self.table(table)?, keys, visit));
            self.frozen.scan_over(table, keys, visit, stored)
        })
    }
}

/// Writes a memtable into redb in the order of its keys, so that each page is visited once.
pub(crate) fn write_rows(memtable: &Memtable, transaction: &WriteTransaction) -> Result<()> {
    for (table, _) in CatalogTable::ALL {
        let mut rows = memtable.rows(table).peekable();
        if rows.peek().is_some() {
            let mut stored = transaction.open_table(definition(table)).map_err(failure)?;
            rows.try_for_each(|(key, value)| tables::set(&mut stored, key, value))?;
        }
    }
    Ok(())
}

impl View for Arc<ReadTxn> {
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        keys.iter().try_for_each(|key| ReadTxn::get(self, table, key, visit))
    }

    fn scan_raw(&self, table: CatalogTable, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        tables::scan_first(keys, limit, visit, |visit| ReadTxn::scan(self, table, keys, visit))
    }

    fn settled(&self) -> Result<u64> {
        Ok(last_stamp(self)?.sequence)
    }

    fn last_stamp(&self) -> Result<Stamp> {
        last_stamp(self)
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }
}
