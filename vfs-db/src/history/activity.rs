//! Who changed what beneath a folder, read from the events, newest first.

use std::time::{Duration, SystemTime};

use vfs_core::history::{Action, Activity};
use vfs_core::{Entry, ErrorKind, Kind, Result, VfsPath};

use super::{common_ancestor, sequence_at};
use crate::catalog::rows::{Cause, Deed, Event, Horizons, Past, leading_number};
use crate::catalog::{Keys, View};
use crate::clock;
use crate::tree::Finder;

const PAGE_EVENTS: usize = 1000;

/// What has been read of one commit, from its last event backwards.
struct Commit {
    sequence: u64,
    /// Its last event that was not purged.
    event: Event,
    deed: Deed,
    /// The path that an entry left.
    from: Option<VfsPath>,
    /// The nearest path above all its events that concern the folder, if any does.
    scope: Option<VfsPath>,
}

impl Commit {
    fn into_activity(self, time: SystemTime, finder: &mut Finder) -> Result<Option<Activity>> {
        let Self { event, deed, mut from, scope, .. } = self;
        let (Some(scope), Some(mut path)) = (scope, event.path) else { return Ok(None) };
        // A temporary file that is moved over another, and so becomes that one, is a save.
        from.take_if(|_| deed.cause == Cause::Changed && deed.id != 0 && event.arrival.is_none());
        let action = match deed.cause {
            _ if from.is_some() => Action::Moved,
            Cause::Created => Action::Created,
            Cause::Changed => Action::Changed,
            Cause::Updated => Action::Updated,
            Cause::Deleted => Action::Deleted,
            Cause::Copied => Action::Copied,
            Cause::Restored => Action::Restored,
            Cause::Left | Cause::Continued => return Ok(None),
        };
        let (mut id, mut kind) = (deed.id, deed.kind);
        if action == Action::Restored && scope != path {
            (id, kind, path) = (0, Kind::Directory, scope);
        }
        let mut entry = Entry::new(path.name(), kind);
        entry.id = id;
        let mut activity = Activity::new(time, action, path, entry);
        finder.trace(&mut activity.entry)?;
        (activity.actor, activity.from) = (deed.actor, from);
        Ok(Some(activity))
    }
}

/// What an event of an earlier release did, as far as its rows tell.
fn deed_of_old(view: &dyn View, sequence: u64, event: &Event) -> Result<Deed> {
    let past = event.past_key(sequence).map_or(Ok(None), |key| view.get::<Past>(&key))?;
    let kind = if event.folder_came || event.folder_left { Kind::Directory } else { Kind::File };
    let cause = match &past {
        None if event.ended_in.is_some() => Cause::Changed,
        past => Cause::of(past.as_ref().map(|past| past.end_reason)),
    };
    let (id, kind) = past.map_or((0, kind), |past| (past.row.id, past.row.kind));
    Ok(Deed { cause, actor: None, parent: event.ended_in.unwrap_or(0), id, kind })
}

/// A pager over the changes beneath one folder.
pub(crate) struct ActivityPager {
    /// Folded.
    folder: VfsPath,
    keys: Keys,
    /// The commit in whose events the last page ended.
    open: Option<Commit>,
}

impl ActivityPager {
    pub fn new(view: &dyn View, folder: &VfsPath, before: Option<SystemTime>) -> Result<Self> {
        let mut keys = Event::keys_after(view.single::<Horizons>()?.history.sequence).reversed();
        if let Some(before) = before {
            let last = before.checked_sub(Duration::from_nanos(1)).unwrap_or(before);
            let last = match sequence_at(view, last) {
                Err(error) if error.kind() == ErrorKind::NotFound => 0,
                last => last?,
            };
            keys.end = Some(Event::keys_after(last).start);
        }
        Ok(Self { folder: folder.folded(), keys, open: None })
    }

    /// Whether the event happened beneath the folder, or in a folder that is there now.
    fn concerns(&self, event: &Event, finder: &mut Finder) -> Result<bool> {
        let is_here = |path: &VfsPath| path.folded().starts_with(&self.folder);
        if event.path.as_ref().is_none_or(is_here) {
            return Ok(event.path.is_some());
        }
        let parent = event.deed.as_ref().map(|deed| deed.parent).or(event.ended_in);
        Ok(parent.map_or(Ok(None), |id| finder.last_path(id))?.is_some_and(|it| is_here(&it)))
    }

    /// The next changes, and whether more may follow.
    pub fn page(&mut self, view: &dyn View) -> Result<(Vec<Activity>, bool)> {
        let (events, mut finder) =
            (view.page::<Event>(&self.keys, PAGE_EVENTS)?, Finder::new(view));
        let (has_more, mut complete) = (events.len() == PAGE_EVENTS, Vec::new());
        finder.prefetch(events.iter().filter_map(|(_, it)| Some(it.deed.as_ref()?.parent)))?;
        for (key, event) in events {
            self.keys.pass(&key);
            let (sequence, concerns) = (leading_number(&key), self.concerns(&event, &mut finder)?);
            let ended = self.open.take_if(|commit| commit.sequence != sequence);
            complete.extend(ended.filter(|commit| commit.scope.is_some()));
            let Some(path) = event.path.clone() else { continue };
            let deed =
                event.deed.clone().map_or_else(|| deed_of_old(view, sequence, &event), Ok)?;
            let from = (deed.cause == Cause::Left && self.open.is_some()).then(|| path.clone());
            let commit =
                self.open.get_or_insert(Commit { sequence, event, deed, from: None, scope: None });
            commit.from = from.or(commit.from.take());
            if concerns {
                let scope = commit.scope.take();
                commit.scope = Some(scope.map_or(path.clone(), |it| common_ancestor(&it, &path)));
            }
        }
        complete.extend(self.open.take_if(|_| !has_more));
        finder.prefetch(complete.iter().map(|commit| commit.deed.id))?;
        let (timeline, mut page) = (clock::timeline(view)?, Vec::new());
        for commit in complete {
            let time = timeline.time_of(commit.event.stamp(commit.sequence));
            page.extend(commit.into_activity(time, &mut finder)?);
        }
        Ok((page, has_more))
    }
}
