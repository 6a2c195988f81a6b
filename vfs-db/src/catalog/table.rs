//! The catalog's tables, and ranges of their keys.

/// One of the catalog's tables. PostgreSQL stores the discriminants, so a new table goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum CatalogTable {
    Meta,
    Entries,
    Past,
    Folders,
    Chunks,
    Garbage,
    Doomed,
    Events,
    Trash,
    Held,
    Snapshots,
    /// Rows that failed their checksum, put aside by a repair.
    Quarantine,
}

impl CatalogTable {
    /// In the order of their discriminants, each with its stored name.
    pub const ALL: [(Self, &'static str); 12] = [
        (Self::Meta, "meta"),
        (Self::Entries, "entries"),
        (Self::Past, "past"),
        (Self::Folders, "folders"),
        (Self::Chunks, "chunks"),
        (Self::Garbage, "garbage"),
        (Self::Doomed, "doomed"),
        (Self::Events, "events"),
        (Self::Trash, "trash"),
        (Self::Held, "held"),
        (Self::Snapshots, "snapshots"),
        (Self::Quarantine, "quarantine"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// A range of keys, from `start` up to but not including `end`, and the direction in which it is
/// read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub is_reversed: bool,
}

impl Keys {
    pub fn all() -> Self {
        Self::default()
    }

    pub fn from(start: &[u8]) -> Self {
        Self { start: start.to_vec(), ..Self::default() }
    }

    pub fn prefixed(prefix: &[u8]) -> Self {
        let last_to_raise = prefix.iter().rposition(|&byte| byte < 0xFF);
        let end = last_to_raise.map(|at| [&prefix[..at], &[prefix[at] + 1]].concat());
        Self { end, ..Self::from(prefix) }
    }

    pub fn reversed(self) -> Self {
        Self { is_reversed: true, ..self }
    }

    /// Narrows the range to the keys that come after `key` in the order of reading.
    pub fn pass(&mut self, key: &[u8]) {
        match self.is_reversed {
            true => self.end = Some(key.to_vec()),
            false => self.start = [key, &[0]].concat(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }
}
