//! Renames that change only letter case, on filesystems where both spellings find one entry.

use vfs_core::backend::locate;
use vfs_core::{Kind, Links, Result, VfsPath, fold_name};

use crate::record;
use crate::root::{Root, changeable_place};
use crate::status::Status;

fn caseless(name: &str) -> String {
    // Twice, so that ß meets ẞ and SS.
    fold_name(name).to_lowercase().to_uppercase()
}

/// False, with nothing changed, if this is any other kind of rename.
pub(crate) fn rename(root: &Root, from: &VfsPath, to: &VfsPath) -> Result<bool> {
    let name = caseless(to.name());
    if caseless(from.name()) != name || fold_name(from.name()) == fold_name(to.name()) {
        return Ok(false);
    }
    let ([source, destination], _claim) =
        root.claim_all(|| Ok([locate(root, from, Links::Keep)?, locate(root, to, Links::Keep)?]))?;
    let (Some(node), Some(_)) = (source.node(), destination.node()) else { return Ok(false) };
    let (old, folder) = (changeable_place(&source)?, changeable_place(&destination)?.directory);
    if Status::of(old.directory)?.identity() != Status::of(folder)?.identity() {
        return Ok(false);
    }
    // Inode numbers cannot tell: hard links share one, and FUSE may give each spelling its own.
    let mut spellings = 0;
    for member in folder.members()? {
        spellings += usize::from(caseless(&member?.0) == name);
    }
    if spellings != 1 {
        return Ok(false);
    }

    let new = folder.at(to.name());
    if node.status.kind() == Kind::File {
        record::copy_sidecar(root, old, new)?;
    }
    // In one step Linux would report success and do nothing. The name in between is listed, so
    // that a crash loses nothing.
    let between = format!("ourdav-renamed-{:016x}", fastrand::u64(..));
    let between = folder.at(&between);
    old.rename_new(between)?;
    between.rename_over(new).or_else(|error| between.rename_new(old).and(Err(error)))?;
    root.sync_directory(folder)?;
    record::drop_sidecar(old);
    Ok(true)
}
