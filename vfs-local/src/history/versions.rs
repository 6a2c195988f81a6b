//! The earlier contents of a file, and of the earlier files of its name.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::backend::locate;
use vfs_core::history::{Version, View, names};
use vfs_core::{Detail, Entry, Kind, Links, Result, VfsPath, fold_name};

use crate::archive::{Archive, Event, What};
use crate::history::former::Former;
use crate::history::trail::{Content, Fate, Node, Slot, Trace, Trail};
use crate::history::{Past, is_same, is_within, parent_of};
use crate::root::Root;

/// The most versions that one name lists. Older ones are still reached by time.
const MOST_VERSIONS: usize = 20_000;

/// One earlier content.
pub(super) struct Found {
    /// The number and time of the event that ended it.
    number: u64,
    ended: SystemTime,
    origin: VfsPath,
    trace: Trace,
    /// When and by whom it was written, if the journal has that.
    written: Option<(SystemTime, Option<Arc<str>>)>,
}

/// The versions of one name, newest first.
pub(super) struct Versions {
    path: VfsPath,
    has_file: bool,
    pub all: Vec<Found>,
}

impl Found {
    /// The file and its entry, unless it has left the archive or is no version after all.
    pub fn read(&self, root: &Root, detail: Detail) -> Result<Option<(Former, Entry)>> {
        let node = Node::leaf(self.origin.name(), self.trace.clone());
        let former = Former::find(root, node, self.origin.clone(), None)?.entry();
        // Empty content is never a version: Finder, Explorer and davfs2 store it before every upload.
        let Some(former) = former.filter(|it| it.size() > 0) else { return Ok(None) };
        let author = self.written.as_ref().and_then(|(_, user)| user.as_deref());
        let name = names::version(self.origin.name(), self.saved(&former), self.number, author);
        let mut entry = former.entry(root, &name, detail)?;
        entry.author = author.map(str::to_owned);
        Ok(Some((former, entry)))
    }

    fn saved(&self, former: &Former) -> SystemTime {
        match (&self.written, &self.trace.content) {
            (Some((time, _)), _) => *time,
            (None, Content::Kept(_, old)) if old.kind == Kind::File => old.seal,
            _ => former.status.modified,
        }
    }
}

/// What was at `path` in the folder that `event`, which has just been undone, ended.
fn in_trash(trail: &Trail, path: &VfsPath, archive: &Archive, event: &Event) -> Trace {
    let mut trace = trail.node(path).trace.clone();
    let item = event.held().and_then(|kept| Archive::location(&archive.path, &kept.path));
    if let (Content::Kept(place, _), Some(item)) = (&trace.content, item)
        && place.starts_with(&item)
    {
        // It goes with the item, even if a restore has given its versions to a copy.
        trace.fate.ended.get_or_insert(event.number);
    }
    trace
}

/// Reads the versions of the files whose fate `is_wanted`, and those that were at `slot`. A file that
/// went to the path `outer` with its folder also gives its last content.
fn read(
    archive: &Archive,
    mut slot: Option<Slot>,
    outer: Option<&VfsPath>,
    is_wanted: impl Fn(&Fate) -> bool,
) -> Result<Vec<Found>> {
    let (mut trail, mut all) = (Trail::new(&archive.path), Vec::<Found>::new());
    // The index of each version, by where it is kept.
    let mut places = HashMap::<VfsPath, usize>::new();
    for event in archive.journal()?.backward() {
        let event = event?;
        let here = slot.as_ref().map(|slot| &slot.path);
        let is_here = |path: &VfsPath| here.is_some_and(|here| is_same(path, here));
        let is_named =
            here.is_some_and(|here| fold_name(here.name()) == fold_name(event.path.name()));
        let undone =
            trail.undo(&event, |trace| is_named || is_wanted(&trace.fate) || event.went.is_some());
        if matches!(event.what, What::Written | What::Copied | What::Appended)
            && let Content::Kept(place, _) = &undone.subject.content
            && let Some(&index) = places.get(place)
        {
            all[index].written.get_or_insert((event.time, event.user.clone()));
        }
        let departed = event.went.as_ref().zip(outer).and_then(|(went, outer)| {
            let within = is_within(outer, &went.path).then(|| outer.skip(went.path.depth()))?;
            event.path.concat(&within).ok()
        });
        let former = match event.has_ended_folder() {
            true => {
                let member = here.filter(|here| is_within(here, &event.path)).or(departed.as_ref());
                member.map(|path| (path.clone(), in_trash(&trail, path, archive, &event)))
            }
            false => undone.former,
        };
        if let Some((origin, trace)) =
            former.filter(|(path, it)| is_here(path) || is_wanted(&it.fate))
            && let Content::Kept(place, _) = &trace.content
            && !places.contains_key(place)
        {
            if all.len() == MOST_VERSIONS {
                break;
            }
            places.insert(place.clone(), all.len());
            all.push(Found {
                number: event.number,
                ended: event.time,
                origin,
                trace,
                written: None,
            });
        }
        slot.iter_mut().for_each(|slot| slot.undo(&event));
    }
    Ok(all)
}

