//! A path as it was at one time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use vfs_core::history::names;
use vfs_core::{Error, ErrorKind, Kind, Result, VfsPath};

use crate::archive::{Archive, Event, Journal, What};
use crate::history::former::{Former, Was};
use crate::history::trail::{Content, Node, Slot, Trail};
use crate::history::{Past, is_within};
use crate::root::Root;

/// The most paths that one moment may differ in, which bounds its memory to about 200 MiB.
const MOST_CHANGED_PATHS: usize = 500_000;

/// What was at one path at one time.
pub(super) struct Moment {
    pub node: Arc<Node>,
    /// The path then, which differs if a folder has been moved since.
    pub origin: VfsPath,
    pub time: SystemTime,
    changed: Changed,
}

/// When the server last changed each live path that it has changed since a moment, by the path's hash.
#[derive(Default)]
struct Changed {
    /// Files, and folders that came as a whole from a copy or from the trash.
    written: HashMap<u64, SystemTime>,
    /// Folders that were moved.
    moved: HashMap<u64, SystemTime>,
}

/// The latest of the `times` of `path` and of the folders above it, and at least `floor`.
fn latest(times: &HashMap<u64, SystemTime>, path: &VfsPath, floor: SystemTime) -> SystemTime {
    let found = (1..=path.depth()).filter_map(|depth| times.get(&hash(&path.take(depth))));
    found.copied().fold(floor, SystemTime::max)
}

fn hash(path: &VfsPath) -> u64 {
    twox_hash::XxHash3_64::oneshot(path.folded().as_str().as_bytes())
}

/// The events after `time`, newest first.
fn events_after(
    journal: &Journal,
    time: SystemTime,
) -> impl Iterator<Item = std::io::Result<Event>> {
    journal.backward().take_while(move |event| event.as_ref().map_or(true, |it| it.time > time))
}

impl Past {
    /// The earliest time that the history of these `archives` can tell of.
    pub(super) fn horizon(&self, archives: &[Archive]) -> Result<SystemTime> {
        let mut horizon = self.archives.began().filter(|_| archives.is_empty());
        for archive in archives {
            horizon = horizon.max(Some(archive.journal()?.header.since));
        }
        Ok(horizon.unwrap_or_else(SystemTime::now))
    }
}

impl Moment {
    /// Reads what was at `slot` from the `archives` that cover it.
    pub fn read(
        past: &Past,
        archives: &[Archive],
        mut slot: Slot,
        time: SystemTime,
    ) -> Result<Self> {
        let horizon = past.horizon(archives)?;
        if time < horizon {
            let earliest = names::moment(horizon + Duration::from_secs(1));
            let cause = format!("history reaches back to {earliest}");
            return Err(Error::from(ErrorKind::NotFound).because(cause));
        }
        let (mut changed, mut trail) = (Changed::default(), Trail::new(&VfsPath::root()));
        let mut inner = archives.iter().peekable();
        let holder = inner.next_if(|archive| is_within(&slot.path, &archive.path));
        let mut inner: Vec<_> = inner.map(|it| (it, Slot::of_folder(&it.path))).collect();
        if let Some(archive) = holder {
            let (journal, mut moves) = (archive.journal()?, Vec::new());
            for event in events_after(&journal, time) {
                let event = event?;
                inner
                    .iter_mut()
                    .map(|(_, slot)| slot)
                    .chain([&mut slot])
                    .for_each(|it| it.undo(&event));
                if event.from.is_some() || event.item.is_some() {
                    moves.push((event.from, event.path));
                }
            }
            let mut concerned = Concerned::default();
            concerned.add(&slot.path);
            for (from, to) in moves.into_iter().rev() {
                if from.is_none_or(|from| concerned.has(&from)) {
                    concerned.add(&to);
                }
            }
            trail = rewind(archive, &journal, time, |path| concerned.has(path), &mut changed)?;
        }
        for (archive, then) in inner {
            let own = rewind(archive, &archive.journal()?, time, |_| true, &mut changed)?;
            trail.put(&then.path, own.node(&archive.path));
        }
        Ok(Self { node: trail.node(&slot.path), origin: slot.path, time, changed })
    }

    pub fn top(&self, root: &Root) -> Result<Was> {
        Ok(Former::find(root, self.node.clone(), self.origin.clone(), Some(self.time))?)
    }

    /// When the server last changed the live entry at `path` or a folder above it, or else the moment itself.
    pub fn last_change(&self, path: &VfsPath) -> SystemTime {
        latest(&self.changed.written, path, self.time)
    }

    /// Like [`last_change`](Self::last_change), but the move of a folder above counts too. That may have
    /// brought the entry from a copy, or from a place whose changes were not read.
    pub fn last_arrival(&self, path: &VfsPath) -> SystemTime {
        latest(&self.changed.moved, path, self.last_change(path))
    }
}

/// Undoes the events after `time`, and remembers the files at the `wanted` paths.
fn rewind(
    archive: &Archive,
    journal: &Journal,
    time: SystemTime,
    wanted: impl Fn(&VfsPath) -> bool,
    changed: &mut Changed,
) -> Result<Trail> {
    let (mut trail, mut paths) = (Trail::new(&archive.path), HashSet::new());
    for event in events_after(journal, time) {
        let event = event?;
        let is_wanted = wanted(&event.path);
        let subject = trail.undo(&event, |_| is_wanted).subject;
        if !is_wanted {
            continue;
        }
        if let Content::Live(path) = &subject.content {
            if event.kind != Kind::Directory || event.what == What::Copied || event.item.is_some() {
                changed.written.entry(hash(path)).or_insert(event.time);
            } else if event.what == What::Moved {
                changed.moved.entry(hash(path)).or_insert(event.time);
            }
        }
        if paths.insert(hash(&event.path)) && paths.len() > MOST_CHANGED_PATHS {
            let cause = format!(
                "more than {MOST_CHANGED_PATHS} paths have changed since; choose a folder within this one, or a later time"
            );
            return Err(Error::from(ErrorKind::Forbidden).because(cause));
        }
    }
    Ok(trail)
}

/// The paths that what was in a folder has passed through since.
#[derive(Default)]
struct Concerned {
    tops: HashSet<u64>,
    above: HashSet<u64>,
}

impl Concerned {
    fn add(&mut self, path: &VfsPath) {
        if !self.is_within(path) {
            self.tops.insert(hash(path));
            self.above.extend((0..path.depth()).map(|depth| hash(&path.take(depth))));
        }
    }

    fn is_within(&self, path: &VfsPath) -> bool {
        (0..=path.depth()).any(|depth| self.tops.contains(&hash(&path.take(depth))))
    }

    /// Whether a change at `path` can bear on any of them.
    fn has(&self, path: &VfsPath) -> bool {
        self.is_within(path) || self.above.contains(&hash(path))
    }
}
