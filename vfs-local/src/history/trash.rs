//! What was deleted beneath a folder, newest first.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::{Actor, DELETION_PAUSE, Pages, TrashItem, View, ViewPath, names};
use vfs_core::{Detail, Error, ErrorKind, Kind, Links, Result, VfsPath, fold_name};

use crate::archive::{Archive, Backward, Event, Journal, Topic, What};
use crate::history::former::Former;
use crate::history::merge::{self, List};
use crate::history::trail::{Node, Trail};
use crate::history::{Past, is_within, parent_of};

/// How many folders [`Runs`] holds before it looks for those that it can forget.
const TIDY_FOLDERS: usize = 4096;

/// The name of an event's old entry in the trash. The time's fraction tells it from the event with the
/// same number on another disk.
pub(crate) fn name_of(event: &Event) -> String {
    let key = (event.number, vfs_core::backend::to_unix(event.time).1);
    names::trashed(event.path.name(), event.has_ended_folder(), event.time, key)
}

/// The next older event that bears on the trash.
fn next_event(events: &mut Backward) -> io::Result<Option<Event>> {
    events.next_where(|line| line.is_about(Topic::Folder) || line.is_about(Topic::Trash))
}

/// One `rm -r`: the deletions that have emptied a folder before it was deleted itself.
struct Run {
    actor: Option<Actor>,
    /// The time of its earliest deletion so far.
    earliest: SystemTime,
}

/// Tells, for events that come newest first, which deletions belong to a later one.
#[derive(Default)]
pub(super) struct Runs {
    /// By the number of the event that deleted the top folder.
    runs: HashMap<u64, Run>,
    /// The emptied folders, each with its run and the hashes of the names that it has got back.
    folders: HashMap<VfsPath, (u64, HashSet<u64>)>,
    tidied_at: usize,
}

impl Run {
    fn reaches(&self, time: SystemTime) -> bool {
        self.earliest.duration_since(time).unwrap_or_default() <= DELETION_PAUSE
    }
}

impl Runs {
    /// The number of the event whose item the old entry of `event` is a part of, if it is not its own.
    pub fn absorb(&mut self, event: &Event) -> Option<u64> {
        let (runs, path) = (&mut self.runs, event.path.folded());
        if self.folders.len() > TIDY_FOLDERS + 2 * self.tidied_at {
            runs.retain(|_, run| run.reaches(event.time));
            self.folders.retain(|_, (top, _)| runs.contains_key(top));
            self.tidied_at = self.folders.len();
        }
        // Before this event, these paths were those of other folders.
        if event.what != What::Deleted && event.topic() == Topic::Folder {
            self.folders.retain(|folder, _| !folder.starts_with(&path));
        }
        if event.what != What::Deleted {
            return None;
        }
        self.folders.remove(&path);
        let name = twox_hash::XxHash3_64::oneshot(path.name().as_bytes());
        let top = self.folders.get_mut(&parent_of(&path)).and_then(|(top, names)| {
            let run = runs.get_mut(top)?;
            let is_part =
                run.actor == event.actor() && run.reaches(event.time) && event.went.is_none();
            (is_part && names.insert(name)).then(|| run.earliest = event.time).map(|()| *top)
        });
        if event.held().is_some() && event.old.is_some_and(|old| old.is_empty) {
            if top.is_none() {
                runs.insert(event.number, Run { actor: event.actor(), earliest: event.time });
            }
            self.folders.insert(path, (top.unwrap_or(event.number), HashSet::new()));
        }
        top
    }

    /// Whether a deletion at `time` can still belong to the item of the event `top`.
    fn is_open(&self, top: u64, time: SystemTime) -> bool {
        self.runs.get(&top).is_some_and(|run| run.reaches(time))
    }
}

/// A deletion that belongs to the item of a later one.
pub(super) struct Part {
    pub offset: u64,
    pub path: VfsPath,
}

/// One item of the trash, with all that belongs to it.
pub(super) struct Item {
    /// The folder of its archive.
    pub folder: VfsPath,
    pub event: Event,
    pub node: Arc<Node>,
    /// Newest first, so each folder comes before its members.
    pub parts: Vec<Part>,
    size: u64,
}

impl Item {
    /// Finds the item of this `name`, if it was or belongs beneath `folder`.
    pub fn find(archives: &[Archive], folder: &VfsPath, name: &str) -> Result<Self> {
        for archive in archives {
            if let Some(item) = Self::find_in(archive, name)?
                && is_in_trash_of(folder, &item.event, &item.node.trace.fate.last)
            {
                return Ok(item);
            }
        }
        Err(ErrorKind::NotFound.into())
    }

    fn find_in(archive: &Archive, name: &str) -> io::Result<Option<Self>> {
        let Some((number, _)) = names::key_of_trashed(name) else { return Ok(None) };
        let (mut events, mut trail) = (archive.journal()?.backward(), Trail::new(&archive.path));
        let event = loop {
            let next = events.next_where(|line| {
                line.is_about(Topic::Folder) || line.number().is_some_and(|it| it <= number)
            })?;
            match next {
                Some(event) if event.number > number => drop(trail.undo(&event, |_| false)),
                Some(event) if is_named(&event, name) => break event,
                _ => return Ok(None),
            }
        };
        let (mut runs, mut parts) = (Runs::default(), Vec::new());
        let mut size = event.old.map_or(0, |old| old.size);
        runs.absorb(&event);
        trail.undo(&event, |_| true);
        let mut time = event.time;
        while runs.is_open(number, time)
            && let Some(earlier) = next_event(&mut events)?
        {
            time = earlier.time;
            if runs.absorb(&earlier) == Some(number) && earlier.held().is_some() {
                trail.undo(&earlier, |_| true);
                size += earlier.old.map_or(0, |old| old.size);
                parts.push(Part { offset: earlier.offset, path: earlier.path });
            }
        }
        let node = trail.node(&event.path);
        Ok(Some(Self { folder: archive.path.clone(), event, node, parts, size }))
    }

