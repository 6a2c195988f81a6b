//! Works out deep change markers and sizes, reading only the directories that the index does not know.
//!
//! A tag follows from the names and status of all that lies beneath, so it is the same after a restart.

use std::io;
use std::time::Instant;

use vfs_core::backend::locate;
use vfs_core::{Kind, Links, RESERVED_NAME, Result, Subtree, VfsPath};

use crate::root::{Root, Summary};
use crate::sys::{Directory, Place, Status, fstat, is_temporary};

pub(crate) fn of(root: &Root, path: &VfsPath) -> Result<Subtree> {
    root.index.catch_up(&root.location);
    at_path(root, path)
}

pub(crate) fn of_members(
    root: &Root,
    folder: &VfsPath,
    names: &[String],
) -> Result<Vec<Result<Subtree>>> {
    root.index.catch_up(&root.location);
    Ok(names.iter().map(|name| at_path(root, &folder.join(name)?)).collect())
}

fn at_path(root: &Root, path: &VfsPath) -> Result<Subtree> {
    if path.reserved_at().is_some() {
        let cause = "a history view has no deep change marker";
        return Err(path.error(vfs_core::ErrorKind::Unsupported, cause));
    }
    let whole = root.without_gaps();
    let at = locate(root, path, Links::Follow).map_err(|error| error.or_at(path))?;
    drop(whole);
    let (node, key) = (at.directory()?, at.path.folded());
    if let Some(known) = root.index.known(&key, &node.status) {
        return Ok(known.subtree);
    }
    let started = Instant::now();
    let summary =
        scan(root, node.handle()?, &key).map_err(|e| vfs_core::Error::from(e).at(path))?;
    root.index.note_duration(started.elapsed());
    Ok(summary.subtree)
}

fn alone(status: &Status) -> Subtree {
    Subtree::new(status.etag(), if status.kind() == Kind::File { status.size } else { 0 })
}

/// Reads the directory at the folded path `key`.
fn scan(root: &Root, directory: &Directory, key: &VfsPath) -> io::Result<Summary> {
    let members = directory.members()?;
    let scan = root.index.begin(key, directory)?;
    // Its own times tell of a member that came and went.
    let mut summary = Summary { subtree: alone(&fstat(directory)?), due: Some(scan.due) };
    for member in members {
        let (name, _) = member?;
        if name == RESERVED_NAME || is_temporary(&name) {
            continue;
        }
        match add_member(root, directory.at(&name), key, &mut summary) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                summary.include(&name, Summary::unknown())
            }
            _ => {}
        }
    }
    root.index.finish(key, &scan, summary);
    Ok(summary)
}

fn add_member(root: &Root, place: Place, folder: &VfsPath, sum: &mut Summary) -> io::Result<()> {
    let Some(status) = root.status(place)? else { return Ok(()) };
    let by_itself = Summary { subtree: alone(&status), due: sum.due };
    // No client can reach what lies beneath a path that is too long.
    let path = (status.kind() == Kind::Directory).then(|| folder.join(place.name).ok()).flatten();
    let member = match path.map(|path| path.folded()) {
        None => by_itself,
        Some(key) => match root.index.known(&key, &status) {
            Some(known) => known,
            None => match place.enter().and_then(|inner| scan(root, &inner, &key)) {
                // The watch on its parent tells when a closed folder, such as `lost+found`, opens.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => by_itself,
                scanned => scanned?,
            },
        },
    };
    sum.include(place.name, member);
    Ok(())
}
