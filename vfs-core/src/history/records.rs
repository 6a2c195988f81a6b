//! What history lists. Each record has an [`Entry`] whose `origin` and `moved_to` decide who may see it.

use std::time::SystemTime;

use super::Actor;
use crate::{Entry, VfsPath};

/// Something that was deleted, with all beneath it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TrashItem {
    /// Its path in a trash view. That names this item and no other, and reads its content.
    pub path: VfsPath,
    /// The entry at that path, without properties. Its `origin` is the path that was deleted.
    pub entry: Entry,
    /// Its original name in its folder, wherever that folder is now, or was last.
    pub belongs_at: VfsPath,
    /// The bytes of its files.
    pub size: u64,
    /// When it was deleted.
    pub deleted: SystemTime,
    /// Who deleted it, if that is known.
    pub deleted_by: Option<Actor>,
    /// When it goes because of its age; a limit on size may take it sooner. None if never.
    pub expires: Option<SystemTime>,
    /// Whether the caller may write where it belongs, as erasing it requires.
    pub is_writable: bool,
}

impl TrashItem {
    /// An item of the entry's size that is writable and never expires, deleted by nobody known.
    pub fn new(path: VfsPath, entry: Entry, belongs_at: VfsPath, deleted: SystemTime) -> Self {
        let (size, deleted_by, expires) = (entry.size, None, None);
        Self { path, entry, belongs_at, size, deleted, deleted_by, expires, is_writable: true }
    }
}

/// An earlier content of a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Version {
    /// Its path in a versions view, from which it can be read or copied.
    pub path: VfsPath,
    /// The entry at that path, without properties. Its `origin` is the path that the file had.
    pub entry: Entry,
    /// When this content was saved.
    pub saved: SystemTime,
    /// It is of another file than the one that has the name now.
    pub is_of_earlier_file: bool,
}

impl Version {
    /// A version of the file that has the name now.
    pub fn new(path: VfsPath, entry: Entry, saved: SystemTime) -> Self {
        Self { path, entry, saved, is_of_earlier_file: false }
    }
}

/// The kind of a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Action {
    /// A file, folder or link was made.
    Created,
    /// A file got other content.
    Changed,
    /// Only properties, times or permissions changed.
    Updated,
    /// It was moved or renamed.
    Moved,
    /// It is a copy of something else.
    Copied,
    /// It was deleted.
    Deleted,
    /// It was brought back from history.
    Restored,
}

/// One change. A restore to any time before its own undoes it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Activity {
    /// When it was made.
    pub time: SystemTime,
    /// Who made it, if that is known.
    pub actor: Option<Actor>,
    /// What was done.
    pub action: Action,
    /// The path that changed, as it was then. For a move, the destination.
    pub path: VfsPath,
    /// For a move, the source.
    pub from: Option<VfsPath>,
    /// What changed. Only `name`, `kind`, `origin` and `moved_to` are filled.
    pub entry: Entry,
}

impl Activity {
    /// A change by nobody known. The entry gets `path` as its origin.
    pub fn new(time: SystemTime, action: Action, path: VfsPath, mut entry: Entry) -> Self {
        entry.origin = Some(path.clone());
        Self { time, actor: None, action, path, from: None, entry }
    }
}
