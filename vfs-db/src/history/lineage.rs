//! The names that an entry had before, and the path that a folder had at an earlier commit.

use vfs_core::{ErrorKind, Links, MAX_DEPTH, Result, VfsPath};

use crate::catalog::View;
use crate::catalog::rows::{Event, ROOT};
use crate::tree::{Moment, ResolvedRow, Tree, places};

/// How many moves of one entry are followed. A program that saves by renaming adds one each time.
const MOST_MOVES: usize = 2000;

/// A name that an entry has left.
pub(super) struct FormerName {
    pub parent: u64,
    pub path: VfsPath,
    /// The commit that brought the entry to its next name.
    pub until: u64,
}

/// The names that the entry with this id has left, the last one first, as far as events tell.
pub(super) fn former_names(view: &dyn View, id: u64) -> Result<Vec<FormerName>> {
    let (mut next, mut names) = (places::get(view, id)?.and_then(|it| it.arrival), Vec::new());
    for _ in 0..MOST_MOVES {
        let Some(key) = next else { break };
        let event = view.get::<Event>(&key.to_bytes())?;
        let Some(arrival) = event.and_then(|event| event.arrival) else { break };
        if let Some(Event { path: Some(path), ended_in: Some(parent), .. }) =
            view.get(&arrival.left.to_bytes())?
        {
            names.push(FormerName { parent, path, until: key.sequence });
        }
        next = arrival.earlier;
    }
    Ok(names)
}

/// The path that the entry with this id may have had just after the commit `sequence`.
fn path_then(view: &dyn View, mut id: u64, sequence: u64) -> Result<Option<VfsPath>> {
    let mut names = Vec::new();
    while id != ROOT {
        let Some(place) = places::get(view, id)?.filter(|_| names.len() < MAX_DEPTH) else {
            return Ok(None);
        };
        let left_since = former_names(view, id)?.into_iter().take_while(|it| it.until > sequence);
        let (parent, name) = match left_since.last() {
            Some(former) => (former.parent, former.path.name().to_owned()),
            None => (place.parent, place.name),
        };
        names.push(name);
        id = parent;
    }
    Ok(names.iter().rev().try_fold(VfsPath::root(), |path, name| path.join(name)).ok())
}

/// The folder at the resolved `path` as it was just after the commit `sequence`, with the path that it
/// had as its origin. If none was there then, it is the one that has come there since.
pub(super) fn folder_then(
    view: &dyn View,
    sequence: u64,
    path: &VfsPath,
) -> Result<Option<ResolvedRow>> {
    let then = Tree::at(view, Moment::After(sequence));
    let folder_at = |path: &VfsPath| {
        let at = match then.locate(path, Links::Follow) {
            Ok(at) if at.directory().is_ok() => at,
            // A pinned path does not follow the links of the past either.
            Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
            _ => return Ok(None),
        };
        let (row, origin) = (then.row(&at)?, Some(at.path.clone()));
        Ok(Some(ResolvedRow { row, moment: then.moment, path: at.path, origin }))
    };
    if let found @ Some(_) = folder_at(path)? {
        return Ok(found);
    }
    // The nearest folder on the way that is still there may have had another path.
    let now = Tree::at(view, Moment::Now).locate(path, Links::Keep)?;
    let chain: Vec<_> = now.ancestors().chain(now.node()).collect();
    for (depth, row) in chain.into_iter().enumerate().rev().filter(|(_, row)| row.is_dir()) {
        let Some(former) = path_then(view, row.id, sequence)?.map(VfsPath::pinned) else {
            continue;
        };
        if folder_at(&former).is_ok_and(|found| found.is_some_and(|it| it.row.id == row.id)) {
            return folder_at(&former.concat(&path.skip(depth))?);
        }
    }
    Ok(None)
}
