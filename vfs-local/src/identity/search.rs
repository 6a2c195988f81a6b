//! Finds the entries that have given identities. A plain folder has no index, since other programs
//! would not keep it true.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use vfs_core::backend::locate;
use vfs_core::{Bookmark, ErrorKind, FileId, Kind, Links, RESERVED_NAME, Result, VfsPath};

use crate::meta::mark;
use crate::root::{Root, place};
use crate::sys::{Directory, Status, is_temporary};

/// An identity that a search did not find is not searched for again until this many times the
/// search's duration has passed, so that asking for a deleted file cannot keep the disk busy.
const REST_FACTOR: u32 = 100;
/// A search that is shorter than this costs too little to be remembered.
const SHORT_SEARCH: Duration = Duration::from_millis(20);

pub(crate) fn whereabouts(root: &Root, marks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
    let (mut search, mut near) = (Search::default(), HashMap::new());
    for bookmark in marks {
        if is_in_place(root, bookmark)? {
            search.found.insert(bookmark.id, bookmark.path.clone());
        } else if root.missing.lock().get(&bookmark.id).is_none_or(|&end| end <= Instant::now()) {
            let (path, directory, status) = nearest_folder(root, &bookmark.path)?;
            search.wanted.insert(bookmark.id, status.device);
            near.insert(path, directory);
        }
    }
    // Most moves are renames within one folder.
    near.iter().for_each(|(path, directory)| search.visit(directory, path, false));
    if !search.wanted.is_empty() {
        let _alone = root.searching.lock();
        let begun = Instant::now();
        search.wanted.retain(|id, _| root.missing.lock().get(id).is_none_or(|&end| end <= begun));
        search.visit(&root.directory, &VfsPath::root(), true);
        let (mut missing, duration) = (root.missing.lock(), begun.elapsed());
        missing.retain(|_, end| begun < *end);
        let end = Instant::now() + duration * REST_FACTOR;
        missing
            .extend(search.wanted.keys().filter(|_| duration > SHORT_SEARCH).map(|&id| (id, end)));
    }
    Ok(marks.iter().map(|bookmark| search.found.get(&bookmark.id).cloned()).collect())
}

fn is_in_place(root: &Root, bookmark: &Bookmark) -> Result<bool> {
    let is_there = |at: &vfs_core::backend::Located<_>| -> Result<bool> {
        let is_plain = at.node().is_some() && at.path.folded() == bookmark.path.folded();
        Ok(is_plain && mark::current(place(at)?)? == Some(bookmark.id))
    };
    // A save that is under way has the lock until the new file has the identity.
    let found = locate(root, &bookmark.path, Links::Keep).and_then(|at| {
        Ok(is_there(&at)? || is_there(&root.lock_to_read(&bookmark.path, Links::Keep)?.0)?)
    });
    match found {
        Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => Err(error),
        found => Ok(found.unwrap_or(false)),
    }
}

/// The deepest folder above `path` that still exists.
fn nearest_folder(root: &Root, path: &VfsPath) -> Result<(VfsPath, Directory, Status)> {
    let (mut path, mut directory) =
        (path.parent().unwrap_or_else(VfsPath::root), root.directory.clone());
    let mut depth = 0;
    for name in path.segments() {
        let Ok(below) = directory.at(name).enter() else { break };
        (directory, depth) = (below, depth + 1);
    }
    path = path.take(depth);
    let status = crate::sys::fstat(&directory)?;
    Ok((path, directory, status))
}

/// A search under way.
#[derive(Default)]
struct Search {
    /// Each with the device that it was on. A snapshot or clone of that disk has the same
    /// identities, for other files.
    wanted: HashMap<FileId, u64>,
    found: HashMap<FileId, VfsPath>,
}

impl Search {
    /// What cannot be read is passed over: no client could use it.
    fn visit(&mut self, directory: &Directory, path: &VfsPath, is_deep: bool) {
        let mut folders = Vec::new();
        for (name, _) in directory.members().into_iter().flatten().map_while(Result::ok) {
            if self.wanted.is_empty() {
                return;
            }
            let place = directory.at(&name);
            let is_listed = name != RESERVED_NAME && !is_temporary(&name);
            let Some(status) = place.status().ok().flatten().filter(|_| is_listed) else {
                continue;
            };
            if let Ok(Some(id)) = mark::current(place)
                && self.wanted.get(&id) == Some(&status.device)
                && let Ok(path) = path.join(&name)
            {
                self.wanted.remove(&id);
                self.found.insert(id, path);
            }
            folders.extend((is_deep && status.kind() == Kind::Directory).then_some(name));
        }
        for name in folders {
            if let (Ok(below), Ok(path)) = (directory.at(&name).enter(), path.join(&name)) {
                self.visit(&below, &path, true);
            }
        }
    }
}
