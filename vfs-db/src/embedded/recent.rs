//! Rows in memory that the catalog's file lacks, and how they lie over it.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use vfs_core::Result;

use super::bloom::Bloom;
use super::run::{Row, Run};
use super::tables::{GoOn, bounds, in_order};
use crate::catalog::{Keys, Table};

/// Bounds their memory, the pages that they dirty in the file, and the time of a replay.
pub(super) const MOST_BYTES: usize = 1 << 20;
/// About what the journal adds to a row.
const FRAME_BYTES: usize = 4;
const FILTER_WORDS: usize = 2048;

/// A key without a value has been removed.
type OpenRows = BTreeMap<Box<[u8]>, Option<Box<[u8]>>>;

/// Once it is sealed, a clone is cheap. A clone does not see later changes.
#[derive(Clone, Default)]
pub(super) struct Recent {
    /// Those of the transaction under way.
    open: [OpenRows; Table::ALL.len()],
    /// Oldest first. Each has less than half the rows of the one before, so they are few.
    runs: Vec<Arc<Run>>,
    /// Most keys that are asked for are in no run. Clones can share it, since a key that another
    /// has added only costs a search.
    filter: Option<Arc<Bloom<FILTER_WORDS>>>,
    /// Of all that was set, also if it has been replaced since.
    bytes: usize,
}

impl Recent {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        self.bytes += FRAME_BYTES + key.len() + value.map_or(0, <[u8]>::len);
        self.filter.get_or_insert_default().add(key);
        self.open[table as usize].insert(key.into(), value.map(Into::into));
    }

    /// Ends a transaction.
    pub fn sealed(mut self) -> Self {
        let mut run = self.open_run();
        if run.row_count() > 0 {
            while let Some(older) = self.runs.pop_if(|it| it.row_count() <= 2 * run.row_count()) {
                run = run.over(&older);
            }
            self.runs.push(run.into());
        }
        Self { open: Default::default(), ..self }
    }

    fn open_run(&self) -> Run {
        let rows = (0..).zip(&self.open).flat_map(|(table, rows)| {
            rows.iter().map(move |(key, value)| (table, (&**key, value.as_deref())))
        });
        let bytes = rows.clone().map(|(_, (key, value))| key.len() + value.map_or(0, <[u8]>::len));
        let mut run = Run::with_room(self.open.iter().map(BTreeMap::len).sum(), bytes.sum());
        rows.for_each(|(table, row)| run.push(table, row));
        run
    }

    /// The latest row of each key.
    pub fn merged(&self) -> Run {
        self.runs.iter().rfold(self.open_run(), |newer, older| newer.over(older))
    }

    /// None if only what lies beneath can tell.
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Option<&[u8]>> {
        self.filter.as_ref().filter(|filter| filter.may_have(key))?;
        let open = self.open[table as usize].get(key).map(Option::as_deref);
        open.or_else(|| self.runs.iter().rev().find_map(|run| run.get(table, key)))
    }

    /// Visits these rows and those that `beneath` visits, in order. False if the visitor ended it.
    pub fn scan_over(
        &self,
        table: Table,
        keys: &Keys,
        visit: GoOn,
        beneath: impl FnOnce(GoOn) -> Result<bool>,
    ) -> Result<bool> {
        let open = self.open[table as usize].range::<[u8], _>(bounds(keys));
        let open = open.map(|(key, value)| (&**key, value.as_deref()));
        scan_layer(open, keys, visit, |visit| scan_runs(&self.runs, table, keys, visit, beneath))
    }
}

fn scan_runs(
    runs: &[Arc<Run>],
    table: Table,
    keys: &Keys,
    visit: GoOn,
    beneath: impl FnOnce(GoOn) -> Result<bool>,
) -> Result<bool> {
    let Some((newest, older)) = runs.split_last() else { return beneath(visit) };
    let rows = newest.rows(table, keys);
    scan_layer(rows, keys, visit, |visit| scan_runs(older, table, keys, visit, beneath))
}

fn scan_layer<'a>(
    rows: impl DoubleEndedIterator<Item = Row<'a>>,
    keys: &Keys,
    visit: GoOn,
    beneath: impl FnOnce(GoOn) -> Result<bool>,
) -> Result<bool> {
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

#[cfg(test)]
mod tests {
    use super::*;

    const TABLES: [Table; 3] = [Table::Meta, Table::Entries, Table::Quarantine];

    type Model = BTreeMap<(u8, Vec<u8>), Option<Vec<u8>>>;

    fn assert_alike(recent: &Recent, model: &Model, keys: &[Vec<u8>]) {
        let merged = recent.merged();
        for table in TABLES {
            let expected = model.iter().filter(|((of, _), _)| *of == table as u8);
            let expected = expected.map(|((_, key), value)| (&key[..], value.as_deref()));
            assert!(merged.rows(table, &Keys::all()).eq(expected));
            for key in keys {
                let expected = model.get(&(table as u8, key.clone())).map(Option::as_deref);
                assert_eq!(recent.get(table, key), expected);
            }
        }
    }

    #[test]
    fn each_clone_keeps_its_instant_and_the_runs_stay_few() {
        let mut rng = fastrand::Rng::with_seed(1);
        let keys: Vec<_> = (0..200).map(|n: u8| vec![n / 4; usize::from(n % 4)]).collect();
        let (mut recent, mut model, mut earlier) = (Recent::default(), Model::new(), Vec::new());
        for _ in 0..200 {
            let (mut next, mut next_model) = (recent.clone(), model.clone());
            for _ in 0..rng.choice([0, 1, 1, 2, 5, 40]).unwrap() {
                let (table, key) = (rng.choice(TABLES).unwrap(), rng.choice(&keys).unwrap());
                let value = rng.bool().then(|| vec![rng.u8(..); rng.usize(..3)]);
                next.set(table, key, value.as_deref());
                next_model.insert((table as u8, key.clone()), value);
            }
            assert_alike(&next, &next_model, &keys);
            // The others are given up.
            if rng.u8(..5) > 0 {
                (recent, model) = (next.sealed(), next_model);
                assert!(recent.runs.len() <= (model.len() + 1).ilog2() as usize);
                earlier.push((recent.clone(), model.clone()));
            }
        }
        earlier.iter().for_each(|(recent, model)| assert_alike(recent, model, &keys));
    }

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
                    layer.set(Table::Entries, &key, Some(b"of another table"));
                    model.insert(key, value);
                    if rng.bool() {
                        *layer = layer.clone().sealed();
                    }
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
