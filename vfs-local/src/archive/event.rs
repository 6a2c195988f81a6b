//! The record of one change, as a line of the journal has it.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use vfs_core::history::Actor;
use vfs_core::{Kind, VfsPath};

/// The kind of an [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum What {
    /// A file got its content, or a folder or link was made.
    Written,
    Copied,
    Moved,
    Deleted,
    /// What an earlier event kept was renamed back out of the archive.
    Returned,
    /// Only metadata changed.
    Updated,
    /// A file was extended in place, so its earlier content is its beginning.
    Appended,
    /// The file took the identity of the one that had its name just before.
    Inherited,
    /// The file is a restore's copy of one that had ended, and takes over its versions.
    Revived,
    /// A restore to an earlier time began. Its steps follow as parts.
    Restored,
}

/// One change. In memory its paths start at the served folder, and on disk at the archive's folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    /// It must stay the first field, where a reader finds it without parsing the rest.
    #[serde(rename = "n")]
    pub number: u64,
    #[serde(with = "time")]
    pub time: SystemTime,
    pub what: What,
    pub kind: Kind,
    pub path: VfsPath,
    /// The source of a move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<VfsPath>,
    /// The number of the event whose kept entry has returned.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub item: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_guest: bool,
    /// It is a step of a larger operation, which an earlier event stands for.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_part: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub old: Option<Old>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before: Option<Metadata>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept: Option<Kept>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub went: Option<Departure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Ending>,
    /// Where its line begins, until the journal is rewritten.
    #[serde(skip)]
    pub offset: u64,
    /// Whether what it kept is still in the archive.
    #[serde(skip)]
    pub is_held: bool,
}

/// The entry that a change has replaced or deleted.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Old {
    pub kind: Kind,
    /// The bytes of its files.
    pub size: u64,
    /// A file's modification time, or the latest change time in a tree. Either tells a later write.
    #[serde(with = "time")]
    pub seal: SystemTime,
    /// The new content is a version of the same file.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_same_file: bool,
    /// It is a folder without members.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_empty: bool,
}

/// What an entry was like before an update or an append.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Metadata {
    pub size: u64,
    pub mode: u32,
    #[serde(with = "time")]
    pub modified: SystemTime,
    /// Its properties changed. The earlier ones are what the event kept, or else there were none.
    #[serde(default, skip_serializing_if = "is_false")]
    pub had_other_properties: bool,
}

/// What an event has put in the archive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Kept {
    /// Its path in the archive: the folder of a day, and a name.
    pub path: VfsPath,
    /// The bytes that it takes on the disk.
    pub cost: u64,
    /// When it, or the oldest thing in it, came to be.
    #[serde(with = "time")]
    pub since: SystemTime,
}

/// Where an entry went that was moved by copying and deleting.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Departure {
    pub path: VfsPath,
    /// The path is among the server's mounts, and not in the served folder.
    pub has_left_mount: bool,
}

/// A file that has ended, named by how it did.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Ending {
    /// The number of the event that ended it or a folder above it.
    pub event: u64,
    /// Its path from the entry that this event ended.
    pub path: VfsPath,
}

/// A mark on each line, by which a reader passes over events without parsing them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    /// A folder was moved, deleted, replaced or returned.
    Folder = b'F' as isize,
    /// Anything else went to the trash.
    Trash = b'T' as isize,
    Other = b'.' as isize,
}

impl Event {
    /// An event by nobody known, which gets its number and time when it is appended.
    pub fn new(what: What, kind: Kind, path: VfsPath) -> Self {
        Self {
            number: 0,
            time: SystemTime::UNIX_EPOCH,
            what,
            kind,
            path,
            from: None,
            item: None,
            user: None,
            is_guest: false,
            is_part: false,
            old: None,
            before: None,
            kept: None,
            went: None,
            original: None,
            offset: 0,
            is_held: false,
        }
    }

    pub fn actor(&self) -> Option<Actor> {
        self.user.as_deref().map(if self.is_guest { Actor::guest_of } else { Actor::user })
    }

    /// What it kept, unless that has been erased or has returned.
    pub fn held(&self) -> Option<&Kept> {
        self.kept.as_ref().filter(|_| self.is_held)
    }

    /// Whether its old entry belongs in the trash. A file that another file replaced is a version.
    pub fn is_trash(&self) -> bool {
        self.old.is_some_and(|old| {
            self.what == What::Deleted || (old.kind, self.kind) != (Kind::File, Kind::File)
        })
    }

    pub fn has_ended_folder(&self) -> bool {
        self.old.is_some_and(|old| old.kind == Kind::Directory)
    }

    /// Whether an entry changed its place, which the paths of all earlier events depend on.
    pub fn is_move(&self) -> bool {
        matches!(self.what, What::Moved | What::Returned) || self.went.is_some()
    }

    pub fn topic(&self) -> Topic {
        if self.has_ended_folder() || (self.is_move() && self.kind == Kind::Directory) {
            Topic::Folder
        } else if self.is_trash() {
            Topic::Trash
        } else {
            Topic::Other
        }
    }
}

fn is_false(flag: &bool) -> bool {
    !flag
}

/// A time as Unix seconds and nanoseconds.
pub(super) mod time {
    use std::time::SystemTime;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use vfs_core::backend::{from_unix, to_unix};

    pub fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
        to_unix(*time).serialize(to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<SystemTime, D::Error> {
        Deserialize::deserialize(from).map(|(seconds, nanos)| from_unix(seconds, nanos))
    }
}
