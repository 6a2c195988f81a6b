//! How much history there is, and how much of it has been erased.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::Retention;
use crate::VfsPath;

/// The state of one storage's history.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Summary {
    /// The rules in force. Their `bytes` include any limit that the storage sets itself.
    pub retention: Retention,
    /// The sizes of the replaced and deleted files that it holds, added up.
    pub bytes: u64,
    /// The earliest time that can be restored, if there is one.
    pub since: Option<SystemTime>,
}

/// The sizes of the replaced and deleted files that belong beneath one folder.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct HistorySize {
    /// All of them.
    pub bytes: u64,
    /// Their parts for each subfolder, also a deleted one. The folder's own files are under its own path.
    pub by_folder: BTreeMap<VfsPath, u64>,
}

impl HistorySize {
    /// Counts `bytes` that belong in the folder `within`, which is `top` or lies beneath it.
    pub fn add(&mut self, top: &VfsPath, within: &VfsPath, bytes: u64) {
        if bytes > 0 {
            self.bytes = self.bytes.saturating_add(bytes);
            let part = self.by_folder.entry(within.take(top.depth() + 1)).or_default();
            *part = part.saturating_add(bytes);
        }
    }
}

/// What was erased from the trash, and what else still holds it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Erased {
    /// How many items have left the trash.
    pub items: u64,
    /// The sizes of the files and versions that are gone, added up.
    pub bytes: u64,
    /// The snapshots that still show some of it, by name.
    pub snapshots: Vec<String>,
    /// The time of the last backup, if backups may hold some of it.
    pub backup: Option<SystemTime>,
}

impl Erased {
    /// Adds the result of erasing further items.
    pub fn add(&mut self, other: Self) {
        self.items += other.items;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.snapshots.extend(other.snapshots);
        self.snapshots.sort();
        self.snapshots.dedup();
        self.backup = self.backup.max(other.backup);
    }
}

/// What a purge erased, or would erase.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Purged {
    /// How many earlier states.
    pub entries: u64,
    /// The sizes of their files, added up.
    pub bytes: u64,
    /// The first 10,000 of the paths that they had, each with the number of its states.
    pub paths: BTreeMap<VfsPath, u64>,
}

impl Purged {
    const LISTED_PATHS: usize = 10_000;

    /// Counts one earlier state of `path`.
    pub fn add(&mut self, path: &VfsPath, bytes: u64) {
        self.entries += 1;
        self.bytes = self.bytes.saturating_add(bytes);
        if self.paths.len() < Self::LISTED_PATHS || self.paths.contains_key(path) {
            *self.paths.entry(path.clone()).or_default() += 1;
        }
    }
}
