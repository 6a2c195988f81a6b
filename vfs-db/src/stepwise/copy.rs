//! Copies a tree as it was at one instant, in as many transactions as that takes.

use vfs_core::backend::{Located, locate_transfer};
use vfs_core::{Existing, Extent, Links, Outcome, Result, VfsPath};

use super::STEP_ROWS;
use crate::catalog::rows::{Cause, Horizons, Row};
use crate::catalog::{Purpose, View};
use crate::history::touched::has_changed;
use crate::history::views;
use crate::store::Editor;
use crate::store::pins::Pin;
use crate::tree::losses::has_lost;
use crate::tree::operations::{overwritten, place};
use crate::tree::{Edit, Moment, ResolvedRow, Slot, TreeCopy};

/// What one transaction of a copy has achieved.
enum Step {
    Placed(Outcome),
    /// The pin keeps the collector from the unplaced folder.
    Unfinished(Box<TreeCopy>, Pin),
}

/// Like [`Vfs::copy`](vfs_core::Vfs::copy).
pub(crate) async fn copy(
    editor: Editor<'_>,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
    extent: Extent,
) -> Result<Outcome> {
    let store = editor.store;
    let step_rows = if store.catalog.has_one_writer() { STEP_ROWS } else { usize::MAX };
    let mut unfinished: Option<(Box<TreeCopy>, Pin)> = None;
    loop {
        let (from, to, pins) = (from.clone(), to.clone(), store.pins.clone());
        let step = move |edit: &mut Edit| {
            let (source, destination) = lock_ends(edit, &from, &to, existing)?;
            let outcome = destination.receive(existing)?;
            let resumed = match &unfinished {
                Some((copy, _)) => resumed(edit.view(), copy, &source)?,
                None => None,
            };
            let is_from_view = source.origin.is_some();
            let (mut copy, mut rows) = match resumed {
                Some(copy) => (copy, step_rows),
                // A copy of a state that keeps getting lost must end too, so it gets one transaction.
                None => {
                    let rows = if unfinished.is_some() { usize::MAX } else { step_rows };
                    (TreeCopy::begin(edit, source.moment, source.row, extent)?, rows)
                }
            };
            copy.replaced = is_from_view.then(|| destination.path.clone());
            edit.cause = Some(if is_from_view { Cause::Restored } else { Cause::Copied });
            copy.advance(edit, &mut rows)?;
            if !copy.is_complete() {
                let pin = pins.pin_folder(copy.id());
                return Ok(Step::Unfinished(copy.into(), pin));
            }
            let mut row = copy.finish(edit)?;
            row.id = overwritten(destination.node(), &row).map_or(row.id, |old| old.id);
            place(edit, &Slot::of(&destination), destination.node(), row)?;
            Ok(Step::Placed(outcome))
        };
        match editor.edit(Purpose::Change, step).await? {
            Step::Placed(outcome) => return Ok(outcome),
            Step::Unfinished(copy, pin) => unfinished = Some((copy, pin)),
        }
    }
}

/// Locks and finds a copy's source, which may lie in a history view, and its destination.
fn lock_ends(
    edit: &Edit,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<(ResolvedRow, Located<Row>)> {
    if from.reserved_at().is_some() {
        edit.lock_history(true)?;
        let destination = edit.lock_one(to, Links::Keep)?;
        return Ok((views::find(edit.view(), from, Links::Keep)?.into_row()?, destination));
    }
    let [source, destination] =
        edit.lock([from, to], |tree| locate_transfer(tree, from, to, existing))?;
    let row = source.existing()?.clone();
    Ok((ResolvedRow { row, moment: Moment::Now, path: source.path, origin: None }, destination))
}

/// The unfinished `copy`, if the state of `source` that it began with can still be read. Once the
/// source has changed, history has that state.
fn resumed(view: &dyn View, copy: &TreeCopy, source: &ResolvedRow) -> Result<Option<TreeCopy>> {
    let mut copy = copy.clone();
    if copy.moment == Moment::Now && has_changed(view, [&source.path], copy.last_step)? {
        copy.moment = Moment::After(copy.last_step);
    }
    let can_go_on = match copy.moment.sequence() {
        _ if copy.original != source.row.id => false,
        None => true,
        Some(_) if has_lost(view, copy.moment, copy.last_step)? => false,
        // A time that has not come yet stands for a later commit at each step.
        Some(sequence) => {
            copy.moment == source.moment || view.single::<Horizons>()?.history.sequence <= sequence
        }
    };
    Ok(can_go_on.then_some(copy))
}