impl Versions {
    /// The versions of a resolved path.
    pub fn of(past: &Past, path: &VfsPath) -> Result<Arc<Self>> {
        let archives = Vec::from_iter(past.archives.holding(&parent_of(path))?);
        let view = View::Versions(path.name().into()).of(&parent_of(path))?;
        past.cache.get(&view, &archives, || {
            let has_file = locate(&**past.root(), path, Links::Keep)?.node().is_some();
            let read = |archive| {
                read(archive, Some(Slot::of_name(path)), None, |it| is_same(&it.last, path))
            };
            let all = archives.first().map_or(Ok(Vec::new()), read)?;
            Ok(Self { path: path.clone(), has_file, all })
        })
    }

    pub fn exist(&self) -> bool {
        self.has_file || !self.all.is_empty()
    }

    /// Whether `versions/NAME` lists it: not if its file lives on elsewhere, and another has the name.
    pub fn is_listed(&self, found: &Found) -> bool {
        let fate = &found.trace.fate;
        !self.has_file || fate.ended.is_some() || is_same(&fate.last, &self.path)
    }

    /// The version of this `name`.
    pub fn find(&self, root: &Root, name: &str) -> Result<Option<(Former, Entry)>> {
        for found in self.all.iter().filter(|it| name.contains(&format!("Z {:08}", it.number))) {
            let version = found.read(root, Detail::Basic)?;
            if let Some(version) = version.filter(|(_, it)| fold_name(&it.name) == fold_name(name))
            {
                return Ok(Some(version));
            }
        }
        Ok(None)
    }
}

fn record(past: &Past, found: &Found, listed_at: &VfsPath) -> Result<Option<Version>> {
    let Some((former, entry)) = found.read(past.root(), Detail::Basic)? else { return Ok(None) };
    let view = View::Versions(listed_at.name().into()).of(&parent_of(listed_at))?;
    Ok(Some(Version::new(view.join(&entry.name)?, entry, found.saved(&former))))
}

pub(crate) fn list(past: &Past, path: &VfsPath) -> Result<Vec<Version>> {
    let (path, mut records) = (past.resolve(path, Links::Follow)?, Vec::new());
    if path.is_root() {
        return Ok(records);
    }
    let versions = Versions::of(past, &path)?;
    for found in &versions.all {
        let Some(mut version) = record(past, found, &path)? else { continue };
        let fate = &found.trace.fate;
        version.is_of_earlier_file =
            versions.has_file && !(fate.ended.is_none() && is_same(&fate.last, &path));
        records.push(version);
    }
    Ok(records)
}

/// The versions of the last file that was moved to the path `outer` among the mounts.
pub(crate) fn of_departed(past: &Past, outer: &VfsPath) -> Result<Vec<Version>> {
    let went_there = |fate: &Fate| {
        fate.went.as_ref().is_some_and(|went| went.has_left_mount && is_same(&went.path, outer))
    };
    let (mut all, mut records) = (Vec::new(), Vec::new());
    for archive in past.archives.all() {
        let found = read(&archive, None, Some(outer), went_there)?;
        if found.first().map(|it| it.ended) > all.first().map(|it: &Found| it.ended) {
            all = found;
        }
    }
    // Other files may have gone to the same path before.
    let departure = all.first().map(|last| last.trace.fate.ended);
    for found in all.iter().filter(|it| Some(it.trace.fate.ended) == departure) {
        records.extend(record(past, found, &found.trace.fate.last)?);
    }
    Ok(records)
}

/// The names in a resolved `folder` that have versions, each with the time of its latest and the path
/// that decides who may know of it. For a deleted file, that is the path which it had.
pub(super) fn names_in(
    past: &Past,
    folder: &VfsPath,
) -> Result<BTreeMap<String, (SystemTime, VfsPath)>> {
    let mut names = BTreeMap::new();
    let Some(archive) = past.archives.holding(folder)? else { return Ok(names) };
    let mut trail = Trail::new(&archive.path);
    for event in archive.journal()?.backward() {
        let event: Event = event?;
        let is_version = event.held().is_some()
            && event.old.is_some_and(|old| old.kind == Kind::File && old.size > 0);
        if let Some((origin, trace)) = trail.undo(&event, |_| false).former
            && is_version
            && trace.fate.went.is_none()
            && is_same(&parent_of(&trace.fate.last), folder)
        {
            let name = trace.fate.last.name().to_owned();
            let origin = if trace.fate.ended.is_some() { origin } else { trace.fate.last };
            names.entry(name).or_insert((event.time, origin));
        }
    }
    Ok(names)
}
