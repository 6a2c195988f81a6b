//! Rows in memory that the catalog's file lacks, and how they lie over it.

use std::cmp::Ordering;

use rpds::RedBlackTreeMapSync;
use vfs_core::Result;

use super::tables::{GoOn, bounds, in_order};
use crate::catalog::{Keys, Table};

/// Bounds their memory, the pages that they dirty in the file, and the time of a replay.
pub(super) const MOST_BYTES: usize = 1 << 20;
/// About what the journal adds to a row.
const FRAME_BYTES: usize = 4;

/// A key without a value has been removed.
type Rows = RedBlackTreeMapSync<Box<[u8]>, Option<Box<[u8]>>>;

/// A clone is cheap, and does not see later changes.
#[derive(Clone, Default)]
pub(super) struct Recent {
    tables: [Rows; Table::ALL.len()],
    /// Of all that was set, also if it has been replaced since.
    bytes: usize,
}

impl Recent {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        self.bytes += FRAME_BYTES + key.len() + value.map_or(0, <[u8]>::len);
        self.tables[table as usize].insert_mut(key.into(), value.map(Into::into));
    }

    /// None if only what lies beneath can tell.
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Option<&[u8]>> {
        self.tables[table as usize].get(key).map(Option::as_deref)
    }

    pub fn rows(&self, table: Table) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.tables[table as usize].iter().map(|(key, value)| (&**key, value.as_deref()))
    }

    /// Visits these rows and those that `beneath` visits, in order. False if the visitor ended it.
    pub fn scan_over(
        &self,
        table: Table,
        keys: &Keys,
        visit: GoOn,
        beneath: impl FnOnce(GoOn) -> Result<bool>,
    ) -> Result<bool> {
        let rows = self.tables[table as usize].range::<[u8], _>(bounds(keys));
        let mut own = in_order(rows, keys).peekable();
        if own.peek().is_none() {
            return beneath(visit);
        }
        let later = if keys.is_reversed { Ordering::Less } else { Ordering::Greater };
        let mut visit_up_to = |older: Option<(&[u8], &[u8])>| {
            let place = |key: &[u8]| older.map(|(older, _)| key.cmp(older));
            while let Some((key, value)) = own.next_if(|(key, _)| place(key) != Some(later)) {
                let goes_on = value.as_ref().map_or(Ok(true), |value| visit(key, value))?;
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
    fn layers_read_like_one_table() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let key = |rng: &mut fastrand::Rng| vec![rng.u8(..6); rng.usize(..3)];
            let (mut layers, mut model) = (<[Recent; 3]>::default(), BTreeMap::new());
            for layer in &mut layers {
                for _ in 0..rng.usize(..10) {
                    let (key, value) = (key(&mut rng), rng.bool().then(|| vec![rng.u8(..)]));
                    layer.set(Table::Past, &key, value.as_deref());
                    layer.set(Table::Held, &key, Some(b"of another table"));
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
            let bottom = |visit: GoOn| oldest.scan_over(Table::Past, &keys, visit, |_| Ok(true));
            let middle = |visit: GoOn| older.scan_over(Table::Past, &keys, visit, bottom);
            let is_whole = newest.scan_over(Table::Past, &keys, &mut visit, middle).unwrap();
            assert_eq!((is_whole, found), (expected.len() < limit, expected), "seed {seed}");
        }
    }
}
