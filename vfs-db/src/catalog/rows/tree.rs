//! The rows of the tree: entries, folders, and the index of their places.

use std::time::SystemTime;

use vfs_core::{ETag, Entry, Kind, VfsPath, fold_name};

use super::{Content, EventKey, Hash, Sweep};
use crate::catalog::codec::{Field, fields, take_counted};

/// The root's folder id. Its own row is filed under the parent 0 and the empty name.
pub(crate) const ROOT: u64 = 1;
/// The parent id of staged uploads. It has no folder row, and no row points to it.
pub(crate) const STAGES: u64 = 2;

/// A member of a folder, under [`Row::key`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    /// The commit that made this row.
    pub born: u64,
    /// It stays with the entry for life. For a directory, the key of its [`Folder`] and the parent id of its members.
    pub id: u64,
    pub kind: Kind,
    pub name: String,
    pub size: u64,
    pub created: SystemTime,
    pub modified: SystemTime,
    pub accessed: SystemTime,
    /// When the content was stored, whatever time the client gave it.
    pub stored: SystemTime,
    pub mode: u32,
    pub owner: u32,
    pub group: u32,
    pub content: Option<Content>,
    pub properties: Option<Hash>,
    pub author: Option<String>,
    pub target: Option<String>,
}
fields!(Row {
    born,
    id,
    kind,
    name,
    size,
    created,
    modified,
    accessed,
    stored,
    mode,
    owner,
    group,
    content,
    properties,
    author,
    target
});

impl Row {
    /// Reads these two from a row's encoded `fields`, without decoding the rest.
    pub fn kind_and_name(mut fields: &[u8]) -> Option<(Kind, &[u8])> {
        let (_born, _id) = (u64::take(&mut fields)?, u64::take(&mut fields)?);
        Some((Kind::take(&mut fields)?, take_counted(&mut fields)?))
    }

    pub fn new(kind: Kind, id: u64, now: SystemTime) -> Self {
        Self {
            born: 0,
            id,
            kind,
            name: String::new(),
            size: 0,
            created: now,
            modified: now,
            accessed: now,
            stored: now,
            mode: Entry::new("", kind).mode,
            owner: 0,
            group: 0,
            content: None,
            properties: None,
            author: None,
            target: None,
        }
    }

    pub fn key(parent: u64, name: &str) -> Vec<u8> {
        [&parent.to_be_bytes(), fold_name(name).as_bytes()].concat()
    }

    /// The folded name in a [key](Self::key).
    pub fn name_in(key: &[u8]) -> &[u8] {
        key.get(size_of::<u64>()..).unwrap_or_default()
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// The chunks that this row counts as a reference to.
    pub fn references(&self) -> impl Iterator<Item = Hash> + use<> {
        self.content.map(|content| content.hash).into_iter().chain(self.properties)
    }

    pub fn etag(&self) -> ETag {
        match (self.kind, self.content) {
            (Kind::File, None) => ETag(0),
            (_, Some(content)) => {
                ETag(u128::from_be_bytes(std::array::from_fn(|i| content.hash[i])))
            }
            _ => ETag(u128::from(self.id) << 64 | u128::from(self.born)),
        }
    }

    /// The entry, without properties.
    pub fn into_entry(self) -> Entry {
        let etag = self.etag();
        let mut entry = Entry::new(self.name, self.kind);
        (entry.id, entry.size, entry.etag) = (self.id, self.size, etag);
        (entry.created, entry.modified, entry.accessed) =
            (self.created, self.modified, self.accessed);
        (entry.mode, entry.owner, entry.group) = (self.mode, self.owner, self.group);
        entry.has_unique_etag = true;
        (entry.author, entry.target) = (self.author, self.target);
        entry
    }
}

/// Where the entry with some id is filed, or was last, under [`Place::key`].
#[derive(Clone, Debug)]
pub(crate) struct Place {
    /// When the id began. A restored backup gives out ids again, but not with the same times.
    pub born: SystemTime,
    pub parent: u64,
    pub name: String,
    /// If it has ever been moved, its path at the last move or at its end.
    pub moved_to: Option<VfsPath>,
    /// The path among the server's mounts to which it was moved out of the store.
    pub left_for: Option<VfsPath>,
    /// The commit that removed or replaced it.
    pub ended: Option<u64>,
    /// For a temporary file, the id of the file that it was saved as.
    pub became: Option<u64>,
    /// Its last row has expired, and it stays only for a snapshot.
    pub is_kept: bool,
    /// The event that last brought it to another name.
    pub arrival: Option<EventKey>,
    /// For a deleted folder, the deletions that emptied it.
    pub sweep: Option<Sweep>,
    /// For a deleted folder: a file in it has passed its identity on, so it can only be copied.
    pub has_heirs: bool,
}
fields!(Place { born, parent, name, moved_to, left_for, ended, became, is_kept; arrival, sweep, has_heirs });

impl Place {
    /// Sorts after the table's other keys. Sharing their table needs no new format.
    pub const PREFIX: &[u8] = b"~";

