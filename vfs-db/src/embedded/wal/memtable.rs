//! Rows in memory that the catalog's file lacks, and how a scan merges them with that file.

use std::cmp::Ordering;
use std::sync::Arc;

use rpds::RedBlackTreeMapSync;
use vfs_core::Result;

use crate::catalog::{CatalogTable, Keys};
use crate::embedded::catalog::tables::{GoOn, bounds, in_order};

/// The most that all memtables hold together. It bounds their memory, the pages that a checkpoint
/// dirties, and the time of a replay.
pub(super) const MOST_BYTES: usize = 1 << 20;
/// About what the journal adds to a row.
const FRAME_BYTES: usize = 4;

/// The rows of one table, in a persistent map. A key without a value is a tombstone.
type Rows = RedBlackTreeMapSync<Box<[u8]>, Option<Box<[u8]>>>;

/// The rows that recent commits have set or removed, sorted by table and key.
///
/// A clone is cheap and does not see later changes, so each reader keeps its own instant.
#[derive(Clone, Default)]
pub(crate) struct Memtable {
    tables: Arc<[Rows; CatalogTable::ALL.len()]>,
    /// The size of all that was set, including rows that have been replaced since.
    bytes: usize,
}

impl Memtable {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, table: CatalogTable, key: &[u8], value: Option<&[u8]>) {
        self.bytes += FRAME_BYTES + key.len() + value.map_or(0, <[u8]>::len);
        Arc::make_mut(&mut self.tables)[table as usize]
            .insert_mut(key.into(), value.map(Into::into));
    }

    /// `Some(None)` for a tombstone, and `None` if only the layers beneath can tell.
    pub fn get(&self, table: CatalogTable, key: &[u8]) -> Option<Option<&[u8]>> {
        self.tables[table as usize].get(key).map(Option::as_deref)
    }

    /// The rows and tombstones of one table, in the order of their keys.
    pub fn rows(&self, table: CatalogTable) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.tables[table as usize].iter().map(|(key, value)| (&**key, value.as_deref()))
    }

    /// Visits these rows merged with those that `beneath` visits. False if the visitor ended the scan.
    pub fn scan_over(
        &self,
        table: CatalogTable,
        keys: &Keys,
        visit: GoOn,
        beneath: impl FnOnce(GoOn) -> Result<bool>,
    ) -> Result<bool> {
        let rows = self.tables[table as usize].range::<[u8], _>(bounds(keys));
        let rows = rows.map(|(key, value)| (&**key, value.as_deref()));
        let mut own = in_order(rows, keys).peekable();
        if own.peek().is_none() {
            return beneath(visit);
        }
        let later = if keys.is_reversed { Ordering::Less } else { Ordering::Greater };
        let mut visit_up_to = |older: Option<(&[u8], &[u8])>| {
            let place = |key: &[u8]| older.map(|(older, _)| key.cmp(older));
            while let Some((key, value)) = own.next_if(|(key, _)| place(key) != Some(later)) {
                let goes_on = value.map_or(Ok(true), |value| visit(key, value))?;
                if !goes_on || place(key) == Some(Ordering::Equal) {
                    return Ok(goes_on);
                }
            }
            older.map_or(Ok(true), |(key, value)| visit(key, value))
        };
        Ok(beneath(&mut |key, value| visit_up_to(Some((key, value))))? && visit_up_to(None)?)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn each_clone_keeps_its_instant() {
        let (mut memtable, mut instants) = (Memtable::default(), Vec::new());
        for value in [Some(&b"first"[..]), None, Some(b"second")] {
            memtable.set(CatalogTable::Past, b"key", value);
            instants.push((memtable.clone(), value));
        }
        for (instant, value) in instants {
            assert_eq!(instant.get(CatalogTable::Past, b"key"), Some(value));
            assert_eq!(instant.get(CatalogTable::Held, b"key"), None);
        }
    }

    #[test]
    fn layers_read_like_one_table() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let key = |rng: &mut fastrand::Rng| vec![rng.u8(..6); rng.usize(..3)];
            let (mut layers, mut model) = (<[Memtable; 3]>::default(), BTreeMap::new());
            for layer in &mut layers {
                for _ in 0..rng.usize(..10) {
                    let (key, value) = (key(&mut rng), rng.bool().then(|| vec![rng.u8(..)]));
                    layer.set(CatalogTable::Past, &key, value.as_deref());
                    layer.set(CatalogTable::Held, &key, Some(b"of another table"));
                    layer.set(CatalogTable::Entries, &key, Some(b"of another table"));
                    model.insert(key, value);
                }
            }
            let (start, end) = (key(&mut rng), rng.bool().then(|| key(&mut rng)));
            let (keys, limit) = (Keys { start, end, is_reversed: rng.bool() }, rng.usize(1..12));
            if keys.is_empty() {
                continue;
            }
            let present = model.range::<[u8], _>(bounds(&keys));
            let present = present.filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
            let expected: Vec<_> = in_order(present, &keys).take(limit).collect();

            let mut found = Vec::new();
            let mut visit = |key: &[u8], value: &[u8]| {
                found.push((key.to_vec(), value.to_vec()));
                Ok(found.len() < limit)
            };
            let [oldest, older, newest] = &layers;
            let bottom =
                |visit: GoOn| oldest.scan_over(CatalogTable::Past, &keys, visit, |_| Ok(true));
            let middle = |visit: GoOn| older.scan_over(CatalogTable::Past, &keys, visit, bottom);
            let is_whole = newest.scan_over(CatalogTable::Past, &keys, &mut visit, middle).unwrap();
            assert_eq!((is_whole, found), (expected.len() < limit, expected), "seed {seed}");
        }
    }
}
