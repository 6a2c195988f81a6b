//! Reads and writes of redb's tables, and the meaning of its errors.

use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};

use redb::{CursorError, ReadableTable, TableDefinition};
use vfs_core::{Error, ErrorKind, Result};

use crate::catalog::{CatalogTable, Keys, Visit};

/// Keys that share a prefix of this length are of one folder, or of commits close in time.
const NEIGHBOURS_BYTES: usize = 6;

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

/// Sets rows that come in the order of their keys. New ones with no stored row between them go in
/// together, which writes each page once.
pub(crate) fn set_all<'a>(
    table: &mut redb::Table<Raw, Raw>,
    rows: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
) -> Result<()> {
    let mut rows = rows.peekable();
    while let Some((first, value)) = rows.next() {
        set(table, first, value)?;
        let is_near = |key: &[u8]| key.get(..NEIGHBOURS_BYTES) == first.get(..NEIGHBOURS_BYTES);
        if rows.peek().is_some_and(|(key, value)| value.is_some() && is_near(key)) {
            let mut gap = table.lower_bound_mut(Bound::Excluded(first)).map_err(failure)?;
            while let Some(&(key, Some(value))) = rows.peek() {
                match gap.insert_before(key, value) {
                    Err(CursorError::UnorderedKey) => break,
                    inserted => inserted.map(|()| rows.next()).map_err(failure)?,
                };
            }
            gap.close().map_err(failure)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use redb::backends::InMemoryBackend;

    use super::*;

    #[test]
    fn rows_set_together_are_as_if_set_one_by_one() {
        for seed in 0..20 {
            let database = redb::Database::builder().create_with_backend(InMemoryBackend::new());
            let (database, mut model) = (database.unwrap(), BTreeMap::new());
            let mut rng = fastrand::Rng::with_seed(seed);
            for _ in 0..8 {
                let (spread, removed_percent) = (1 << rng.u32(4..20), rng.u8(..60));
                let row = |_| {
                    let key = [&[rng.u8(..3); 8][..], &rng.u32(..spread).to_be_bytes()].concat();
                    let length = rng.choice([0, 20, 150, 150, 150, 9000]).unwrap();
                    (key, (rng.u8(..100) >= removed_percent).then(|| vec![rng.u8(..); length]))
                };
                let rows: BTreeMap<_, _> = (0..300).map(row).collect();
                let transaction = database.begin_write().unwrap();
                let mut table = transaction.open_table(definition(CatalogTable::Entries)).unwrap();
                set_all(&mut table, rows.iter().map(|(key, value)| (&key[..], value.as_deref())))
                    .unwrap();
                model.extend(rows);
                let mut expected = model.iter().filter_map(|(k, v)| Some((&k[..], v.as_deref()?)));
                let mut compare =
                    |key: &[u8], value: &[u8]| Ok(expected.next() == Some((key, value)));
                assert!(scan(&table, &Keys::all(), &mut compare).unwrap(), "seed {seed}");
                assert!(expected.next().is_none(), "seed {seed}");
                drop(table);
                transaction.commit().unwrap();
            }
            assert!({ database }.check_integrity().unwrap());
        }
    }
}
