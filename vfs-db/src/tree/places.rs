//! The index from an entry's id to its place in the tree, which makes that id a lasting identity.
//!
//! A place outlives its entry for as long as history shows that entry, so that the views can tell
//! where it went. The index is only a guide: what it says of a live entry is checked against the row.

use vfs_core::backend::Located;
use vfs_core::{ErrorKind, FileId, Kind, Result, VfsPath};

use super::{Edit, Slot};
use crate::catalog::rows::{Departure, Descent, EventKey, Horizons, Place, Row, Snapshot, Sweep};
use crate::catalog::{Keys, View};

/// A damaged place counts as absent, so that it stops no change. `check` reports it.
pub(crate) fn get(view: &dyn View, id: u64) -> Result<Option<Place>> {
    match view.get(&Place::key(id)) {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
        place => place,
    }
}

fn put(edit: &Edit, id: u64, place: &Place) -> Result<()> {
    edit.transaction.put(&Place::key(id), place)
}

/// The place of a row that lies in `parent`, with what is already known of it.
fn of_row(view: &dyn View, parent: u64, row: &Row) -> Result<Place> {
    let fresh = Place::new(parent, row);
    Ok(match get(view, row.id)? {
        Some(Place { born, moved_to, left_for, arrival, .. }) => {
            Place { born, moved_to, left_for, arrival, ..fresh }
        }
        None => fresh,
    })
}

/// Enters a row that was made just now.
pub(super) fn begin(edit: &Edit, parent: u64, row: &Row) -> Result<()> {
    put(edit, row.id, &Place::new(parent, row))
}

/// Notes that an existing entry has come to `slot`, by this `event` if it was moved. Gives the event
/// of its move before that.
pub(super) fn arrive(
    edit: &Edit,
    slot: &Slot,
    row: &Row,
    event: Option<EventKey>,
) -> Result<Option<EventKey>> {
    let place = of_row(edit.view(), slot.parent(), row)?;
    forget_departure(edit, row.id, &place)?;
    let (earlier, moved_to) = (place.arrival, Some(slot.path.clone()));
    put(edit, row.id, &Place { moved_to, left_for: None, arrival: event.or(earlier), ..place })?;
    Ok(earlier)
}

/// Gives a deleted member of `folder` a new identity, unless another file has taken over its id.
pub(crate) fn renew(edit: &mut Edit, folder: u64, id: u64) -> Result<()> {
    let (place, born) = (get(edit.view(), id)?, edit.stamp()?.time);
    let own = place.filter(|place| place.parent == folder);
    own.map_or(Ok(()), |place| put(edit, id, &Place { born, ..place }))
}

/// Notes that `copy` is the entry with the id `original`, brought back as it was after the commit `state`.
pub(crate) fn note_descent(edit: &mut Edit, copy: &Row, original: u64, state: u64) -> Result<()> {
    if copy.kind != Kind::File || copy.id == original {
        return Ok(());
    }
    let until = edit.stamp()?.sequence;
    edit.transaction.put(&Descent::key(copy.id), &Descent { original, state, until })
}

/// Notes the deletions that have emptied a folder which has just ended.
pub(super) fn note_sweep(edit: &Edit, id: u64, sweep: Sweep) -> Result<()> {
    let sweep = Some(sweep);
    get(edit.view(), id)?.map_or(Ok(()), |place| put(edit, id, &Place { sweep, ..place }))
}

/// Notes on the deleted folder at or above `folder` that a file in it has passed its identity on.
pub(crate) fn note_heir(edit: &Edit, mut folder: u64) -> Result<()> {
    for _ in 0..vfs_core::MAX_DEPTH {
        match get(edit.view(), folder)? {
            Some(place) if place.ended.is_none() => folder = place.parent,
            Some(place) => return put(edit, folder, &Place { has_heirs: true, ..place }),
            None => break,
        }
    }
    Ok(())
}

fn forget_departure(edit: &Edit, id: u64, place: &Place) -> Result<()> {
    let Some(key) = place.left_for.as_ref().map(Departure::key) else { return Ok(()) };
    match edit.view().get::<Departure>(&key) {
        Ok(Some(later)) if later.id != id => Ok(()),
        Err(error) if error.kind() != ErrorKind::Corrupt => Err(error),
        _ => edit.transaction.delete::<Departure>(&key),
    }
}

pub(crate) fn remove(edit: &Edit, id: u64, place: &Place) -> Result<()> {
    forget_departure(edit, id, place)?;
    edit.transaction.delete::<Descent>(&Descent::key(id))?;
    edit.transaction.delete::<Place>(&Place::key(id))
}

