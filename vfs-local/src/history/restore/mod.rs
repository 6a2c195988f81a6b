//! Returns a path to an earlier state, by undoing what the server has done there since.
//!
//! Each step is an ordinary change, and so part of history. What was moved is moved back, which needs
//! no space and keeps its identity. What was replaced or deleted is copied from the archive.

mod claims;
mod plan;
mod revivals;
mod steps;

use std::time::{Duration, SystemTime};

use vfs_core::backend::{check_changeable, locate};
use vfs_core::history::{Restore, RestoreReport, When};
use vfs_core::{ErrorKind, Kind, Links, Result, VfsPath};

use self::plan::Plan;
use self::revivals::Revivals;
use crate::archive::{Recorder, What};
use crate::history::moment::Moment;
use crate::history::trail::Slot;
use crate::history::{Past, views};

pub(crate) fn restore(
    past: &Past,
    by: &Recorder,
    path: &VfsPath,
    restore: &Restore,
) -> Result<RestoreReport> {
    let When::At(time) = restore.when else {
        return Err(path.error(ErrorKind::Unsupported, "a plain folder has no snapshots"));
    };
    if !path.is_root() {
        check_changeable(path)?;
    }
    let at = locate(&**past.root(), path, Links::Keep)?;
    let (path, archives) = (&at.path, past.archives.covering(&at.path)?);
    let _pins = views::pin(&archives)?;
    let slot = if at.directory().is_ok() { Slot::of_folder(path) } else { Slot::of_name(path) };
    let moment = Moment::read(past, &archives, slot, time)?;
    let plan = Plan::make(past, by, restore, &moment, path)?;
    if restore.is_dry_run || plan.steps.is_empty() {
        return Ok(plan.into_preview());
    }
    let revivals = Revivals::read(&archives, time)?;
    let undo = SystemTime::now() - Duration::from_nanos(1);
    let kind = at.node().map_or(Kind::Directory, |node| node.status.kind());
    by.begin_in(past.archives.holding(path)?, path, What::Restored, kind).record();
    let by = Recorder { is_part: true, ..by.clone() };
    // Each archive must be able to tell the steps of one restore from those of the next.
    for inner in archives.iter().filter(|archive| !path.starts_with(&archive.path)) {
        by.begin_in(Some(inner.clone()), &inner.path, What::Restored, Kind::Directory).record();
    }
    let mut report = steps::run(&by, plan, &revivals, undo)?;
    report.undo = (report.changes() > 0).then_some(undo);
    Ok(report)
}
