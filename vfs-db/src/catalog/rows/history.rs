//! The rows of history: past entries, the events that ended them, the trash's index and snapshots.

use std::time::SystemTime;

use bytes::Bytes;
use vfs_core::history::Actor;
use vfs_core::{Kind, VfsPath};

use super::{Row, Stamp, leading_number};
use crate::catalog::codec::{fields, variants};
use crate::catalog::table::Keys;

/// Why a row stopped being the live one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EndReason {
    /// Only its metadata changed.
    Updated,
    /// Its content grew at the end.
    Extended,
    Replaced,
    Removed,
    Moved,
}
variants!(EndReason { Updated = 1, Extended = 2, Replaced = 3, Removed = 4, Moved = 5 });

/// A row that was live from `row.born` until just before `died`, under [`Past::key`].
#[derive(Clone, Debug)]
pub(crate) struct Past {
    pub row: Row,
    pub died: Stamp,
    /// With `died`, the key of the [`Event`] that ended it.
    pub event: u32,
    pub end_reason: EndReason,
    pub path: VfsPath,
    /// The bytes of files that only history holds on this row's account, before deduplication.
    pub cost: u64,
    /// Its content was dropped by a limit on history. The row stays to say that something was there.
    pub is_dropped: bool,
    /// Who ended it.
    pub actor: Option<Actor>,
    /// It has left the trash, but stays for a snapshot or for the history of other entries.
    pub is_hidden: bool,
}
fields!(Past { row, died, event, end_reason, path, cost, is_dropped; actor, is_hidden });

impl Past {
    pub fn key(row_key: &[u8], died: u64) -> Vec<u8> {
        [row_key, &[0], &died.to_be_bytes()].concat()
    }

    /// The past rows of one name, oldest first.
    pub fn keys_of(row_key: &[u8]) -> Keys {
        Keys::prefixed(&[row_key, &[0]].concat())
    }

    /// The inverse of [`Past::key`].
    pub fn row_key(key: &[u8]) -> &[u8] {
        &key[..key.len().saturating_sub(9)]
    }

    pub fn was_live_at(&self, sequence: u64) -> bool {
        (self.row.born..self.died.sequence).contains(&sequence)
    }

    /// Whether its entry went with it, and not just one content or name of that entry.
    pub fn is_deleted(&self) -> bool {
        self.end_reason == EndReason::Removed
            || (self.end_reason == EndReason::Replaced && self.row.is_dir())
    }

    pub fn is_in_trash(&self) -> bool {
        self.is_deleted() && !self.is_hidden
    }

    pub fn event_key(&self) -> EventKey {
        EventKey { sequence: self.died.sequence, index: self.event }
    }

    pub fn trash_key(&self) -> Vec<u8> {
        [
            Trashed::prefix(self.path.folded().as_str()),
            &[0],
            &Event::key(self.died.sequence, self.event),
        ]
        .concat()
    }
}

/// The deletions by which a folder was emptied just before it was deleted itself, as `rm -r` does.
/// They are part of that folder's item in the trash.
#[derive(Clone, Debug)]
pub(crate) struct Sweep {
    /// The first of them, also counting those in subfolders.
    pub since: Stamp,
    pub actor: Option<Actor>,
    /// The sizes of the files that they removed.
    pub bytes: u64,
}
fields!(Sweep { since, actor, bytes });

impl Sweep {
    /// Whether a past member of the folder went with it.
    pub fn took(&self, past: &Past) -> bool {
        past.end_reason == EndReason::Removed
            && !past.is_hidden
            && past.died.sequence >= self.since.sequence
            && past.actor == self.actor
    }
}

/// The key of an [`Event`]. Keys sort in the order in which their events happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EventKey {
    pub sequence: u64,
    pub index: u32,
}
fields!(EventKey { sequence, index });