    pub fn key(id: u64) -> Vec<u8> {
        [Self::PREFIX, &id.to_be_bytes()].concat()
    }

    pub fn new(parent: u64, row: &Row) -> Self {
        let (moved_to, left_for, ended, became, is_kept) = Default::default();
        let (arrival, sweep, has_heirs) = Default::default();
        let (born, name) = (row.stored, row.name.clone());
        Self {
            born,
            parent,
            name,
            moved_to,
            left_for,
            ended,
            became,
            is_kept,
            arrival,
            sweep,
            has_heirs,
        }
    }

    /// Whether it tells where this live row is.
    pub fn is_of(&self, parent: u64, row: &Row) -> bool {
        self.ended.is_none() && self.parent == parent && self.name == row.name
    }
}

/// The id of the entry that was last moved to some path on another mount, under [`Departure::key`].
#[derive(Clone)]
pub(crate) struct Departure {
    pub id: u64,
}
fields!(Departure { id });

impl Departure {
    pub fn key(outer: &VfsPath) -> Vec<u8> {
        [&b"}"[..], blake3::hash(outer.folded().as_str().as_bytes()).as_bytes()].concat()
    }
}

/// The bytes, files and folders beneath a folder. A change to it is a tally too, added with
/// wrapping so that it can be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub bytes: u64,
    pub files: u64,
    pub folders: u64,
}
fields!(Tally { bytes, files, folders });

impl Tally {
    pub fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_add(other.bytes),
            files: self.files.wrapping_add(other.files),
            folders: self.folders.wrapping_add(other.folders),
        }
    }

    pub fn negated(self) -> Self {
        Self {
            bytes: self.bytes.wrapping_neg(),
            files: self.files.wrapping_neg(),
            folders: self.folders.wrapping_neg(),
        }
    }

    /// What `row` adds to its ancestors, given what lies `beneath` it.
    pub fn of(row: &Row, beneath: Self) -> Self {
        beneath.plus(Self {
            bytes: row.size,
            files: (row.kind == Kind::File).into(),
            folders: row.is_dir().into(),
        })
    }
}

/// A directory's counts and times, under its id. They change without making history.
#[derive(Clone, Debug)]
pub(crate) struct Folder {
    /// The live and past rows that point to it.
    pub references: u64,
    pub beneath: Tally,
    pub modified: SystemTime,
    /// Differs after each commit that changes its list of members. With one writer, it is that commit.
    pub changed: u64,
    /// The wrapping sum of one random number for each change beneath it. Unlike a count, it does not
    /// repeat in a store that was put back to an earlier state.
    pub revision: u64,
}
fields!(Folder { references, beneath, modified, changed; revision });

/// What one commit changes in a [`Folder`].
#[derive(Default)]
pub(crate) struct FolderChange {
    pub is_new: bool,
    pub references: i64,
    pub beneath: Tally,
    pub revision: u64,
    pub modified: Option<SystemTime>,
    pub members_changed: bool,
}

/// A folder without references, under its id, whose members are yet to be released.
pub(crate) struct Doomed {
    pub since: u64,
}
fields!(Doomed { since });
