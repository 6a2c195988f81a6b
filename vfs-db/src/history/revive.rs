//! Takes an item out of the trash. It comes back under its own id, as if it had only been moved, so
//! it keeps its versions. Its identity and those of its members begin anew, since a share link ends
//! with a deletion.

use vfs_core::{Existing, Extent, Links, Outcome, Result, VfsPath};

use super::{PAGE_ROWS, trash};
use crate::catalog::rows::{Cause, EndReason, Held, Past, Row, Sweep, leading_number};
use crate::catalog::{Keys, Purpose};
use crate::store::Store;
use crate::tree::operations::place;
use crate::tree::{Edit, Moment, Slot, Tree, TreeCopy, places};

/// How many rows of a folder that was deleted file by file one transaction looks at.
const STEP_ROWS: usize = 500;

/// A folder that is back, and may still lack members that had been deleted one by one. After a crash,
/// those are items of its trash.
#[derive(Clone)]
pub(crate) struct Refill {
    slot: Slot,
    id: u64,
    sweep: Sweep,
    /// Read backwards, so that of two entries of one name the later returns.
    keys: Keys,
}

/// Gives new identities to all that lies in the item at `path`, while that is still in the trash.
pub(crate) fn renew_members(store: &Store, path: &VfsPath) -> Result<()> {
    let mut members = Vec::new();
    {
        let view = store.catalog.view()?;
        let (_, item) = trash::find_by_path(&*view, path)?;
        let mut folders = Vec::from_iter(item.past.row.is_dir().then_some(item.past.row.id));
        while let Some(folder) = folders.pop() {
            Tree::at(&*view, item.moment()).each_member(folder, |row, _| {
                folders.extend(row.is_dir().then_some(row.id));
                members.push((folder, row.id));
                Ok(())
            })?;
        }
    }
    for batch in members.chunks(PAGE_ROWS).map(<[_]>::to_vec) {
        let path = path.clone();
        store.edit_blocking(Purpose::Change, move |edit| {
            edit.lock_history(false)?;
            trash::find_by_path(edit.view(), &path)?;
            batch.iter().try_for_each(|&(folder, id)| places::renew(edit, folder, id))
        })?;
    }
    Ok(())
}

/// Brings back the item at `path`, and gives the folders that are still to be filled.
pub(crate) fn begin(
    edit: &mut Edit,
    path: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<(Outcome, Vec<Refill>)> {
    edit.lock_history(false)?;
    let destination = edit.lock_one(to, Links::Keep)?;
    let (_, item) = trash::find_by_path(edit.view(), path)?;
    let outcome = destination.receive(existing)?;
    places::mend_path(edit, &destination)?;
    edit.cause = Some(Cause::Restored);
    let refill = revive(edit, &item.key, item.past, &Slot::of(&destination), destination.node())?;
    Ok((outcome, fill(edit, Vec::from_iter(refill))?))
}

/// Goes on with the folders of an item that has come back to `to`.
pub(crate) fn resume(
    edit: &mut Edit,
    to: &VfsPath,
    mut folders: Vec<Refill>,
) -> Result<Vec<Refill>> {
    edit.lock_history(false)?;
    edit.lock_one(to, Links::Keep)?;
    edit.cause = Some(Cause::Continued);
    // The members of a folder that has been moved or deleted meanwhile stay in its trash.
    let tree = edit.tree();
    folders.retain(|Refill { slot, id, .. }| {
        let row = tree.member(slot.parent(), slot.path.name());
        slot.is_in(&tree) && row.is_ok_and(|row| row.is_some_and(|row| row.id == *id))
    });
    fill(edit, folders)
}

fn fill(edit: &mut Edit, mut folders: Vec<Refill>) -> Result<Vec<Refill>> {
    let (view, mut budget) = (edit.view(), STEP_ROWS);
    while budget > 0
        && let Some(mut folder) = folders.pop()
    {
        let page = view.page::<Past>(&folder.keys, budget)?;
        if let Some((last, _)) = page.last().filter(|_| page.len() == budget) {
            folder.keys.pass(last);
            folders.push(folder.clone());
        }
        budget = budget.saturating_sub(page.len().max(1));
        for (key, past) in page {
            if folder.sweep.took(&past)
                && !past.is_dropped
                && view.get::<Held>(&key)?.is_none()
                && view.get::<Row>(Past::row_key(&key))?.is_none()
            {
                let slot = folder.slot.child(folder.id, &past.row.name)?;
                folders.extend(revive(edit, &key, past, &slot, None)?);
            }
        }
    }
    Ok(folders)
}

fn revive(
    edit: &mut Edit,
    key: &[u8],
    past: Past,
    slot: &Slot,
    occupant: Option<&Row>,
) -> Result<Option<Refill>> {
    let (id, died) = (past.row.id, past.died.sequence);
    let known = places::get(edit.view(), id)?;
    if known.as_ref().is_some_and(|place| place.has_heirs || place.ended != Some(died)) {
        // Another file has taken over an identity, and no two may share one.
        let copy = TreeCopy::begin(edit, Moment::After(died - 1), past.row.clone(), Extent::Tree)?;
        let row = copy.finish(edit)?;
        place(edit, slot, occupant, row)?;
        return edit.amend(key, &past, &Past { is_hidden: true, ..past.clone() }).map(|()| None);
    }
    edit.amend(key, &past, &Past { end_reason: EndReason::Moved, cost: 0, ..past.clone() })?;
    places::renew(edit, leading_number(key), id)?;
    edit.departure = Some(past.event_key());
    place(edit, slot, occupant, past.row)?;
    let keys = Tree::member_keys(id).reversed();
    Ok(known.and_then(|it| it.sweep).map(|sweep| Refill { slot: slot.clone(), id, sweep, keys }))
}
