//! Returns a path to an earlier state, by changing only what differs. That is one more commit, so
//! it can be undone like any other.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use vfs_core::backend::check_changeable;
use vfs_core::{ErrorKind, Extent, Links, Result, VfsPath};

use super::When;
use crate::catalog::View;
use crate::catalog::rows::{EndReason, Row};
use crate::tree::operations::{create_in, duplicate, overwritten, place};
use crate::tree::{Edit, Moment, Slot, Tree};

const LISTED_STEPS: usize = 10_000;

/// What a restore does to one path, with all beneath it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RestoreStep {
    /// It is brought back.
    Create,
    /// It gets its earlier content or properties.
    Replace,
    /// It did not exist then, and goes to the trash.
    Remove,
    /// It stays as it is, for the limit on versions has dropped its earlier content.
    Skip,
}

/// What a restore did, or would do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RestoreReport {
    /// The first 10,000 steps.
    pub steps: Vec<(VfsPath, RestoreStep)>,
    /// How many steps there are.
    pub count: u64,
    /// Restoring the same path to this time undoes it. None if nothing was changed.
    pub undo: Option<SystemTime>,
}

/// A walk that compares the present tree with an earlier one, and undoes the differences.
struct Restorer<'a, 'e> {
    view: &'a dyn View,
    moment: Moment,
    /// None for a dry run.
    edit: Option<&'e mut Edit<'a>>,
    report: RestoreReport,
}

pub(crate) fn plan(view: &dyn View, path: &VfsPath, when: &When) -> Result<RestoreReport> {
    Restorer {
        view,
        moment: Moment::After(when.sequence(view)?),
        edit: None,
        report: RestoreReport::default(),
    }
    .run(path)
}

pub(crate) fn restore(edit: &mut Edit, path: &VfsPath, when: &When) -> Result<RestoreReport> {
    // The whole tree, for parents may have to be made; that keeps expiry out as well.
    edit.transaction.lock(&[VfsPath::root()], false)?;
    let (view, report) = (edit.view(), RestoreReport::default());
    let mut report =
        Restorer { view, moment: Moment::After(when.sequence(view)?), edit: Some(edit), report }
            .run(path)?;
    report.undo = (report.count > 0).then_some(edit.stamp()?.time - Duration::from_nanos(1));
    Ok(report)
}

impl<'a> Restorer<'a, '_> {
    fn run(mut self, path: &VfsPath) -> Result<RestoreReport> {
        if !path.is_root() {
            check_changeable(path)?;
        }
        let (now, then) = (Tree::at(self.view, Moment::Now), Tree::at(self.view, self.moment));
        let path = now.locate(path, Links::Keep)?.path;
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
                (None, Some(edit)) if earlier.is_some() => create_in(edit, &slot, None)?.id,
                (None, _) => u64::MAX,
            };
            (slot, current) = (slot.child(parent, name)?, now.member(parent, name)?);
        }
        if earlier.is_none() && current.is_none() {
            return Err(path.error(ErrorKind::NotFound, "it exists neither now nor then"));
        }
        self.entry(&slot, earlier, current).map(|()| self.report)
    }

    fn step(
        &mut self,
        slot: &Slot,
        step: RestoreStep,
        change: impl FnOnce(&mut Edit<'a>) -> Result<()>,
    ) -> Result<()> {
        self.report.count += 1;
        if self.report.steps.len() < LISTED_STEPS {
            self.report.steps.push((slot.path.clone(), step));
        }
        self.edit.as_deref_mut().map_or(Ok(()), change)
    }

    fn entry(
        &mut self,
        slot: &Slot,
        earlier: Option<(Row, bool)>,
        current: Option<Row>,
    ) -> Result<()> {
        let moment = self.moment;
        let looks = |row: &Row| {
            (row.kind, row.content, row.properties, row.target.clone(), row.mode, row.modified)
        };
        match (earlier, current) {
            (None, None) => Ok(()),
            (Some((_, false)), _) => self.step(slot, RestoreStep::Skip, |_| Ok(())),
            (None, Some(row)) => self.step(slot, RestoreStep::Remove, |edit| {
                edit.set(slot, Some((row, EndReason::Removed)), None)
            }),
            (Some((then, _)), Some(now)) if then.is_dir() && now.is_dir() => {
                if (then.properties, then.mode) != (now.properties, now.mode) {
                    let new = Row { properties: then.properties, mode: then.mode, ..now.clone() };
                    self.step(slot, RestoreStep::Replace, |edit| {
                        edit.set(slot, Some((now.clone(), EndReason::Updated)), Some(new))
                    })?;
                }
                self.members(slot, then.id, now.id)
            }
            (Some((then, _)), Some(now)) if looks(&then) == looks(&now) => Ok(()),
            (Some((then, _)), now) => {
                let step = if now.is_some() { RestoreStep::Replace } else { RestoreStep::Create };
                self.step(slot, step, |edit| {
                    // Another file of the same name must not take over the identity of this one.
                    let kept = overwritten(now.as_ref(), &then).filter(|now| now.id == then.id);
                    let (mut copy, _) = duplicate(edit, moment, then, Extent::Tree, 0)?;
                    copy.id = kept.map_or(copy.id, |now| now.id);
                    place(edit, slot, now.as_ref(), copy)
                })
            }
        }
    }

    fn members(&mut self, slot: &Slot, earlier: u64, current: u64) -> Result<()> {
        let (now, then) = (Tree::at(self.view, Moment::Now), Tree::at(self.view, self.moment));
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
