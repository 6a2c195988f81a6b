//! The rows of which a store has one each.

use bytes::Bytes;

use super::{Record, Stamp};
use crate::catalog::codec::fields;

/// The version of the rows' layout, as [`Identity`] records it.
pub(crate) const FORMAT: u64 = 1;

/// A record of which the `Meta` table holds exactly one, under a fixed key.
pub(crate) trait Single: Record {
    const KEY: &'static [u8];
}

macro_rules! singles {
    ($($record:ty => $key:literal),+) => {$(
        impl Single for $record {
            const KEY: &'static [u8] = $key;
        }
    )+};
}

singles!(Identity => b"identity", Totals => b"totals", Horizons => b"horizons", Policy => b"policy", Stamp => b"stamp");
singles!(Indexing => b"indexing", LastBackup => b"backup", LastPurge => b"purge", LastRepair => b"repair");

/// A random number that each repair of damage replaces.
pub(crate) struct LastRepair {
    pub mark: u64,
}
fields!(LastRepair { mark });

/// A random number that each purge replaces.
pub(crate) struct LastPurge {
    pub mark: u64,
}
fields!(LastPurge { mark });

/// How far the entries that an earlier release stored have been given a [`Place`].
pub(crate) struct Indexing {
    /// The key of the next one; none when all have.
    pub next: Option<Bytes>,
}
fields!(Indexing { next });

/// The last commit that a backup of this store holds, and when that backup was made.
pub(crate) struct LastBackup {
    pub taken: Stamp,
}
fields!(LastBackup { taken });

/// The store's format and random id, and for a backup, its origin.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub format: u64,
    pub id: [u8; 16],
    /// For a backup: the id of its source, and the last commit copied.
    pub source: Option<[u8; 16]>,
    pub copied_until: u64,
}
fields!(Identity { format, id, source, copied_until });

impl Identity {
    pub fn new() -> Self {
        Self { format: FORMAT, id: fastrand::u128(..).to_le_bytes(), source: None, copied_until: 0 }
    }
}

/// Sums over the whole store. Like a [`Tally`], it changes by wrapping addition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub chunks: u64,
    pub chunk_bytes: u64,
    pub past_rows: u64,
    pub history_bytes: u64,
    /// The part of `history_bytes` that only snapshots hold.
    pub held_bytes: u64,
    /// The highest container ever referred to; not a sum.
    pub last_container: u64,
}
fields!(Totals { chunks, chunk_bytes, past_rows, history_bytes, held_bytes, last_container });

impl Totals {
    pub fn plus(self, other: Self) -> Self {
        Self {
            chunks: self.chunks.wrapping_add(other.chunks),
            chunk_bytes: self.chunk_bytes.wrapping_add(other.chunk_bytes),
            past_rows: self.past_rows.wrapping_add(other.past_rows),
            history_bytes: self.history_bytes.wrapping_add(other.history_bytes),
            held_bytes: self.held_bytes.wrapping_add(other.held_bytes),
            last_container: self.last_container.max(other.last_container),
        }
    }
}

/// The oldest commits that history and the change feed still reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Horizons {
    /// The earliest commit whose state is still whole.
    pub history: Stamp,
    /// The earliest commit from which the change feed can continue.
    pub feed: u64,
    /// The last commit to which the limit on versions has been applied.
    pub counted: u64,
}
fields!(Horizons { history, feed, counted });

/// The retention rules, stored so that a command run without the configuration obeys them too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Policy {
    pub seconds: Option<u64>,
    pub versions: Option<u64>,
    pub bytes: Option<u64>,
    pub snapshot_seconds: Option<u64>,
    pub snapshots_kept: u64,
}
fields!(Policy { seconds, versions, bytes, snapshot_seconds, snapshots_kept });

impl Policy {
    /// The rules of a new store.
    pub const DEFAULT: Self = Self {
        seconds: Some(30 * 24 * 3600),
        versions: None,
        bytes: None,
        snapshot_seconds: None,
        snapshots_kept: 30,
    };

    pub fn keeps_history(&self) -> bool {
        self.seconds != Some(0) && self.bytes != Some(0)
    }
}
