//! Reads and writes of redb's tables, and the meaning of its errors.

use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};

use redb::{ReadableTable, TableDefinition};
use vfs_core::{Error, ErrorKind, Result};

use crate::catalog::{CatalogTable, Keys, Visit};

/// The type of every key and value: plain bytes.
pub(crate) type Raw = &'static [u8];
/// A visitor that tells whether it wants more.
pub(crate) type GoOn<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

pub(crate) fn definition(table: CatalogTable) -> TableDefinition<'static, Raw, Raw> {
    TableDefinition::new(table.name())
}

pub(crate) fn failure(error: impl Into<redb::Error>) -> Error {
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

/// Runs `work`, and turns a panic into an error. redb trusts its pages, and may panic over one that
/// was damaged after the start.
pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let damaged =
        |_| Err(Error::from(ErrorKind::Corrupt).because("the catalog's structure is unreadable"));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(damaged)
}

pub(crate) fn bounds(keys: &Keys) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Included(&keys.start), keys.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
}

pub(crate) fn in_order<T>(
    mut rows: impl DoubleEndedIterator<Item = T>,
    keys: &Keys,
) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || if keys.is_reversed { rows.next_back() } else { rows.next() })
}

/// Gives `scan` a visitor that ends it after `limit` rows.
pub(crate) fn scan_first(
    keys: &Keys,
    mut limit: usize,
    visit: Visit,
    scan: impl FnOnce(GoOn) -> Result<bool>,
) -> Result<()> {
    if keys.is_empty() || limit == 0 {
        return Ok(());
    }
    let mut counting = |key: &[u8], value: &[u8]| {
        limit -= 1;
        visit(key, value).map(|()| limit > 0)
    };
    scan(&mut counting).map(drop)
}

pub(crate) fn get(table: &impl ReadableTable<Raw, Raw>, key: &[u8], visit: Visit) -> Result<()> {
    table.get(key).map_err(failure)?.map_or(Ok(()), |value| visit(key, value.value()))
}

/// Visits the rows in the range. False if the visitor ended the scan.
pub(crate) fn scan(table: &impl ReadableTable<Raw, Raw>, keys: &Keys, visit: GoOn) -> Result<bool> {
    for row in in_order(table.range(bounds(keys)).map_err(failure)?, keys) {
        let (key, value) = row.map_err(failure)?;
        if !visit(key.value(), value.value())? {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(crate) fn set(
    table: &mut redb::Table<Raw, Raw>,
    key: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    match value {
        Some(value) => table.insert(key, value).map(drop).map_err(failure),
        None => table.remove(key).map(drop).map_err(failure),
    }
}
