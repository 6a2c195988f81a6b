//! The names of a zip's members.

use std::collections::{HashMap, HashSet};

use vfs_core::history::names::labelled;
use vfs_core::{Entry, Result, VfsPath};

use crate::dav::clients::windows_name;
use crate::web::history::naming::original_name;

/// What remembering one path takes, beside its text.
const RECORD_BYTES: usize = 128;

/// Extracting it cannot leave the target folder on any system: no name holds a separator or is
/// `..` to Windows, and the first is no drive. Only for Windows does every name become legal there.
pub(super) fn member_name(shown: &VfsPath, is_for_windows: bool) -> String {
    let names = shown.segments().enumerate().map(|(depth, name)| {
        let is_drive = depth == 0
            && matches!(name.as_bytes(), [first, b':', ..] if first.is_ascii_alphabetic());
        let may_escape =
            is_drive || name.contains('\\') || name.trim_matches(['.', ' ']).is_empty();
        if is_for_windows || may_escape { windows_name(name) } else { name.into() }
    });
    names.collect::<Vec<_>>().join("/")
}

/// The paths under which a zip shows its members. What comes from a history view gets its original
/// name, and a number if another has that already.
#[derive(Default)]
pub(super) struct ShownPaths {
    /// The folders that have been given another name, by their relative path.
    folders: HashMap<VfsPath, VfsPath>,
    /// In lower case, since many filesystems would extract two spellings into one file.
    taken: HashSet<String>,
    /// The last number that a name was given.
    numbers: HashMap<String, u64>,
    /// About how much memory all this takes.
    pub bytes: usize,
}

impl ShownPaths {
    /// Names the `entry` that was asked for as `relative` and lies at `path`. A folder must come
    /// before its members.
    pub fn add(&mut self, relative: &VfsPath, path: &VfsPath, entry: &Entry) -> Result<VfsPath> {
        let Some(name) = original_name(path, entry) else { return Ok(self.of(relative)) };
        let folder = relative.parent().filter(|_| relative.reserved_at().is_none());
        let folder = folder.unwrap_or_else(VfsPath::root);
        let key = |shown: &VfsPath| shown.folded().as_str().to_lowercase();
        let mut shown = folder.join(name)?;
        let first = key(&shown);
        while !self.taken.insert(key(&shown)) {
            let number = self.numbers.entry(first.clone()).or_insert(1);
            *number += 1;
            shown = folder.join(&labelled(name, entry.is_dir(), &number.to_string()))?;
        }
        if entry.is_dir() {
            self.folders.insert(relative.clone(), shown.clone());
        }
        self.bytes += 2 * (RECORD_BYTES + relative.as_str().len());
        Ok(shown)
    }

    /// The path of something that keeps its own name.
    pub fn of(&self, relative: &VfsPath) -> VfsPath {
        let depths = if self.folders.is_empty() { 0 } else { relative.depth() };
        let beneath =
            |depth| self.folders.get(&relative.take(depth))?.concat(&relative.skip(depth)).ok();
        (1..=depths).find_map(beneath).unwrap_or_else(|| relative.clone())
    }
}
