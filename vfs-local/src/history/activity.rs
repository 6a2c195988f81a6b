//! Who changed what beneath a folder, and how much history that has left.

use std::time::SystemTime;

use vfs_core::history::{Action, Activity, HistorySize, Pages, Summary};
use vfs_core::{Entry, Kind, Links, Result, VfsPath};

use crate::archive::{Archive, Event, What};
use crate::history::merge::{self, List};
use crate::history::trail::{Slot, Trail};
use crate::history::{Past, is_within, parent_of};

/// Whether a path is in a tree that a copy from another mount is still building.
fn is_unfinished(path: &VfsPath) -> bool {
    path.as_str().contains("/.ourdav-partial-")
}

/// None for an event that people need not see. It `is_outermost` if no archive above its own is read.
fn action_of(event: &Event, is_outermost: bool) -> Option<Action> {
    let action = match event.what {
        What::Written if event.old.is_none() => Action::Created,
        What::Written | What::Appended => Action::Changed,
        What::Updated => Action::Updated,
        What::Moved if !event.from.as_ref().is_some_and(is_unfinished) => Action::Moved,
        What::Moved | What::Copied => Action::Copied,
        What::Deleted => Action::Deleted,
        What::Returned | What::Restored => Action::Restored,
        What::Inherited | What::Revived => return None,
    };
    // Anybody can give a folder such a name, so a move into one must show.
    let is_staged = is_unfinished(&event.path) && event.from.as_ref().is_none_or(is_unfinished);
    // A restore of a folder above has its own event in another archive.
    let is_told = !event.is_part || (is_outermost && event.what == What::Restored);
    (is_told && !is_staged).then_some(action)
}

fn list_in(
    (archive, is_outermost): (&Archive, bool),
    folder: &VfsPath,
    before: Option<SystemTime>,
) -> Result<List<Activity>> {
    let (mut events, mut trail) = (archive.journal()?.backward(), Trail::new(&archive.path));
    let (mut slot, folder) = (Slot::of_folder(folder), folder.clone());
    Ok(merge::list_of(move || {
        while let Some(event) = events.next().transpose()? {
            let fate = trail.undo(&event, |_| false).subject.fate;
            let is_concerned = is_within(&fate.last, &folder)
                || event.from.iter().chain([&event.path]).any(|path| is_within(path, &slot.path))
                || (event.what == What::Restored && is_within(&slot.path, &event.path));
            slot.undo(&event);
            let is_due = is_concerned && before.is_none_or(|before| event.time < before);
            if let Some(action) = action_of(&event, is_outermost).filter(|_| is_due) {
                let mut entry = Entry::new(event.path.name(), event.kind);
                fate.describe(&event.path, &mut entry);
                let mut activity = Activity::new(event.time, action, event.path.clone(), entry);
                activity.actor = event.actor();
                activity.from = event.from.filter(|_| action == Action::Moved);
                return Ok(Some(activity));
            }
        }
        Ok(None)
    }))
}

pub(crate) fn pages(
    past: &Past,
    folder: &VfsPath,
    before: Option<SystemTime>,
) -> Result<Pages<Activity>> {
    let folder = past.resolve(folder, Links::Follow)?;
    let archives = past.archives.covering(&folder)?;
    let lists =
        archives.iter().enumerate().map(|(index, it)| list_in((it, index == 0), &folder, before));
    merge::pages(merge::newest_first(lists.collect::<Result<_>>()?, |it| it.time), None)
}

pub(crate) fn size(past: &Past, folder: &VfsPath) -> Result<HistorySize> {
    let (folder, mut size) = (past.resolve(folder, Links::Follow)?, HistorySize::default());
    for archive in past.archives.covering(&folder)? {
        let mut trail = Trail::new(&archive.path);
        for event in archive.journal()?.backward() {
            let event = event?;
            let former = trail.undo(&event, |_| false).former;
            if let Some(((_, trace), old)) =
                former.zip(event.old).filter(|_| event.held().is_some())
            {
                let last = trace.fate.last;
                let within = if old.kind == Kind::Directory { last } else { parent_of(&last) };
                if is_within(&within, &folder) {
                    size.add(&folder, &within, old.size);
                }
            }
        }
    }
    Ok(size)
}

/// The state of all history in the served folder. The limit is that of the disk on which `path` lies.
pub(crate) fn summary(past: &Past, path: &VfsPath) -> Result<Summary> {
    let (rules, mut summary) = (past.archives.rules(), Summary::default());
    let archives = past.archives.covering(&VfsPath::root())?;
    for archive in &archives {
        summary.bytes += archive.tally()?.size;
    }
    summary.retention = rules.retention();
    summary.retention.bytes = Some(past.archives.limit_at(&past.resolve(path, Links::Follow)?)?);
    summary.since = Some(past.horizon(&archives)?);
    Ok(summary)
}