    /// Fails if it has left the archive since.
    pub fn former(&self, past: &Past) -> Result<Former> {
        let was = Former::find(past.root(), self.node.clone(), self.event.path.clone(), None)?;
        Ok(was.entry().ok_or(ErrorKind::NotFound)?)
    }

    /// The item as the trash of `folder` lists it.
    fn record(&self, past: &Past, folder: &VfsPath, detail: Detail) -> Result<TrashItem> {
        let (name, event) = (name_of(&self.event), &self.event);
        let entry = self.former(past)?.entry(past.root(), &name, detail)?;
        let (path, belongs_at) =
            (View::TrashItem(name).of(folder)?, self.node.trace.fate.last.clone());
        let mut item = TrashItem::new(path, entry, belongs_at, event.time);
        item.expires =
            past.archives.rules().retention().age.and_then(|age| event.time.checked_add(age));
        (item.size, item.deleted_by) = (self.size, event.actor());
        Ok(item)
    }
}

/// Whether the old entry of `event` is in the trash under this `name`.
pub(super) fn is_named(event: &Event, name: &str) -> bool {
    event.is_trash() && event.held().is_some() && fold_name(&name_of(event)) == fold_name(name)
}

/// Whether an item can be reached through the trash of `folder`: also by that folder's former path.
pub(super) fn is_in_trash_of(folder: &VfsPath, event: &Event, last: &VfsPath) -> bool {
    [&event.path, last].iter().any(|path| is_within(&parent_of(path), folder))
}

/// The sizes of the parts of each item that has any, by the number of its event.
fn sizes_of_parts(journal: &Journal) -> io::Result<HashMap<u64, u64>> {
    let (mut events, mut runs, mut sizes) = (journal.backward(), Runs::default(), HashMap::new());
    while let Some(event) = next_event(&mut events)? {
        if let Some((top, old)) =
            runs.absorb(&event).zip(event.old).filter(|_| event.held().is_some())
        {
            *sizes.entry(top).or_default() += old.size;
        }
    }
    Ok(sizes)
}

fn list_in(
    past: &Arc<Past>,
    archive: &Archive,
    folder: &VfsPath,
    detail: Detail,
) -> Result<List<TrashItem>> {
    let (past, top, folder, journal) =
        (past.clone(), archive.path.clone(), folder.clone(), archive.journal()?);
    let (mut events, mut trail) = (journal.backward(), Trail::new(&top));
    let (mut runs, mut sizes) = (Runs::default(), None);
    Ok(merge::list_of(move || {
        while let Some(event) = next_event(&mut events)? {
            let (is_part, undone) = (runs.absorb(&event).is_some(), trail.undo(&event, |_| false));
            let Some(((_, trace), old)) = undone.former.zip(event.old) else { continue };
            let is_listed = !is_part && event.is_trash() && event.held().is_some();
            // What has returned is live, though a crash may have kept its line from saying so.
            if !is_listed
                || !is_within(&parent_of(&trace.fate.last), &folder)
                || trace.fate.ended != Some(event.number)
            {
                continue;
            }
            if old.kind == Kind::Directory && old.is_empty && sizes.is_none() {
                sizes = Some(sizes_of_parts(&journal)?);
            }
            let size = old.size + sizes.as_ref().and_then(|it| it.get(&event.number)).unwrap_or(&0);
            let node = Node::leaf(event.path.name(), trace);
            let item = Item { folder: top.clone(), event, node, parts: Vec::new(), size };
            match item.record(&past, &folder, detail) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                record => return record.map(Some),
            }
        }
        Ok(None)
    }))
}

/// The items that belong beneath the resolved path `folder`.
pub(super) fn list(past: &Arc<Past>, folder: &VfsPath, detail: Detail) -> Result<List<TrashItem>> {
    let archives = past.archives.covering(folder)?;
    let lists = archives.iter().map(|archive| list_in(past, archive, folder, detail));
    Ok(merge::newest_first(lists.collect::<Result<_>>()?, |item| item.deleted))
}

pub(crate) fn pages(past: &Arc<Past>, folder: &VfsPath) -> Result<Pages<TrashItem>> {
    merge::pages(list(past, &past.resolve(folder, Links::Follow)?, Detail::Basic)?, None)
}

/// The item of this `name` in the trash of the resolved path `folder`.
pub(super) fn cached(past: &Past, folder: &VfsPath, name: &str) -> Result<Arc<Item>> {
    let (archives, view) =
        (past.archives.covering(folder)?, View::TrashItem(name.into()).of(folder)?);
    past.cache.get(&view, &archives, || Item::find(&archives, folder, name))
}

pub(crate) fn item(past: &Past, path: &VfsPath) -> Result<TrashItem> {
    let (folder, name) = ViewPath::parse_trash_item(path)?;
    let folder = past.resolve(&folder, Links::Follow)?;
    let record =
        cached(past, &folder, &name).and_then(|it| it.record(past, &folder, Detail::Basic));
    record.map_err(|error: Error| error.at(path))
}
