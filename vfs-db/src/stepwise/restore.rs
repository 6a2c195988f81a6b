//! Compares the two states and builds the folders that return, while others go on writing. A short
//! transaction then puts the differences in place, or several do if there are very many.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::{Restore, RestoreReport};
use vfs_core::{Result, VfsPath};

use super::STEP_ROWS;
use crate::catalog::Purpose;
use crate::catalog::rows::{Cause, Row};
use crate::history::restore::{Copies, Plan, at_once, just_before, plan};
use crate::history::sequence_of;
use crate::store::pins::Pin;
use crate::store::{Editor, blocking};
use crate::tree::{Edit, TreeCopy};

/// A restore with up to this many differences shows whole or not at all.
const ATOMIC_DIFFERENCES: usize = 5000;
/// How many differences one transaction of a larger restore undoes.
const STEP_DIFFERENCES: usize = 500;
/// How often others' changes may make a restore compare again, before it takes one transaction for the rest.
const MOST_SETBACKS: usize = 4;
/// How many of a restore's folders share their transactions.
const FOLDERS_AT_ONCE: usize = 100;

/// A restore under way.
struct Restoring<'a> {
    editor: Editor<'a>,
    path: VfsPath,
    request: Restore,
    /// The time before its first commit, once there has been one.
    undo: Option<SystemTime>,
}

/// Like [`History::restore`](vfs_core::history::History::restore).
pub(crate) async fn restore(
    editor: Editor<'_>,
    path: &VfsPath,
    request: Restore,
) -> Result<RestoreReport> {
    let mut restoring = Restoring { editor, path: path.clone(), request, undo: None };
    let mut plan = restoring.compare(None).await?;
    if plan.differences.len() <= ATOMIC_DIFFERENCES {
        return restoring.finish(plan).await;
    }
    let (mut report, mut setbacks) = (plan.report.clone(), 0);
    loop {
        let is_undisturbed = restoring.apply_in_steps(&plan).await?;
        if is_undisturbed && plan.has_all_differences {
            break;
        }
        setbacks += usize::from(!is_undisturbed);
        plan = restoring.compare(Some(plan.state)).await?;
        if plan.differences.len() <= ATOMIC_DIFFERENCES || setbacks == MOST_SETBACKS {
            let rest = restoring.finish(plan).await?;
            restoring.undo = restoring.undo.or(rest.undo);
            break;
        }
    }
    report.undo = restoring.undo;
    Ok(report)
}

impl Restoring<'_> {
    /// A time that has not come yet would stand for a later commit each time, so the first `state` holds.
    async fn compare(&self, state: Option<u64>) -> Result<Arc<Plan>> {
        let (store, path, request) =
            (self.editor.store.clone(), self.path.clone(), self.request.clone());
        blocking(move || {
            let view = store.catalog.view()?;
            let retained = sequence_of(&*view, &request.when)?;
            plan(&*view, &path, &request, state.unwrap_or(retained)).map(Arc::new)
        })
        .await
    }

    fn cause(&self) -> Cause {
        if self.undo.is_some() { Cause::Continued } else { Cause::Restored }
    }

    /// False if it has stopped because a difference no longer holds.
    async fn apply_in_steps(&mut self, plan: &Arc<Plan>) -> Result<bool> {
        for start in (0..plan.differences.len()).step_by(STEP_DIFFERENCES) {
            let range = start..plan.differences.len().min(start + STEP_DIFFERENCES);
            let (copies, pins) = self.build(plan, range.clone()).await?;
            let (plan, cause) = (plan.clone(), self.cause());
            let step = move |edit: &mut Edit| {
                let _pinned_until_the_commit = &pins;
                edit.cause = Some(cause);
                let is_applied = plan.apply(edit, &plan.differences[range.clone()], &copies)?;
                is_applied.then(|| just_before(edit)).transpose()
            };
            match self.editor.edit(Purpose::Change, step).await? {
                Some(time) => self.undo = self.undo.or(Some(time)),
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Undoes all differences in one transaction, which compares again if the plan no longer holds.
    async fn finish(&self, plan: Arc<Plan>) -> Result<RestoreReport> {
        if plan.differences.is_empty() {
            return Ok(plan.report.clone());
        }
        let (copies, pins) = self.build(&plan, 0..plan.differences.len()).await?;
        let (path, request, cause) = (self.path.clone(), self.request.clone(), self.cause());
        let last_step = move |edit: &mut Edit| {
            let _pinned_until_the_commit = &pins;
            edit.cause = Some(cause);
            if plan.has_all_differences && plan.apply(edit, &plan.differences, &copies)? {
                let mut report = plan.report.clone();
                report.undo = Some(just_before(edit)?);
                return Ok(report);
            }
            let copies = if plan.is_stale(edit)? { &Copies::new() } else { &copies };
            at_once(edit, &path, (&request, plan.state), copies)
        };
        self.editor.edit(Purpose::Change, last_step).await
    }

    /// Copies ahead the folders that return in a range of the plan's differences. The copies stay for
    /// as long as their pins do.
    async fn build(&self, plan: &Arc<Plan>, range: Range<usize>) -> Result<(Copies, Vec<Pin>)> {
        let (mut copies, mut pins) = (Copies::new(), Vec::new());
        if self.editor.store.catalog.has_one_writer() {
            let folders = plan.differences[range].iter().filter_map(|it| it.returning_folder());
            let folders: Vec<Row> = folders.cloned().collect();
            for folders in folders.chunks(FOLDERS_AT_ONCE) {
                let (built, pinned) = self.build_folders(plan.clone(), folders.to_vec()).await?;
                copies.extend(built.into_iter().map(|copy| (copy.original, copy)));
                pins.extend(pinned);
            }
        }
        Ok((copies, pins))
    }

    async fn build_folders(
        &self,
        plan: Arc<Plan>,
        folders: Vec<Row>,
    ) -> Result<(Vec<TreeCopy>, Vec<Pin>)> {
        let pins = self.editor.store.pins.clone();
        let begin = move |edit: &mut Edit| {
            let begin = |row: &Row| {
                let copy = plan.begin_copy(edit, row)?;
                let pin = pins.pin_folder(copy.id());
                Ok((copy, pin))
            };
            folders.iter().map(begin).collect::<Result<(Vec<_>, Vec<_>)>>()
        };
        let (mut copies, pins) = self.editor.edit(Purpose::Change, begin).await?;
        while !copies.iter().all(TreeCopy::is_complete) {
            let step = move |edit: &mut Edit| {
                let (mut copies, mut rows) = (copies.clone(), STEP_ROWS);
                copies
                    .iter_mut()
                    .try_for_each(|copy| copy.advance(edit, &mut rows))
                    .map(|()| copies)
            };
            copies = self.editor.edit(Purpose::Change, step).await?;
        }
        Ok((copies, pins))
    }
}
