//! What each table of the catalog holds, and under which keys.

use std::time::SystemTime;

use bytes::Bytes;
use vfs_core::{ETag, Entry, Kind, VfsPath, fold_name};

use super::codec::{Field, fields, take_counted, variants};
use super::table::{CatalogTable, Keys};

/// A chunk's name: the BLAKE3 hash of its bytes.
pub(crate) type Hash = [u8; 32];

/// The root's folder id. Its own row is filed under the parent 0 and the empty name.
pub(crate) const ROOT: u64 = 1;
/// The parent id of staged uploads. It has no folder row, and no row points to it.
pub(crate) const STAGES: u64 = 2;
/// The version of the rows' layout, as [`Identity`] records it.
pub(crate) const FORMAT: u64 = 1;

/// A type of row, and the table that holds it.
pub(crate) trait Record: Field {
    const TABLE: CatalogTable;
}

macro_rules! stored_in {
    ($($record:ty => $table:ident),+ $(,)?) => {$(
        impl Record for $record {
            const TABLE: CatalogTable = CatalogTable::$table;
        }
    )+};
}

stored_in!(
    Row => Entries, Past => Past, Folder => Folders, Chunk => Chunks, Garbage => Garbage,
    Doomed => Doomed, Event => Events, Trashed => Trash, Held => Held, Snapshot => Snapshots,
    Identity => Meta, Totals => Meta, Horizons => Meta, Policy => Meta, Stamp => Meta,
    Place => Meta, Indexing => Meta,
);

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
singles!(Indexing => b"indexing");

/// A commit's place in the order of all commits, and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub sequence: u64,
    pub time: SystemTime,
}
fields!(Stamp { sequence, time });

/// The top of a tree of chunks: level 0 is the data itself, a higher level an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Content {
    pub hash: Hash,
    pub level: u32,
}
fields!(Content { hash, level });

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
        (entry.author, entry.target) = (self.author, self.target);
        entry
    }
}

/// The big-endian number with which a key begins.
pub(crate) fn leading_number(key: &[u8]) -> u64 {
    key.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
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
}
fields!(Place { born, parent, name, moved_to, left_for, ended, became, is_kept });

impl Place {
    /// Sorts after the table's other keys. Sharing their table needs no new format.
    pub const PREFIX: &[u8] = b"~";

    pub fn key(id: u64) -> Vec<u8> {
        [Self::PREFIX, &id.to_be_bytes()].concat()
    }

    pub fn new(parent: u64, row: &Row) -> Self {
        let (moved_to, left_for, ended, became, is_kept) = Default::default();
        let (born, name) = (row.stored, row.name.clone());
        Self { born, parent, name, moved_to, left_for, ended, became, is_kept }
    }

    /// Whether it tells where this live row is.
    pub fn is_of(&self, parent: u64, row: &Row) -> bool {
        self.ended.is_none() && self.parent == parent && self.name == row.name
    }
}

/// How far the entries that an earlier release stored have been given a [`Place`].
pub(crate) struct Indexing {
    /// The key of the next one; none when all have.
    pub next: Option<Bytes>,
}
fields!(Indexing { next });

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
}
fields!(Past { row, died, event, end_reason, path, cost, is_dropped });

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

    pub fn is_in_trash(&self) -> bool {
        self.end_reason == EndReason::Removed
            || (self.end_reason == EndReason::Replaced && self.row.is_dir())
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
    /// The last commit that changed its list of members.
    pub changed: u64,
}
fields!(Folder { references, beneath, modified, changed });

/// The place of a chunk in the chunk store: a record id, or a pack and an offset in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address {
    pub container: u64,
    pub offset: u32,
}
fields!(Address { container, offset });

/// What a chunk holds: a file's bytes, a list of other chunks, or an entry's properties.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChunkKind {
    Data,
    Index,
    Properties,
}
variants!(ChunkKind { Data = 1, Index = 2, Properties = 3 });

impl ChunkKind {
    /// Each kind has hashes of its own, so no uploaded file can pass for an index.
    pub fn hash(self, bytes: &[u8]) -> Hash {
        match self {
            Self::Data => blake3::hash(bytes),
            Self::Index => blake3::keyed_hash(b"ourdav 1 index of chunks........", bytes),
            Self::Properties => blake3::keyed_hash(b"ourdav 1 properties.............", bytes),
        }
        .into()
    }
}

/// A chunk's row, under its hash. The row of an index counts as one reference to each of its
/// children.
#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    pub references: u64,
    pub kind: ChunkKind,
    pub length: u32,
    /// None if the bytes are `inline`.
    pub address: Option<Address>,
    pub inline: Bytes,
}
fields!(Chunk { references, kind, length, address, inline });

impl Chunk {
    /// The row of a chunk whose bytes lie in the row itself. Nothing refers to it yet.
    pub fn inline(kind: ChunkKind, inline: Bytes) -> Self {
        Self { references: 0, kind, length: inline.len() as u32, address: None, inline }
    }
}

/// A chunk without references, under its hash.
#[derive(Clone)]
pub(crate) struct Garbage {
    pub since: u64,
}
fields!(Garbage { since });

/// A folder without references, under its id, whose members are yet to be released.
pub(crate) struct Doomed {
    pub since: u64,
}
fields!(Doomed { since });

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
}
fields!(Event { time, path, ended_in, folder_left, folder_came });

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
