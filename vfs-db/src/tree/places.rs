//! The index from an entry's id to its place in the tree, which makes that id a lasting identity.
//!
//! A place outlives its entry for as long as history shows that entry, so that the views can tell
//! where it went. The index is only a guide: what it says of a live entry is checked against the row.

use std::collections::HashMap;

use vfs_core::backend::Located;
use vfs_core::{Entry, ErrorKind, FileId, Result, VfsPath};

use super::{Edit, Moment, Slot, Tree};
use crate::catalog::rows::Snapshot;
use crate::catalog::rows::{Horizons, Place, ROOT, Row};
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
        Some(Place { born, moved_to, left_for, .. }) => Place { born, moved_to, left_for, ..fresh },
        None => fresh,
    })
}

/// Enters a row that was made just now.
pub(super) fn begin(edit: &Edit, parent: u64, row: &Row) -> Result<()> {
    put(edit, row.id, &Place::new(parent, row))
}

/// Notes that an existing entry has come to `slot`.
pub(super) fn arrive(edit: &Edit, slot: &Slot, row: &Row) -> Result<()> {
    let place = of_row(edit.view(), slot.parent(), row)?;
    put(edit, row.id, &Place { moved_to: Some(slot.path.clone()), left_for: None, ..place })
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
        false => edit.transaction.delete::<Place>(&Place::key(id)),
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

/// Like [`release`], for a member of a deleted `folder`. The place of its heir stays.
pub(super) fn release_member(edit: &mut Edit, folder: u64, id: u64) -> Result<()> {
    let place = get(edit.view(), id)?.filter(|place| place.parent == folder);
    let Some(place) = place else { return Ok(()) };
    let ended = edit.stamp()?.sequence;
    put(edit, id, &Place { ended: Some(ended), ..place })?;
    release(edit, id, ended)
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

/// Where an entry is, or was last.
#[derive(Clone)]
struct Whereabouts {
    path: VfsPath,
    /// The path is one of an outer filesystem.
    is_outside: bool,
}

/// Follows places up to the root, and remembers the folders on the way.
pub(crate) struct Finder<'a> {
    view: &'a dyn View,
    folders: HashMap<u64, Option<Whereabouts>>,
}

impl<'a> Finder<'a> {
    pub fn new(view: &'a dyn View) -> Self {
        Self { view, folders: HashMap::new() }
    }

    /// The path of the live entry with this identity.
    pub fn live_path(&mut self, id: FileId) -> Result<Option<VfsPath>> {
        let Some(Whereabouts { path, .. }) = self.find(id.serial(), 0)? else { return Ok(None) };
        let tree = Tree::at(self.view, Moment::Now);
        let mut row = tree.member(0, "")?;
        for name in path.segments() {
            row = row.map_or(Ok(None), |parent| tree.member(parent.id, name))?;
        }
        let found = row.map(|row| identity(self.view, &row)).transpose()?;
        Ok((found == Some(id)).then_some(path))
    }

    /// Tells an entry of a history view where it has gone since.
    pub fn trace(&mut self, entry: &mut Entry) -> Result<()> {
        if entry.origin.is_some()
            && let Some(Whereabouts { path, is_outside }) = self.find(entry.id, 0)?
            && (is_outside || entry.origin.as_ref() != Some(&path))
        {
            (entry.moved_to, entry.has_left_mount) = (Some(path), is_outside);
        }
        Ok(())
    }

    fn find(&mut self, id: u64, depth: usize) -> Result<Option<Whereabouts>> {
        let inside = |path| Whereabouts { path, is_outside: false };
        if id == ROOT {
            return Ok(Some(inside(VfsPath::root())));
        }
        let Some(place) = get(self.view, id)?.filter(|_| depth <= vfs_core::MAX_DEPTH) else {
            return Ok(None);
        };
        if let Some(path) = place.left_for.filter(|_| place.ended.is_some()) {
            return Ok(Some(Whereabouts { path, is_outside: true }));
        }
        if let Some(found) = place.became.map_or(Ok(None), |heir| self.find(heir, depth + 1))? {
            return Ok(Some(found));
        }
        if !self.folders.contains_key(&place.parent) {
            let parent = self.find(place.parent, depth + 1)?;
            self.folders.insert(place.parent, parent);
        }
        // Moves can nest an entry deeper than any path. Its folder's path then stands for it.
        let found = self.folders[&place.parent].clone().map(|parent| Whereabouts {
            path: parent.path.join(&place.name).unwrap_or(parent.path),
            ..parent
        });
        Ok(found.or(place.moved_to.map(inside)))
    }
}
