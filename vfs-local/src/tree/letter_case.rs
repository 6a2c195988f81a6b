//! Renames that change only letter case, on filesystems where both spellings find one entry.

use vfs_core::backend::locate;
use vfs_core::{Kind, Links, Result, VfsPath, fold_case, fold_name};

use crate::archive::{Recorder, What};
use crate::meta::{mark, record_store};
use crate::root::changeable_place;
use crate::sys::fstat;

/// Changes the case of a name. Returns false, with nothing changed, for any other kind of rename.
pub(crate) fn rename(by: &Recorder, from: &VfsPath, to: &VfsPath) -> Result<bool> {
    let (root, name) = (&*by.archives.root, fold_case(to.name()));
    if fold_case(from.name()) != name || fold_name(from.name()) == fold_name(to.name()) {
        return Ok(false);
    }
    let ([source, destination], _lock) =
        root.lock_all(|| Ok([locate(root, from, Links::Keep)?, locate(root, to, Links::Keep)?]))?;
    let (Some(node), Some(_)) = (source.node(), destination.node()) else { return Ok(false) };
    let (old, folder) = (changeable_place(&source)?, changeable_place(&destination)?.directory);
    if fstat(old.directory)?.identity() != fstat(folder)?.identity() {
        return Ok(false);
    }
    // Both spellings are one entry if the folder lists only one. Inode numbers cannot tell: hard links
    // share one, and FUSE may give each spelling its own.
    let mut spellings = 0;
    for member in folder.members()? {
        spellings += usize::from(fold_case(&member?.0) == name);
    }
    if spellings != 1 {
        return Ok(false);
    }

    let (new, identity) = (folder.at(to.name()), mark::of_file(old));
    if node.status.kind() == Kind::File {
        record_store::copy_sidecar(root, old, new)?;
    }
    // Renamed in one step, the entry would keep its name on Linux. The name in between is listed, so
    // that a crash loses nothing.
    let between = format!("ourdav-renamed-{:016x}", fastrand::u64(..));
    let between = folder.at(&between);
    let mut change = by.begin(&destination, What::Moved, node.status.kind())?;
    change.event.from = Some(source.path.clone());
    change.carry_out(new, false, |_| {
        old.rename_new(between)?;
        between.rename_over(new).or_else(|error| between.rename_new(old).and(Err(error)))
    })?;
    by.archives.follow_move(&source.path, &destination.path);
    root.sync_directory(folder)?;
    record_store::drop_sidecar(old);
    mark::keep(root, new, identity);
    Ok(true)
}
