//! Recognizes a folder that has been deleted file by file.

use std::collections::HashSet;

use vfs_core::Result;
use vfs_core::history::DELETION_PAUSE;

use super::{Edit, Tree, places};
use crate::catalog::rows::{EndReason, Past, Row, Sweep};
use crate::catalog::{Record, unseal};

/// The deletions by which the edit's actor has just emptied `folder`, if they have.
pub(super) fn of_emptied(edit: &mut Edit, folder: u64) -> Result<Option<Sweep>> {
    let (view, keys) = (edit.view(), Tree::member_keys(folder));
    let mut is_empty = true;
    // The rows are not decoded, so that a folder with a damaged member can still be deleted.
    view.each_raw(Row::TABLE, keys.clone(), |_, _| {
        is_empty = false;
        Ok(false)
    })?;
    if !is_empty {
        return Ok(None);
    }
    let (mut deletions, mut name, mut names) = (Vec::new(), Vec::new(), 0usize);
    view.each_raw(Past::TABLE, keys, |key, value| {
        if let Ok(past) = unseal::<Past>(key, value)
            && past.end_reason == EndReason::Removed
            && past.actor == edit.actor
        {
            if name != Past::row_key(key) {
                (name, names) = (Past::row_key(key).to_vec(), names + 1);
            }
            deletions.push((past.died, names, past.cost, past.row.is_dir().then_some(past.row.id)));
        }
        Ok(true)
    })?;
    deletions.sort_unstable_by_key(|(died, ..)| std::cmp::Reverse(died.sequence));

    let (mut since, mut bytes, mut counted) = (edit.stamp()?, 0u64, HashSet::new());
    for (died, name, cost, subfolder) in deletions {
        if died.time + DELETION_PAUSE < since.time {
            break;
        }
        let inner = subfolder.map_or(Ok(None), |id| places::get(view, id))?;
        let inner = inner.and_then(|place| place.sweep);
        let began = inner.as_ref().map_or(died, |inner| inner.since);
        since = std::cmp::min_by_key(since, began, |stamp| stamp.sequence);
        // Of two entries of one name, the item shows the later.
        if counted.insert(name) {
            bytes = bytes.saturating_add(cost).saturating_add(inner.map_or(0, |it| it.bytes));
        }
    }
    Ok((!counted.is_empty()).then(|| Sweep { since, actor: edit.actor.clone(), bytes }))
}