/// Notes that an entry ends in `slot`, and if another one takes over its content, which.
pub(crate) fn end(edit: &mut Edit, slot: &Slot, row: &Row, became: Option<u64>) -> Result<()> {
    let place = of_row(edit.view(), slot.parent(), row)?;
    let moved_to = (place.moved_to.is_some() || became.is_some()).then(|| slot.path.clone());
    let (name, ended) = (slot.path.name().to_owned(), Some(edit.stamp()?.sequence));
    put(edit, row.id, &Place { name, moved_to, ended, became, ..place })
}

/// Notes that an entry is about to be moved to this path of an outer filesystem.
pub(super) fn leave(edit: &Edit, at: &Located<Row>, outer: &VfsPath) -> Result<()> {
    let row = at.existing()?;
    let place = of_row(edit.view(), at.parent()?.id, row)?;
    forget_departure(edit, row.id, &place)?;
    edit.transaction.put(&Departure::key(outer), &Departure { id: row.id })?;
    put(edit, row.id, &Place { left_for: Some(outer.clone()), ..place })
}

/// Removes the place of an entry that has ended, when a row that was live until `died` is erased.
pub(crate) fn release(edit: &Edit, id: u64, died: u64) -> Result<()> {
    let view = edit.view();
    let Some(place) = get(view, id)? else { return Ok(()) };
    let Some(ended) = place.ended.filter(|&ended| ended <= died || place.is_kept) else {
        return Ok(());
    };
    // Thinning frees a deleted folder early, while history still shows its members where they were
    // before. Their places must go on hiding those rows, until `has_expired` says otherwise.
    if let Some(folder_ended) = get(view, place.parent)?.and_then(|parent| parent.ended)
        && !place.is_kept
        && ended.min(folder_ended) > view.single::<Horizons>()?.history.sequence
    {
        return Ok(());
    }
    // A snapshot may still show the entry where it was before it, or a folder above it, was moved.
    let mut is_kept = false;
    view.each(Keys::all(), |_, snapshot: Snapshot| {
        is_kept |= (Edit::commit_of(id)..ended).contains(&snapshot.taken.sequence);
        Ok(())
    })?;
    match is_kept {
        true => put(edit, id, &Place { is_kept, ..place }),
        false => remove(edit, id, &place),
    }
}

/// Whether a place is left over from an entry whose history has all expired by `horizon`.
pub(crate) fn has_expired(place: &Place, horizon: u64) -> bool {
    !place.is_kept && place.ended.is_some_and(|ended| ended <= horizon)
}

/// Whether a member of a deleted `folder` has passed its identity on to a file elsewhere.
pub(crate) fn has_heir(view: &dyn View, folder: u64, id: u64) -> Result<bool> {
    Ok(get(view, id)?.is_some_and(|place| place.parent != folder))
}

/// Notes that a member of a deleted `folder` has ended with this commit. False if it has no place there.
pub(super) fn end_member(edit: &Edit, folder: u64, id: u64, ended: u64) -> Result<bool> {
    let place = get(edit.view(), id)?.filter(|place| place.parent == folder);
    let Some(place) = place else { return Ok(false) };
    put(edit, id, &Place { ended: Some(ended), ..place }).map(|()| true)
}

/// Like [`release`], for a member of a deleted `folder`. The place of its heir stays.
pub(super) fn release_member(edit: &mut Edit, folder: u64, id: u64) -> Result<()> {
    let ended = edit.stamp()?.sequence;
    if end_member(edit, folder, id, ended)? { release(edit, id, ended) } else { Ok(()) }
}

/// The rows along a located path whose places are missing or wrong, each with its parent's id.
pub(crate) fn unindexed<'a>(view: &dyn View, at: &'a Located<Row>) -> Result<Vec<(u64, &'a Row)>> {
    let chain: Vec<_> = at.ancestors().chain(at.node()).collect();
    let mut wrong = Vec::new();
    for (parent, &row) in chain.iter().zip(chain.iter().skip(1)) {
        if !get(view, row.id)?.is_some_and(|place| place.is_of(parent.id, row)) {
            wrong.push((parent.id, row));
        }
    }
    Ok(wrong)
}

/// Gives a live row the place that it lacks.
pub(crate) fn mend(edit: &Edit, parent: u64, row: &Row) -> Result<()> {
    put(edit, row.id, &of_row(edit.view(), parent, row)?)
}

/// Mends the places along a located path.
pub(crate) fn mend_path(edit: &Edit, at: &Located<Row>) -> Result<()> {
    unindexed(edit.view(), at)?.into_iter().try_for_each(|(parent, row)| mend(edit, parent, row))
}

/// The identity of a live row.
pub(crate) fn identity(view: &dyn View, row: &Row) -> Result<FileId> {
    Ok(FileId::new(get(view, row.id)?.map_or(row.stored, |place| place.born), row.id))
}
