//! What each table of the catalog holds, and under which keys.

mod content;
mod history;
mod singles;
mod tree;

use std::time::SystemTime;

pub(crate) use self::content::*;
pub(crate) use self::history::*;
pub(crate) use self::singles::*;
pub(crate) use self::tree::*;
use super::codec::{Field, fields};
use super::table::CatalogTable;

/// A type of row, and the table that holds it.
pub(crate) trait Record: Field {
    const TABLE: CatalogTable;
}

macro_rules! stored_in {
    ($($record:ty => $table:ident),+ $(,)?) => {$(
        impl Record for $record {
            const TABLE: CatalogTable = CatalogTable::$table;
        }
    )+};
}

stored_in!(
    Row => Entries, Past => Past, Folder => Folders, Chunk => Chunks, Garbage => Garbage,
    Doomed => Doomed, Event => Events, Trashed => Trash, Held => Held, Snapshot => Snapshots,
    Identity => Meta, Totals => Meta, Horizons => Meta, Policy => Meta, Stamp => Meta,
    Place => Meta, Indexing => Meta, Departure => Meta, LastBackup => Meta, Descent => Meta,
    LastPurge => Meta, LastRepair => Meta,
);

/// A commit's place in the order of all commits, and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub sequence: u64,
    pub time: SystemTime,
}
fields!(Stamp { sequence, time });

/// The big-endian number with which a key begins.
pub(crate) fn leading_number(key: &[u8]) -> u64 {
    key.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}