impl EventKey {
    /// The event's key at the end of another key.
    pub fn at_end_of(key: &[u8]) -> Option<Self> {
        let (rest, index) = key.split_last_chunk()?;
        Some(Self {
            sequence: leading_number(rest.last_chunk::<8>()?),
            index: u32::from_be_bytes(*index),
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        Event::key(self.sequence, self.index)
    }
}

/// What an event did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Created,
    Changed,
    Updated,
    Deleted,
    /// The entry was moved away. The next event is its arrival.
    Left,
    Copied,
    Restored,
    /// It completes the change of an earlier commit.
    Continued,
}
variants!(Cause {
    Created = 1, Changed = 2, Updated = 3, Deleted = 4, Left = 5, Copied = 6, Restored = 7,
    Continued = 8,
});

impl Cause {
    /// The cause of an event that ended a row for this reason, or that ended none.
    pub fn of(end_reason: Option<EndReason>) -> Self {
        match end_reason {
            None => Self::Created,
            Some(EndReason::Updated) => Self::Updated,
            Some(EndReason::Extended | EndReason::Replaced) => Self::Changed,
            Some(EndReason::Removed) => Self::Deleted,
            Some(EndReason::Moved) => Self::Left,
        }
    }
}

/// What was done to which entry, and by whom.
#[derive(Clone, Debug)]
pub(crate) struct Deed {
    pub cause: Cause,
    pub actor: Option<Actor>,
    /// The id of the folder that holds the event's path.
    pub parent: u64,
    pub id: u64,
    pub kind: Kind,
}
fields!(Deed { cause, actor, parent, id, kind });

/// One link in the chain of the names that an entry has had.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    /// The event that took it from its previous name.
    pub left: EventKey,
    /// The event that had brought it to that name, unless it was made there.
    pub earlier: Option<EventKey>,
}
fields!(Arrival { left, earlier });

/// The link from a file that a restore has brought back as a copy to the file that it was copied from,
/// whose versions it shares. It lies under [`Descent::key`], for as long as the copy has a place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Descent {
    /// The id of the original.
    pub original: u64,
    /// The last commit of the state that was restored.
    pub state: u64,
    /// The commit that made the copy. The original's rows that end later are not shared.
    pub until: u64,
}
fields!(Descent { original, state, until });

impl Descent {
    const PREFIX: &[u8] = b"|";

    pub fn key(copy: u64) -> Vec<u8> {
        [Self::PREFIX, &copy.to_be_bytes()].concat()
    }

    /// All of them, the oldest copy first.
    pub fn keys() -> Keys {
        Keys::prefixed(Self::PREFIX)
    }

    /// Whether a row of the original is shared, given why and when it ended. Of those that began after
    /// the restored state, only overwritten contents are: the last content goes with the original.
    pub fn shares(&self, row: &Row, reason: EndReason, died: u64) -> bool {
        let is_overwritten = matches!(reason, EndReason::Replaced | EndReason::Extended);
        died <= self.until && (row.born <= self.state || is_overwritten)
    }

    /// The inverse of [`Descent::key`].
    pub fn copy_in(key: &[u8]) -> u64 {
        leading_number(&key[Self::PREFIX.len()..])
    }
}

/// One changed path, under [`Event::key`].
#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub time: SystemTime,
    /// None once purged.
    pub path: Option<VfsPath>,
    /// The parent id of the row that this ended, if any.
    pub ended_in: Option<u64>,
    /// A directory left this path.
    pub folder_left: bool,
    /// A directory came to this path.
    pub folder_came: bool,
    /// None if an earlier release wrote the event.
    pub deed: Option<Deed>,
    /// Set if the entry came here from another name, or out of the trash.
    pub arrival: Option<Arrival>,
}
fields!(Event { time, path, ended_in, folder_left, folder_came; deed, arrival });

impl Event {
    pub fn key(sequence: u64, index: u32) -> Vec<u8> {
        [&sequence.to_be_bytes()[..], &index.to_be_bytes()].concat()
    }

    /// The events of later commits.
    pub fn keys_after(sequence: u64) -> Keys {
        Keys::from(&sequence.saturating_add(1).to_be_bytes())
    }

    pub fn stamp(&self, sequence: u64) -> Stamp {
        Stamp { sequence, time: self.time }
    }

    pub fn past_key(&self, sequence: u64) -> Option<Vec<u8>> {
        Some(Past::key(&Row::key(self.ended_in?, self.path.as_ref()?.name()), sequence))
    }
}

/// An entry of the trash's index, which finds a [`Past`] row by its path. It lies under
/// [`Past::trash_key`].
pub(crate) struct Trashed {
    pub past_key: Bytes,
}
fields!(Trashed { past_key });

impl Trashed {
    /// As much of a path as fits in a PostgreSQL index entry.
    pub fn prefix(folded: &str) -> &[u8] {
        &folded.as_bytes()[..folded.len().min(2000)]
    }
}

/// An expired [`Past`] row that a snapshot still needs, under that row's key.
pub(crate) struct Held {
    pub born: u64,
    pub died: u64,
}
fields!(Held { born, died });

/// A named commit whose state is kept, under its folded name.
#[derive(Clone, Debug)]
pub(crate) struct Snapshot {
    pub name: String,
    pub taken: Stamp,
    pub is_scheduled: bool,
}
fields!(Snapshot { name, taken, is_scheduled });
