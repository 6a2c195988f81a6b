//! Large copies and restores. An embedded store has one writer, so one long transaction would hold
//! up all others. A tree is therefore built out of sight in short ones, and only the last shows it.

use std::sync::Arc;

use vfs_core::backend::{Located, locate_transfer};
use vfs_core::history::{RestoreReport, When};
use vfs_core::{Existing, Extent, Links, Outcome, Result, VfsPath};

use crate::catalog::rows::{Horizons, Row};
use crate::catalog::{Purpose, View};
use crate::history::restore::{self, Copies};
use crate::history::touched::has_changed;
use crate::history::views;
use crate::store::pins::Pin;
use crate::store::{Store, blocking};
use crate::tree::losses::has_lost;
use crate::tree::operations::{overwritten, place};
use crate::tree::{Edit, Moment, ResolvedRow, Slot, TreeCopy};

/// How many rows one transaction copies: few enough to fit into the memtable.
const STEP_ROWS: usize = 1500;
/// How many of a restore's folders share their transactions.
const FOLDERS_AT_ONCE: usize = 100;

/// What one transaction of a copy has achieved.
enum Step {
    Placed(Outcome),
    /// The pin keeps the collector from the unplaced folder.
    Unfinished(Box<TreeCopy>, Pin),
}

/// Like [`Vfs::copy`](vfs_core::Vfs::copy).
pub(crate) async fn copy(
    store: &Store,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
    extent: Extent,
) -> Result<Outcome> {
    let step_rows = if store.catalog.has_one_writer() { STEP_ROWS } else { usize::MAX };
    let mut unfinished: Option<(Box<TreeCopy>, Pin)> = None;
    loop {
        let (from, to, pins) = (from.clone(), to.clone(), store.pins.clone());
        let step = move |edit: &mut Edit| {
            let (source, destination) = lock_ends(edit, &from, &to, existing)?;
            let outcome = destination.receive(existing)?;
            let (mut copy, mut rows) = match &unfinished {
                Some((copy, _)) if can_go_on(edit.view(), copy, &source)? => {
                    (TreeCopy::clone(copy), step_rows)
                }
                // A copy of a source that keeps changing must end too, so it gets one transaction.
                earlier => {
                    let rows = if earlier.is_some() { usize::MAX } else { step_rows };
                    (TreeCopy::begin(edit, source.moment, source.row, extent)?, rows)
                }
            };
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
        match store.edit(Purpose::Change, step).await? {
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

/// Whether what has been copied so far and the rest of `source` are of one state of the tree.
fn can_go_on(view: &dyn View, copy: &TreeCopy, source: &ResolvedRow) -> Result<bool> {
    Ok(match copy.moment {
        _ if copy.original != source.row.id => false,
        Moment::Now => !has_changed(view, [&source.path], copy.last_step)?,
        moment if has_lost(view, moment, copy.last_step)? => false,
        // A time that has not come yet stands for a later commit at each step.
        Moment::After(sequence) => {
            copy.moment == source.moment || view.single::<Horizons>()?.history.sequence <= sequence
        }
    })
}

/// Compares the two states and builds the folders that return, while others go on writing. The
/// last transaction then only puts the differences in place.
pub(crate) async fn restore(
    store: &Arc<Store>,
    path: &VfsPath,
    when: When,
) -> Result<RestoreReport> {
    let (path, mut copies, mut pins) = (path.clone(), Copies::new(), Vec::new());
    let mut plan = None;
    if store.catalog.has_one_writer() {
        let (shared, path, when) = (store.clone(), path.clone(), when.clone());
        let plan = plan
            .insert(blocking(move || restore::plan(&*shared.catalog.view()?, &path, &when)).await?);
        let folders: Vec<_> = plan.returning_folders().collect();
        for folders in folders.chunks(FOLDERS_AT_ONCE) {
            let (built, pinned) = build(store, plan.moment, folders).await?;
            copies.extend(built.into_iter().map(|copy| (copy.original, copy)));
            pins.extend(pinned);
        }
    }
    let last_step = move |edit: &mut Edit| {
        let _pinned_until_the_commit = &pins;
        restore::restore(edit, &path, &when, plan.as_ref(), &copies)
    };
    store.edit(Purpose::Change, last_step).await
}

/// Complete copies of `folders` as they were at `moment`, which stay for as long as their pins do.
async fn build(
    store: &Store,
    moment: Moment,
    folders: &[&Row],
) -> Result<(Vec<TreeCopy>, Vec<Pin>)> {
    let (folders, pins): (Vec<Row>, _) =
        (folders.iter().copied().cloned().collect(), store.pins.clone());
    let begin = move |edit: &mut Edit| {
        let begin = |row: &Row| {
            let copy = TreeCopy::begin(edit, moment, row.clone(), Extent::Tree)?;
            let pin = pins.pin_folder(copy.id());
            Ok((copy, pin))
        };
        folders.iter().map(begin).collect::<Result<(Vec<_>, Vec<_>)>>()
    };
    let (mut copies, pins) = store.edit(Purpose::Change, begin).await?;
    while !copies.iter().all(TreeCopy::is_complete) {
        let step = move |edit: &mut Edit| {
            let (mut copies, mut rows) = (copies.clone(), STEP_ROWS);
            copies.iter_mut().try_for_each(|copy| copy.advance(edit, &mut rows)).map(|()| copies)
        };
        copies = store.edit(Purpose::Change, step).await?;
    }
    Ok((copies, pins))
}
