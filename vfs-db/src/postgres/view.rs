//! Reading the catalog's rows.

use std::borrow::Cow;
use std::cell::RefCell;
use std::time::{Duration, SystemTime};

use tokio_postgres::Row;
use vfs_core::{Result, VfsPath};

use super::database::Database;
use super::lookahead::{ALONG, KnownRows, Lookahead};
use super::session::{Session, Statement};
use super::stripes;
use crate::catalog::rows::Stamp;
use crate::catalog::{CatalogTable, Keys, View, Visit};

pub(super) const GET: &str =
    "SELECT key, value, stripes FROM ourdav.striped_rows WHERE key = ANY($1)";
pub(super) const SETTLED: Statement = ("SELECT ourdav.settled()", &[]);
pub(super) const NOW: Statement = ("SELECT clock_timestamp()", &[]);
pub(super) const LAST_STAMP: Statement =
    ("SELECT commits.last_value, clock.last_value FROM ourdav.commits, ourdav.clock", &[]);
const SCAN: [&str; 2] = [
    "SELECT key, value, stripes FROM ourdav.striped_rows WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3",
    "SELECT key, value, stripes FROM ourdav.striped_rows WHERE key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3",
];

pub(super) fn stored_key(table: CatalogTable, key: &[u8]) -> Vec<u8> {
    [&[table as u8], key].concat()
}

/// From a row that begins with a commit's number and its time in microseconds.
pub(super) fn stamp_in(row: &Row) -> Stamp {
    let [sequence, micros] = [0, 1].map(|column| row.get::<_, i64>(column) as u64);
    Stamp { sequence, time: SystemTime::UNIX_EPOCH + Duration::from_micros(micros) }
}

/// From a row that has a stored key, perhaps a value, and perhaps stripes.
pub(super) fn value_in(row: &Row) -> Option<Cow<'_, [u8]>> {
    let numbers = row.get::<_, Option<Vec<i64>>>(2).unwrap_or_default();
    row.get::<_, Option<&[u8]>>(1).map(|value| stripes::whole(row.get(0), value, &numbers))
}

pub(super) fn visit_rows(rows: &[Row], visit: Visit) -> Result<()> {
    rows.iter().try_for_each(|row| {
        value_in(row).map_or(Ok(()), |value| visit(&row.get::<_, &[u8]>(0)[1..], &value))
    })
}

pub(super) fn scan(
    table: CatalogTable,
    keys: &Keys,
    limit: usize,
    run: impl FnOnce(Statement) -> Result<Vec<Row>>,
) -> Result<Vec<Row>> {
    let start = stored_key(table, &keys.start);
    let end = keys.end.as_ref().map_or(vec![table as u8 + 1], |end| stored_key(table, end));
    let limit = i64::try_from(limit).unwrap_or(i64::MAX);
    run((SCAN[usize::from(keys.is_reversed)], &[&start, &end, &limit]))
}

/// A read-only transaction in PostgreSQL, whose snapshot is taken at the first read.
pub(super) struct ReadTxn<'a> {
    database: &'a Database,
    session: Session,
    /// The last path that was read ahead, and its rows.
    known: RefCell<(Option<VfsPath>, KnownRows)>,
}

impl<'a> ReadTxn<'a> {
    pub fn new(database: &'a Database, session: Session) -> Self {
        Self { database, session, known: RefCell::default() }
    }

    fn read(&self, statement: Statement) -> Result<Vec<Row>> {
        let statements = [("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", &[][..]), statement];
        let skipped = usize::from(self.session.is_in_transaction());
        self.database.wait(self.session.pipeline(&statements[skipped..]))
    }
}

impl View for ReadTxn<'_> {
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let keys: Vec<_> = keys.iter().map(|key| stored_key(table, key)).collect();
        let unknown = self.known.borrow().1.visit(keys, visit)?;
        if unknown.is_empty() { Ok(()) } else { visit_rows(&self.read((GET, &[&unknown]))?, visit) }
    }

    fn look_ahead(&self, path: &VfsPath) -> Result<()> {
        if !path.is_root() && self.known.borrow().0.as_ref() != Some(path) {
            let Lookahead { names, keys } = Lookahead::along([path]);
            let rows = self.read((ALONG, &[&names, &keys]))?;
            self.known.replace((Some(path.clone()), KnownRows::new(&rows)));
        }
        Ok(())
    }

    fn scan_raw(&self, table: CatalogTable, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        visit_rows(&scan(table, keys, limit, |statement| self.read(statement))?, visit)
    }

    /// Only a snapshot taken afterwards is sure to show what had ended.
    fn settled(&self) -> Result<u64> {
        self.known.take();
        let statements = [("COMMIT", &[][..]), SETTLED];
        let skipped = usize::from(!self.session.is_in_transaction());
        let rows = self.database.wait(self.session.pipeline(&statements[skipped..]))?;
        Ok(rows[0].get::<_, i64>(0) as u64)
    }

    fn last_stamp(&self) -> Result<Stamp> {
        Ok(stamp_in(&self.read(LAST_STAMP)?[0]))
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(self.read(NOW)?[0].get(0))
    }
}
