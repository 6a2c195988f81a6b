//! What the change feed gives.

use crate::{Entry, VfsPath};

/// One path that changed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// The path, relative to the directory that was asked about.
    pub path: VfsPath,
    /// What is there now, with its properties. None if it is gone, with all beneath it.
    pub entry: Option<Entry>,
    /// A file may have been here, where a directory is now.
    pub file_left: bool,
    /// A directory may have been here, and has been removed or replaced.
    pub folder_left: bool,
}

impl Change {
    /// `entry` is now at `path`.
    pub fn new(path: VfsPath, entry: Option<Entry>) -> Self {
        Self { path, entry, file_left: false, folder_left: false }
    }
}

/// One page of the change feed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Changes {
    /// The changed paths, each once.
    pub changes: Vec<Change>,
    /// Where to continue.
    pub token: String,
    /// Whether the feed holds more right now.
    pub more: bool,
}

impl Changes {
    /// A page of `changes`, after which the feed goes on from `token`.
    pub fn new(changes: Vec<Change>, token: String, more: bool) -> Self {
        Self { changes, token, more }
    }
}
