//! Returns a path to an earlier state, by changing only what differs. That is one more commit, so
//! it can be undone like any other.

use std::collections::HashMap;
use std::time::Duration;

use vfs_core::backend::check_changeable;
use vfs_core::history::{RestoreReport, RestoreStep, When};
use vfs_core::{ErrorKind, Extent, Links, Result, VfsPath};

use super::sequence_of;
use super::touched::has_changed;
use crate::catalog::View;
use crate::catalog::rows::{EndReason, Row};
use crate::tree::losses::has_lost;
use crate::tree::operations::{create_in, overwritten, place};
use crate::tree::{Edit, Moment, Slot, Tree, TreeCopy};

/// The most differences that a plan holds in memory. With more, the restore finds them again.
const PLANNED_DIFFERENCES: usize = 50_000;

/// Folders that have been copied ahead, by the id of their original.
pub(crate) type Copies = HashMap<u64, TreeCopy>;

/// One name whose entry is not what it was.
struct Difference {
    slot: Slot,
    earlier: Option<Row>,
    current: Option<Row>,
}

impl Difference {
    /// Both are folders, so the members stay.
    fn is_in_metadata(&self) -> bool {
        [&self.earlier, &self.current].iter().all(|row| row.as_ref().is_some_and(Row::is_dir))
    }

    fn still_holds(&self, now: &Tree) -> Result<bool> {
        let Self { slot, current, .. } = self;
        Ok(slot.is_in(now) && now.member(slot.parent(), slot.path.name())? == *current)
    }

    fn undo(&self, edit: &mut Edit, moment: Moment, copies: &Copies) -> Result<()> {
        match (&self.earlier, self.current.clone()) {
            (None, now) => edit.set(&self.slot, now.map(|row| (row, EndReason::Removed)), None),
            (Some(then), Some(now)) if self.is_in_metadata() => {
                let new = Row { properties: then.properties, mode: then.mode, ..now.clone() };
                edit.set(&self.slot, Some((now, EndReason::Updated)), Some(new))
            }
            (Some(then), now) => {
                let copy = match copies.get(&then.id).filter(|copy| copy.moment == moment) {
                    Some(copy) => copy.clone(),
                    None => TreeCopy::begin(edit, moment, then.clone(), Extent::Tree)?,
                };
                let mut row = copy.finish(edit)?;
                // Another file of the same name must not take over the identity of this one.
                let kept = overwritten(now.as_ref(), then).filter(|now| now.id == then.id);
                row.id = kept.map_or(row.id, |now| now.id);
                place(edit, &self.slot, now.as_ref(), row)
            }
        }
    }
}

/// What a restore would do, as one view of the catalog shows it.
pub(crate) struct Plan {
    pub moment: Moment,
    /// The last commit that the view showed.
    sequence: u64,
    pub report: RestoreReport,
    differences: Vec<Difference>,
    has_all_differences: bool,
}

impl Plan {
    /// The folders that come back with all beneath them.
    pub fn returning_folders(&self) -> impl Iterator<Item = &Row> {
        let whole = self.differences.iter().filter(|difference| !difference.is_in_metadata());
        whole.filter_map(|difference| difference.earlier.as_ref().filter(|row| row.is_dir()))
    }

    /// The paths of the folders that go with all beneath them.
    fn leaving_folders(&self) -> impl Iterator<Item = &VfsPath> {
        let whole = self.differences.iter().filter(|difference| !difference.is_in_metadata());
        whole.filter(|it| it.current.as_ref().is_some_and(Row::is_dir)).map(|it| &it.slot.path)
    }

    /// Whether it can be carried out as it is. A change at a name that it leaves alone does not
    /// matter: that counts as made after the restore. One within a folder that goes does, since it
    /// may have moved there something that must stay.
    fn still_holds(&self, now: &Tree, moment: Moment) -> Result<bool> {
        let is_whole = self.has_all_differences
            && self.moment == moment
            && !has_changed(now.view, self.leaving_folders(), self.sequence)?;
        self.differences.iter().try_fold(is_whole, |holds, it| Ok(holds && it.still_holds(now)?))
    }
}

