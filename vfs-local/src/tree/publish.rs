//! Puts a finished file or tree in the place of whatever has its name.

use std::io;

use vfs_core::backend::Located;
use vfs_core::{Kind, Result};

use crate::archive::{Change, Recorder, What};
use crate::copier::Copied;
use crate::meta::record_store;
use crate::root::{Node, Root, changeable_place};
use crate::sys::{Place, TempName, is_temporary, os};
use crate::tree::removal;

/// Has `build` make an entry of this `kind` under a temporary name, and publishes it at `destination`,
/// which is locked and surveyed. `build` gets both places.
pub(crate) fn copy(
    by: &Recorder,
    destination: &Located<Node>,
    kind: Kind,
    build: impl FnOnce(Place, Place) -> Result<Option<Copied>>,
) -> Result<()> {
    let (root, last) = (&*by.archives.root, changeable_place(destination)?);
    let mut change = by.begin(destination, What::Copied, kind)?;
    change.displace(last, true)?;
    let temp_name = TempName::new(last.directory);
    let copy = build(temp_name.place(), last)?;
    if let Some(top) = copy.as_ref().filter(|_| kind == Kind::Directory && root.syncs) {
        os::sync_tree(&top.file).map_err(io::Error::from)?;
    }
    let has_sidecar = kind == Kind::File && copy.as_ref().is_some_and(|copy| copy.has_sidecar);
    Ok(rename(root, temp_name.place(), destination, has_sidecar, change)?)
}

/// Puts the entry at `from` in the destination's place, durably. What was there is kept or erased.
pub(crate) fn rename(
    root: &Root,
    from: Place,
    destination: &Located<Node>,
    has_sidecar: bool,
    change: Change,
) -> io::Result<()> {
    let to = changeable_place(destination).map_err(io::Error::other)?;
    let (old, mut replaced) = (destination.node().map(|old| old.status.kind()), None);
    let can_replace = old != Some(Kind::Directory) && change.event.kind != Kind::Directory;
    change.carry_out(to, can_replace, |is_vacated| match old.filter(|_| !is_vacated) {
        None => from.rename_new(to),
        Some(_) if can_replace => from.replace(to),
        Some(old) => swap(root, from, to, old).map(|hidden| replaced = hidden),
    })?;
    if !has_sidecar {
        record_store::drop_sidecar(to);
    }
    root.sync_directory(to.directory)?;
    drop(replaced);
    Ok(())
}

/// Replaces an entry of the kind `old` that no rename can replace. It is erased when the result is dropped.
fn swap(root: &Root, from: Place, to: Place, old: Kind) -> io::Result<Option<TempName>> {
    // Only a copy is swapped in. After a move, a crash would leave the old entry under the source's name, and a
    // client that tried again would replace the new entry with it.
    if is_temporary(from.name) && from.exchange(to)? {
        root.sync_directory(to.directory)?;
        return removal::hide(from, old);
    }
    // A name that is listed, so that a crash in between loses nothing.
    let name = format!("ourdav-replaced-{:016x}", fastrand::u64(..));
    let aside = to.directory.at(&name);
    to.rename_new(aside)?;
    from.rename_new(to).or_else(|error| aside.rename_new(to).and(Err(error)))?;
    root.sync_directory(to.directory)?;
    removal::hide(aside, old)
}
