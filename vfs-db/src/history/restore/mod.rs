//! Returns a path to an earlier state, by changing only what differs. That is more commits, so it can
//! be undone like any other change.

mod compare;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use vfs_core::backend::check_changeable;
use vfs_core::history::{Restore, RestoreReport};
use vfs_core::{Extent, Kind, Links, Result, VfsPath};

pub(crate) use self::compare::plan;
use super::touched::has_changed;
use super::{common_ancestor, sequence_of};
use crate::catalog::rows::{Cause, EndReason, ROOT, Row};
use crate::tree::losses::has_lost;
use crate::tree::operations::{create_in, overwritten, place};
use crate::tree::{Edit, Moment, Slot, Tree, TreeCopy, places};

/// Folders that have been copied ahead, by the id of their original.
pub(crate) type Copies = HashMap<u64, TreeCopy>;

/// One name whose entry is not what it was.
pub(crate) struct Difference {
    slot: Slot,
    earlier: Option<Row>,
    current: Option<Row>,
    /// Where the `earlier` file is now, with its row, if it has to leave there.
    renamed: Option<Box<(Slot, Row)>>,
}

/// Makes one difference of each two in which a file leaves one name and returns to another. That file
/// is moved back, and so keeps its identity.
fn join_renames(differences: Vec<Difference>) -> Vec<Difference> {
    let files = differences.iter().flat_map(|it| &it.earlier).filter(|row| row.kind == Kind::File);
    let mut returning: HashSet<u64> = files.map(|row| row.id).collect();
    let (mut renamed, mut rest) = (HashMap::new(), Vec::new());
    for difference in differences {
        match difference {
            Difference { slot, earlier: None, current: Some(row), .. }
                if returning.remove(&row.id) =>
            {
                renamed.insert(row.id, Box::new((slot, row)));
            }
            other => rest.push(other),
        }
    }
    for difference in &mut rest {
        difference.renamed = difference.earlier.as_ref().and_then(|row| renamed.remove(&row.id));
    }
    rest
}

/// Takes a file from its present name, and gives the `restored` row under that file's id.
fn take_back(edit: &mut Edit, (slot, now): &(Slot, Row), restored: Row) -> Result<Row> {
    // Content that does not come along becomes a version.
    let (reason, stored) = match now.content == restored.content {
        true => (EndReason::Moved, now.stored),
        false => (EndReason::Replaced, restored.stored),
    };
    let departure = edit.next_event()?;
    edit.set(slot, Some((now.clone(), reason)), None)?;
    edit.departure = Some(departure);
    Ok(Row { id: now.id, stored, ..restored })
}

impl Difference {
    /// Both are folders, so the members stay.
    fn is_in_metadata(&self) -> bool {
        [&self.earlier, &self.current].iter().all(|row| row.as_ref().is_some_and(Row::is_dir))
    }

    /// The folder that comes back with all beneath it.
    pub fn returning_folder(&self) -> Option<&Row> {
        self.earlier.as_ref().filter(|row| row.is_dir() && !self.is_in_metadata())
    }

    /// The path of the folder that goes with all beneath it.
    fn leaving_folder(&self) -> Option<&VfsPath> {
        let is_dir = self.current.as_ref().is_some_and(Row::is_dir);
        (is_dir && !self.is_in_metadata()).then_some(&self.slot.path)
    }

    /// The names that it changes, each with what is there.
    fn slots(&self) -> impl Iterator<Item = (&Slot, Option<&Row>)> {
        let renamed = self.renamed.as_deref().map(|(slot, row)| (slot, Some(row)));
        [(&self.slot, self.current.as_ref())].into_iter().chain(renamed)
    }