/// A walk that compares the present tree with an earlier one, and undoes or notes the differences.
struct Restorer<'a, 'e> {
    view: &'a dyn View,
    /// None for a dry run.
    edit: Option<(&'e mut Edit<'a>, &'e Copies)>,
    plan: Plan,
}

pub(crate) fn plan(view: &dyn View, path: &VfsPath, when: &When) -> Result<Plan> {
    Restorer::new(view, Moment::After(sequence_of(view, when)?), None)?.run(path)
}

/// Follows `plan` if that still holds, and otherwise compares the trees again.
pub(crate) fn restore(
    edit: &mut Edit,
    path: &VfsPath,
    when: &When,
    plan: Option<&Plan>,
    copies: &Copies,
) -> Result<RestoreReport> {
    lock(edit, path)?;
    let moment = Moment::After(sequence_of(edit.view(), when)?);
    // What was read before a purge or a thinning would bring back what is gone, or half a folder.
    let is_stale = plan.map_or(Ok(false), |it| has_lost(edit.view(), it.moment, it.sequence))?;
    let (plan, copies) = if is_stale { (None, &Copies::new()) } else { (plan, copies) };
    let mut report = match plan {
        Some(plan) if plan.still_holds(&edit.tree(), moment)? => {
            plan.differences.iter().try_for_each(|it| it.undo(edit, moment, copies))?;
            plan.report.clone()
        }
        _ => Restorer::new(edit.view(), moment, Some((edit, copies)))?.run(path)?.report,
    };
    report.undo = (report.count > 0).then_some(edit.stamp()?.time - Duration::from_nanos(1));
    Ok(report)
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

impl<'a, 'e> Restorer<'a, 'e> {
    fn new(
        view: &'a dyn View,
        moment: Moment,
        edit: Option<(&'e mut Edit<'a>, &'e Copies)>,
    ) -> Result<Self> {
        let (sequence, (report, differences)) = (view.last_stamp()?.sequence, Default::default());
        let plan = Plan { moment, sequence, report, differences, has_all_differences: true };
        Ok(Self { view, edit, plan })
    }

    fn run(mut self, path: &VfsPath) -> Result<Plan> {
        if !path.is_root() {
            check_changeable(path)?;
        }
        let (now, then) = (Tree::at(self.view, Moment::Now), Tree::at(self.view, self.plan.moment));
        let path = now.locate(path, Links::Keep)?.path;
        if then.has_dropped(&path)? {
            self.plan.report.add(&path, RestoreStep::Skip);
            return Ok(self.plan);
        }
        let earlier =
            match path.parent().map(|parent| then.locate(&parent, Links::Follow)).transpose()? {
                None => then.member_or_dropped(0, "")?,
                Some(parent) => parent
                    .directory()
                    .map_or(Ok(None), |row| then.member_or_dropped(row.id, path.name()))?,
            };
        let (mut slot, mut current) = (Slot::root(), now.member(0, "")?);
        for name in path.segments() {
            let parent = match (current, &mut self.edit) {
                (Some(row), _) if row.is_dir() => row.id,
                (Some(_), _) => {
                    return Err(slot.path.error(ErrorKind::NotADirectory, "restore it too"));
                }
                (None, Some((edit, _))) if earlier.is_some() => create_in(edit, &slot, None)?.id,
                (None, _) => u64::MAX,
            };
            (slot, current) = (slot.child(parent, name)?, now.member(parent, name)?);
        }
        if earlier.is_none() && current.is_none() {
            return Err(path.error(ErrorKind::NotFound, "it exists neither now nor then"));
        }
        self.entry(&slot, earlier, current).map(|()| self.plan)
    }

    fn report(&mut self, slot: &Slot, step: RestoreStep) {
        self.plan.report.add(&slot.path, step);
    }

    fn differs(&mut self, slot: &Slot, earlier: Option<Row>, current: Option<Row>) -> Result<()> {
        let step = match (&earlier, &current) {
            (None, _) => RestoreStep::Remove,
            (_, None) => RestoreStep::Create,
            _ => RestoreStep::Replace,
        };
        self.report(slot, step);
        let (difference, plan) =
            (Difference { slot: slot.clone(), earlier, current }, &mut self.plan);
        match &mut self.edit {
            Some((edit, copies)) => return difference.undo(edit, plan.moment, copies),
            None if plan.differences.len() < PLANNED_DIFFERENCES => {
                plan.differences.push(difference)
            }
            None => plan.has_all_differences = false,
        }
        Ok(())
    }

    fn entry(
        &mut self,
        slot: &Slot,
        earlier: Option<(Row, bool)>,
        current: Option<Row>,
    ) -> Result<()> {
        let looks = |row: &Row| {
            (row.kind, row.content, row.properties, row.target.clone(), row.mode, row.modified)
        };
        match (earlier, current) {
            (None, None) => Ok(()),
            (Some((_, false)), _) => {
                self.report(slot, RestoreStep::Skip);
                Ok(())
            }
            (Some((then, _)), Some(now)) if then.is_dir() && now.is_dir() => {
                let (earlier, current) = (then.id, now.id);
                if (then.properties, then.mode) != (now.properties, now.mode) {
                    self.differs(slot, Some(then), Some(now))?;
                }
                self.members(slot, earlier, current)
            }
            (Some((then, _)), Some(now)) if looks(&then) == looks(&now) => Ok(()),
            (earlier, current) => self.differs(slot, earlier.map(|(row, _)| row), current),
        }
    }

    fn members(&mut self, slot: &Slot, earlier: u64, current: u64) -> Result<()> {
        let (now, then) = (Tree::at(self.view, Moment::Now), Tree::at(self.view, self.plan.moment));
        now.each_member(current, |row, _| match then.member_or_dropped(earlier, &row.name)? {
            None => self.entry(&slot.child(current, &row.name)?, None, Some(row)),
            Some(_) => Ok(()),
        })?;
        then.each_member(earlier, |row, is_whole| {
            let (slot, present) =
                (slot.child(current, &row.name)?, now.member(current, &row.name)?);
            self.entry(&slot, Some((row, is_whole)), present)
        })
    }
}
