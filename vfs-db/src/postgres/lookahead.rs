//! Reads the rows along a path in one statement, before they are asked for one by one.

use std::cell::Cell;
use std::collections::HashMap;
use std::time::SystemTime;

use tokio_postgres::Row;
use vfs_core::{Error, Result, VfsPath, fold_name};

use super::database::Database;
use super::session::unavailable;
use super::view::{GET, stored_key, value_in, visit_rows};
use crate::catalog::rows::{self, Stamp};
use crate::catalog::{CatalogTable, Keys, View, Visit};

/// Takes the two halves of a [`Lookahead`]. A key without a row comes with no value.
pub(super) const ALONG: &str = "
    SELECT wanted.key, found.value, found.stripes
    FROM unnest(ourdav.keys_along($1::bytea[]) || $2::bytea[]) AS wanted(key)
    LEFT JOIN LATERAL (SELECT value, stripes FROM ourdav.striped_rows WHERE key = wanted.key LIMIT 1) AS found ON true";

/// The parameters of [`ALONG`].
pub(super) struct Lookahead {
    /// The folded names of each path, and then an empty one.
    pub names: Vec<Vec<u8>>,
    /// Further stored keys.
    pub keys: Vec<Vec<u8>>,
}

impl Lookahead {
    pub fn along<'a>(paths: impl IntoIterator<Item = &'a VfsPath>) -> Self {
        let names = paths.into_iter().flat_map(|path| path.segments().chain([""]));
        Self {
            names: names.map(|name| fold_name(name).as_bytes().to_vec()).collect(),
            keys: vec![stored_key(CatalogTable::Entries, &rows::Row::key(0, ""))],
        }
    }
}

/// The answer to [`ALONG`]: rows that were read ahead, and keys that had none.
#[derive(Default)]
pub(super) struct KnownRows(HashMap<Vec<u8>, Option<Vec<u8>>>);

impl KnownRows {
    pub fn new(rows: &[Row]) -> Self {
        Self(rows.iter().map(|row| (row.get(0), value_in(row).map(Vec::from))).collect())
    }

    pub fn forget(&mut self, stored_key: &[u8]) {
        self.0.remove(stored_key);
    }

    /// Visits the known rows among these, and gives the stored keys of which nothing is known.
    pub fn visit(&self, mut stored_keys: Vec<Vec<u8>>, visit: Visit) -> Result<Vec<Vec<u8>>> {
        for key in &stored_keys {
            if let Some(Some(value)) = self.0.get(key) {
                visit(&key[1..], value)?;
            }
        }
        stored_keys.retain(|key| !self.0.contains_key(key));
        Ok(stored_keys)
    }
}

/// A view of the rows along one path. It needs no transaction, and so no round trip to end one.
/// Asked for anything else it fails, and the reader must begin again with a whole view.
pub(super) struct PathView<'a> {
    database: &'a Database,
    known: KnownRows,
    pub has_missed: Cell<bool>,
}

impl<'a> PathView<'a> {
    pub fn read(database: &'a Database, path: &VfsPath) -> Result<Self> {
        let Lookahead { names, keys } = Lookahead::along([path]);
        let rows = database.wait(database.query(ALONG, &[&names, &keys]))?;
        Ok(Self { database, known: KnownRows::new(&rows), has_missed: false.into() })
    }

    fn miss(&self) -> Error {
        self.has_missed.set(true);
        unavailable("a row was not read ahead")
    }
}

impl View for PathView<'_> {
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let keys = keys.iter().map(|key| stored_key(table, key)).collect();
        let unknown = self.known.visit(keys, visit)?;
        if unknown.is_empty() {
            return Ok(());
        }
        // A chunk's bytes never change, so a later instant will do for as long as it is there.
        if table == CatalogTable::Chunks {
            let rows = self.database.wait(self.database.query(GET, &[&unknown]))?;
            if rows.len() == unknown.len() {
                return visit_rows(&rows, visit);
            }
        }
        Err(self.miss())
    }

    fn scan_raw(&self, _: CatalogTable, _: &Keys, _: usize, _: Visit) -> Result<()> {
        Err(self.miss())
    }

    fn settled(&self) -> Result<u64> {
        Err(self.miss())
    }

    fn last_stamp(&self) -> Result<Stamp> {
        Err(self.miss())
    }

    fn now(&self) -> Result<SystemTime> {
        Err(self.miss())
    }
}
