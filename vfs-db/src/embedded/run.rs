//! Rows of all tables in one piece of memory, in order. They never change.

use std::cmp::Ordering;
use std::ops::Range;

use crate::catalog::{Keys, Table};

/// A key without a value has been removed.
pub(super) type Row<'a> = (&'a [u8], Option<&'a [u8]>);

pub(super) struct Run {
    bytes: Vec<u8>,
    /// By table, and then by key.
    places: Vec<Place>,
}

struct Place {
    table: u8,
    has_value: bool,
    /// The value follows it.
    key: Range<usize>,
    end: usize,
}

impl Run {
    pub fn with_room(rows: usize, bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), places: Vec::with_capacity(rows) }
    }

    /// The row must come after all that it has.
    pub fn push(&mut self, table: u8, (key, value): Row) {
        debug_assert!(self.places.last().is_none_or(|last| self.name(last) < (table, key)));
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
        let (key, end) = (start..start + key.len(), self.bytes.len());
        self.places.push(Place { table, has_value: value.is_some(), key, end });
    }

    pub fn row_count(&self) -> usize {
        self.places.len()
    }

    fn name(&self, place: &Place) -> (u8, &[u8]) {
        (place.table, &self.bytes[place.key.clone()])
    }

    fn row(&self, place: &Place) -> Row<'_> {
        (self.name(place).1, place.has_value.then(|| &self.bytes[place.key.end..place.end]))
    }

    /// None if it knows nothing of the key.
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Option<&[u8]>> {
        let at = self.places.binary_search_by(|place| self.name(place).cmp(&(table as u8, key)));
        at.ok().map(|at| self.row(&self.places[at]).1)
    }

    /// In rising order, whichever way `keys` are read.
    pub fn rows(&self, table: Table, keys: &Keys) -> impl DoubleEndedIterator<Item = Row<'_>> {
        let table = table as u8;
        let end = keys.end.as_deref().map_or((table + 1, &[][..]), |end| (table, end));
        let before = |places: &[Place], name| places.partition_point(|it| self.name(it) < name);
        let rest = &self.places[before(&self.places, (table, &keys.start[..]))..];
        rest[..before(rest, end)].iter().map(|place| self.row(place))
    }

    /// Its rows, and those of the `older` ones that it does not replace.
    pub fn over(&self, older: &Self) -> Self {
        let rows = self.row_count() + older.row_count();
        let mut both = Self::with_room(rows, self.bytes.len() + older.bytes.len());
        let mut beneath = older.places.iter().peekable();
        for place in &self.places {
            while let Some(old) = beneath.peek() {
                match older.name(old).cmp(&self.name(place)) {
                    Ordering::Less => both.push(old.table, older.row(old)),
                    Ordering::Equal => {}
                    Ordering::Greater => break,
                }
                beneath.next();
            }
            both.push(place.table, self.row(place));
        }
        beneath.for_each(|old| both.push(old.table, older.row(old)));
        both
    }
}
