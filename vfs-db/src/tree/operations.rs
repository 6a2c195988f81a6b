//! The changes of the Vfs contract, each as one transaction. They validate before they write.

use vfs_core::backend::{check_changeable, locate_transfer};
use vfs_core::history::{View, names};
use vfs_core::{Existing, FileId, Kind, Links, Outcome, Result, Update, VfsPath};

use super::{Edit, Slot, places, sweep};
use crate::catalog::rows::*;
use crate::clock::Timeline;

/// Fills an empty catalog.
pub(crate) fn initialize(edit: &mut Edit) -> Result<()> {
    let (transaction, stamp) = (edit.transaction, edit.stamp()?);
    transaction.put_single(&Identity::new())?;
    transaction.put_single(&Totals::default())?;
    transaction.put_single(&Horizons {
        history: stamp,
        feed: stamp.sequence,
        counted: stamp.sequence,
    })?;
    transaction.put_single(&Policy::DEFAULT)?;
    transaction.put_single(&Indexing { next: None })?;
    transaction.put_single(&Timeline::new(stamp.time))?;
    let root = Row { id: ROOT, ..edit.new_row(Kind::Directory)? };
    edit.new_folder(&root, Tally::default());
    edit.insert(0, root)
}

/// Makes a directory, or with a target a link.
pub(crate) fn create(edit: &mut Edit, path: &VfsPath, target: Option<&str>) -> Result<()> {
    let at = edit.lock_one(path, Links::Keep)?;
    at.vacancy()?;
    create_in(edit, &Slot::of(&at), target).map(drop)
}

pub(crate) fn create_in(edit: &mut Edit, slot: &Slot, target: Option<&str>) -> Result<Row> {
    let mut row = edit.new_row(if target.is_some() { Kind::Symlink } else { Kind::Directory })?;
    row.target = target.map(String::from);
    if row.is_dir() {
        edit.new_folder(&row, Tally::default());
    }
    edit.set(slot, None, Some(row.clone())).map(|()| row)
}

pub(crate) fn update(edit: &mut Edit, path: &VfsPath, update: &Update) -> Result<()> {
    if !path.is_root() {
        check_changeable(path)?;
    }
    if let Some(outer) = &update.leaves_for {
        return places::leave(edit, &edit.lock_one(path, Links::Keep)?, outer);
    }
    let at = edit.lock_one(path, Links::Follow)?;
    let old = edit.tree().row(&at)?;
    let mut new = old.clone();
    edit.apply(&mut new, update)?;
    edit.set(&Slot::of(&at), Some((old, EndReason::Updated)), Some(new))
}

/// Removes an entry, and gives the path of its item in the trash, unless that would be too long. Only
/// one row ends, however large the tree: the members stay filed under its id.
pub(crate) fn remove(edit: &mut Edit, path: &VfsPath) -> Result<Option<VfsPath>> {
    check_changeable(path)?;
    let at = edit.lock_one(path, Links::Keep)?;
    let (row, event) = (at.existing()?, edit.next_event()?);
    let sweep = if row.is_dir() { sweep::of_emptied(edit, row.id)? } else { None };
    edit.set(&Slot::of(&at), Some((row.clone(), EndReason::Removed)), None)?;
    sweep.map_or(Ok(()), |sweep| places::note_sweep(edit, row.id, sweep))?;
    let key = (event.sequence, event.index);
    let name = names::trashed(&row.name, row.is_dir(), edit.stamp()?.time, key);
    Ok(at.path.parent().and_then(|folder| View::TrashItem(name).of(&folder).ok()))
}

/// Removes an entry and erases its past rows under this name, so that nothing keeps its content.
pub(crate) fn discard(edit: &mut Edit, path: &VfsPath) -> Result<()> {
    edit.lock_history(false)?;
    let at = edit.lock_one(path, Links::Keep)?;
    let (id, key) = (at.existing()?.id, Row::key(at.parent()?.id, at.path.name()));
    remove(edit, path)?;
    edit.view().each(Past::keys_of(&key), |key, past: Past| {
        if past.row.id == id { edit.erase(key, &past) } else { Ok(()) }
    })
}

pub(crate) fn rename(
    edit: &mut Edit,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<Outcome> {
    if from.reserved_at().is_some() {
        check_changeable(from)?;
    }
    let [source, destination] =
        edit.lock([from, to], |tree| locate_transfer(tree, from, to, existing))?;
    let (mut row, slot) = (source.existing()?.clone(), Slot::of(&destination));
    places::mend_path(edit, &destination)?;
    edit.set(&Slot::of(&source), Some((row.clone(), EndReason::Moved)), None)?;
    if let Some(old) = overwritten(destination.node(), &row) {
        let view = edit.view();
        let id = FileId::survivor(places::identity(view, &row)?, places::identity(view, old)?);
        if id.serial() == old.id {
            places::end(edit, &slot, &row, Some(old.id))?;
            row.id = old.id;
        }
    }
    place(edit, &slot, destination.node(), row)?;
    destination.receive(existing)
}

/// The `occupant`, if both it and the `row` that takes its place are files.
pub(crate) fn overwritten<'a>(occupant: Option<&'a Row>, row: &Row) -> Option<&'a Row> {
    occupant.filter(|old| [old.kind, row.kind] == [Kind::File; 2])
}

/// Puts `row` in a slot, in place of any `occupant`.
pub(crate) fn place(edit: &mut Edit, slot: &Slot, occupant: Option<&Row>, row: Row) -> Result<()> {
    let end_reason = |old: &Row| match (old.kind, row.kind) {
        (Kind::File, Kind::File) if old.content == row.content => EndReason::Updated,
        _ => EndReason::Replaced,
    };
    edit.set(slot, occupant.map(|old| (old.clone(), end_reason(old))), Some(row.clone()))
}
