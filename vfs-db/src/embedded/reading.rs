//! The catalog at one instant: its file, under the rows that the file lacks.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use redb::{Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, WriteTransaction};
use vfs_core::{ErrorKind, Result};

use super::recent::Recent;
use super::tables::{self, Raw, contain, definition, failure};
use crate::catalog::{Keys, Table, View, Visit};
use crate::rows::{Event, Horizons, Single, Stamp, leading_number};

/// The latest commit. Should its row be damaged, a number safely beyond the last one known does.
pub(super) fn last_stamp(view: &dyn View) -> Result<Stamp> {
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

/// The file as of one of its commits.
struct Stored {
    tables: [OnceLock<ReadOnlyTable<Raw, Raw>>; Table::ALL.len()],
    transaction: ReadTransaction,
    /// Dropping the last handle would close the database under this view.
    _database: Arc<Database>,
}

#[derive(Clone)]
pub(super) struct Reading {
    pub newest: Recent,
    /// What the file is taking in.
    pub handed_over: Recent,
    stored: Arc<Stored>,
}

impl Reading {
    /// The file alone.
    pub fn new(database: &Arc<Database>) -> Result<Self> {
        let transaction = database.begin_read().map_err(failure)?;
        let (tables, newest, handed_over) = Default::default();
        let stored = Arc::new(Stored { tables, transaction, _database: database.clone() });
        Ok(Self { newest, handed_over, stored })
    }

    pub fn under(self, newest: Recent) -> Self {
        Self { newest, ..self }
    }

    pub fn after_handing_over(&self) -> Self {
        let (newest, handed_over) = (Recent::default(), self.newest.clone());
        Self { newest, handed_over, stored: self.stored.clone() }
    }

    pub fn is_taking_in(&self) -> bool {
        self.handed_over.bytes() > 0
    }

    pub fn has_recent_rows(&self) -> bool {
        self.newest.bytes() > 0 || self.is_taking_in()
    }

    fn table(&self, table: Table) -> Result<&ReadOnlyTable<Raw, Raw>> {
        let cell = &self.stored.tables[table as usize];
        if let Some(open) = cell.get() {
            return Ok(open);
        }
        let opened = self.stored.transaction.open_table(definition(table)).map_err(failure)?;
        Ok(cell.get_or_init(|| opened))
    }

    pub fn get(&self, table: Table, key: &[u8], visit: Visit) -> Result<()> {
        match self.newest.get(table, key).or_else(|| self.handed_over.get(table, key)) {
            Some(recent) => recent.map_or(Ok(()), |value| visit(key, value)),
            None => contain(|| tables::get(self.table(table)?, key, visit)),
        }
    }

    pub fn scan(&self, table: Table, keys: &Keys, visit: tables::GoOn) -> Result<bool> {
        self.newest.scan_over(table, keys, visit, |visit| {
            let stored =
                |visit: tables::GoOn| contain(|| tables::scan(self.table(table)?, keys, visit));
            self.handed_over.scan_over(table, keys, visit, stored)
        })
    }
}

/// In the order of their keys, so that each page is visited once.
pub(super) fn write_rows(rows: &Recent, transaction: &WriteTransaction) -> Result<()> {
    let (run, all) = (rows.merged(), Keys::all());
    for (table, _) in Table::ALL {
        let mut rows = run.rows(table, &all).peekable();
        if rows.peek().is_some() {
            tables::set_all(
                &mut transaction.open_table(definition(table)).map_err(failure)?,
                rows,
            )?;
        }
    }
    Ok(())
}

impl View for Arc<Reading> {
    fn get_raw(&self, table: Table, keys: &[&[u8]], visit: Visit) -> Result<()> {
        keys.iter().try_for_each(|key| Reading::get(self, table, key, visit))
    }

    fn scan_raw(&self, table: Table, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        tables::scan_first(keys, limit, visit, |visit| Reading::scan(self, table, keys, visit))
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