    fn still_holds(&self, now: &Tree) -> Result<bool> {
        for (slot, row) in self.slots() {
            if !slot.is_in(now) || now.member(slot.parent(), slot.path.name())?.as_ref() != row {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn undo(&self, edit: &mut Edit, plan: &Plan, copies: &Copies) -> Result<()> {
        match (&self.earlier, self.current.clone()) {
            (None, now) => edit.set(&self.slot, now.map(|row| (row, EndReason::Removed)), None),
            (Some(then), Some(now)) if self.is_in_metadata() => {
                let new = Row { properties: then.properties, mode: then.mode, ..now.clone() };
                edit.set(&self.slot, Some((now, EndReason::Updated)), Some(new))
            }
            (Some(then), now) => {
                let copy = match copies.get(&then.id) {
                    Some(copy) => copy.clone(),
                    None => plan.begin_copy(edit, then)?,
                };
                let mut row = copy.finish(edit)?;
                // Another file of the same name must not take over the identity of this one.
                let kept = overwritten(now.as_ref(), then).filter(|now| now.id == then.id);
                row.id = kept.map_or(row.id, |now| now.id);
                if let Some(renamed) = &self.renamed {
                    row = take_back(edit, renamed, row)?;
                }
                places::note_descent(edit, &row, then.id, plan.state)?;
                place(edit, &self.slot, now.as_ref(), row)
            }
        }
    }
}

/// What a restore would do, as one view of the catalog shows it.
pub(crate) struct Plan {
    /// The last commit of the state to go back to.
    pub state: u64,
    /// The last commit that the view showed.
    sequence: u64,
    pub report: RestoreReport,
    pub differences: Vec<Difference>,
    pub has_all_differences: bool,
    /// The ids of the members of returning folders that must not come back.
    omitted: Arc<HashSet<u64>>,
    /// The folder above the restored path, if that has to be made first.
    missing_parent: Option<VfsPath>,
}

impl Plan {
    pub fn begin_copy(&self, edit: &mut Edit, row: &Row) -> Result<TreeCopy> {
        let mut copy = TreeCopy::begin(edit, Moment::After(self.state), row.clone(), Extent::Tree)?;
        (copy.omitted, copy.is_restore) = (self.omitted.clone(), true);
        Ok(copy)
    }

    /// Whether the state has lost rows since. What was read before a purge or a thinning would bring
    /// back what is gone, or half a folder.
    pub fn is_stale(&self, edit: &Edit) -> Result<bool> {
        has_lost(edit.view(), Moment::After(self.state), self.sequence)
    }

    /// Undoes `some` of its differences, unless one of them no longer holds. A change at a name that
    /// it leaves alone does not matter: that counts as made after the restore. One within a folder that
    /// goes does, since it may have moved there something that must stay.
    pub fn apply(&self, edit: &mut Edit, some: &[Difference], copies: &Copies) -> Result<bool> {
        let paths = some.iter().flat_map(Difference::slots).map(|(slot, _)| slot.path.clone());
        let Some(top) = paths.reduce(|top, path| common_ancestor(&top, &path)) else {
            return Ok(true);
        };
        lock(edit, &top)?;
        let (now, leaving) =
            (edit.tree(), Vec::from_iter(some.iter().filter_map(Difference::leaving_folder)));
        if self.is_stale(edit)?
            || (!leaving.is_empty() && has_changed(now.view, leaving, self.sequence)?)
        {
            return Ok(false);
        }
        for difference in some {
            if !difference.still_holds(&now)? {
                return Ok(false);
            }
        }
        edit.cause.get_or_insert(Cause::Restored);
        some.iter().try_for_each(|it| it.undo(edit, self, copies)).map(|()| true)
    }
}

/// The time to restore to in order to undo this edit.
pub(crate) fn just_before(edit: &mut Edit) -> Result<SystemTime> {
    Ok(edit.stamp()?.time - Duration::from_nanos(1))
}

/// Compares the trees and undoes all differences in this one transaction. It goes back at least to the
/// commit `state`, which the `copies` are of.
pub(crate) fn at_once(
    edit: &mut Edit,
    path: &VfsPath,
    (restore, state): (&Restore, u64),
    copies: &Copies,
) -> Result<RestoreReport> {
    lock(edit, path)?;
    // This fails if history no longer reaches that far.
    sequence_of(edit.view(), &restore.when)?;
    edit.cause.get_or_insert(Cause::Restored);
    let mut report = None;
    loop {
        let plan = plan(edit.view(), path, restore, state)?;
        if let Some(parent) = plan.missing_parent.as_ref().filter(|_| plan.report.changes() > 0) {
            make_folders(edit, parent)?;
            continue;
        }
        plan.differences.iter().try_for_each(|it| it.undo(edit, &plan, copies))?;
        let first = report.get_or_insert(plan.report);
        if plan.has_all_differences {
            first.undo = (first.changes() > 0).then_some(just_before(edit)?);
            return Ok(first.clone());
        }
    }
}

fn make_folders(edit: &mut Edit, path: &VfsPath) -> Result<()> {
    let (mut slot, mut parent) = (Slot::root(), ROOT);
    for name in path.segments() {
        slot = slot.child(parent, name)?;
        parent =
            edit.tree().member(parent, name)?.map_or_else(|| create_in(edit, &slot, None), Ok)?.id;
    }
    Ok(())
}

/// Locks `path` and keeps expiry out. Where parents have to be made, it locks the whole tree.
fn lock(edit: &Edit, path: &VfsPath) -> Result<()> {
    if !path.is_root() {
        check_changeable(path)?;
        edit.lock_history(true)?;
        if edit.lock_one(path, Links::Keep)?.parent().is_ok() {
            return Ok(());
        }
    }
    edit.transaction.lock(&[VfsPath::root()], false)
}
