//! Erases history for good: items of the trash with their versions, or all that a path has.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::UNIX_EPOCH;

use vfs_core::history::{Erased, Purged, ViewPath, names};
use vfs_core::{ErrorKind, Links, Result, VfsPath};

use crate::archive::{Archive, Eraser, Event, Measure, Upkeep, What};
use crate::history::former::Former;
use crate::history::trail::{Content, Node, Slot, Trace, Trail};
use crate::history::trash::{self, Item, Runs};
use crate::history::{Past, is_within};

fn eraser_of(archive: &Archive) -> Result<Eraser<'_>> {
    Ok(archive.eraser(Upkeep::Wait)?.ok_or(ErrorKind::Unavailable)?)
}

/// Erases an item of which a copy has been restored.
pub(super) fn forget_item(archive: &Archive, item: &Item) -> Result<()> {
    let wanted = vec![(VfsPath::root(), trash::name_of(&item.event))];
    erase_in(archive, &HashMap::from([(item.event.number, wanted)]), false).map(drop)
}

pub(crate) fn erase(past: &Past, items: &[VfsPath]) -> Result<Erased> {
    let (mut wanted, mut folders) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
    for item in items {
        let (given, name) = ViewPath::parse_trash_item(item)?;
        if !folders.contains_key(&given) {
            folders.insert(given.clone(), past.resolve(&given, Links::Follow)?);
        }
        if let Some((number, _)) = names::key_of_trashed(&name) {
            wanted.entry(number).or_default().push((folders[&given].clone(), name));
        }
    }
    let (mut erased, mut visited) = (Erased::default(), HashSet::new());
    for folder in folders.values() {
        for archive in past.archives.covering(folder)? {
            if visited.insert(archive.path.clone()) {
                erased.add(erase_in(&archive, &wanted, true)?);
            }
        }
    }
    Ok(erased)
}

/// Erases the `wanted` items: by the number of each, the folder through which it was named, and its name.
fn erase_in(
    archive: &Archive,
    wanted: &HashMap<u64, Vec<(VfsPath, String)>>,
    with_versions: bool,
) -> Result<Erased> {
    let (mut eraser, mut erased) = (eraser_of(archive)?, Erased::default());
    let (mut trail, mut runs) = (Trail::new(&archive.path), Runs::default());
    // The events that ended what is being erased.
    let mut doomed = HashSet::new();
    for event in eraser.journal.backward() {
        let event = event?;
        let is_part = runs.absorb(&event).is_some_and(|top| doomed.contains(&top));
        let is_doomed = |trace: &Trace| trace.fate.ended.is_some_and(|it| doomed.contains(&it));
        let candidates = wanted.get(&event.number).into_iter().flatten();
        let mut candidates =
            candidates.filter(|(_, name)| trash::is_named(&event, name)).peekable();
        let is_candidate = candidates.peek().is_some();
        let undone = trail.undo(&event, |trace| is_candidate || is_part || is_doomed(trace));
        let is_item = undone.former.as_ref().is_some_and(|(_, former)| {
            candidates.any(|(folder, _)| trash::is_in_trash_of(folder, &event, &former.fate.last))
        });
        // What was deleted from a doomed folder at another time is an item of its own.
        let is_version = with_versions && !event.is_trash() && is_doomed(&undone.subject);
        if is_item || is_part || is_version {
            if event.old.is_some() {
                doomed.insert(event.number);
            }
            erased.items += u64::from(is_item);
            erased.bytes += event.held().and(event.old).map_or(0, |old| old.size);
            eraser.release(&event)?;
        }
    }
    eraser.sync()?;
    Ok(erased)
}

pub(crate) fn purge(past: &Past, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
    let (path, mut purged) = (past.resolve(path, Links::Keep)?, Purged::default());
    for archive in past.archives.covering(&path)? {
        let mut eraser = eraser_of(&archive)?;
        let lines = purge_in(&mut eraser, &path, is_dry_run, &mut purged)?;
        if !is_dry_run {
            eraser.rewrite(UNIX_EPOCH, None, |event| !lines.contains(&event.number))?;
            archive.note_purge()?;
        }
    }
    Ok(purged)
}

/// Erases what was at or beneath `path`, or has come there since. Gives the events that can go too.
fn purge_in(
    eraser: &mut Eraser,
    path: &VfsPath,
    is_dry_run: bool,
    purged: &mut Purged,
) -> Result<HashSet<u64>> {
    let (archive, mut lines) = (eraser.archive, HashSet::new());
    let (mut trail, mut slot) = (Trail::new(&archive.path), Slot::of_name(path));
    for event in eraser.journal.backward() {
        let event = event?;
        let undone = trail.undo(&event, |trace| is_within(&trace.fate.last, path));
        let was_there = is_within(&event.path, path) || is_within(&event.path, &slot.path);
        let belongs = |trace: &Trace| is_within(&trace.fate.last, path);
        if was_there
            || belongs(
                undone
                    .former
                    .as_ref()
                    .filter(|_| event.old.is_some())
                    .map_or(&undone.subject, |(_, it)| it),
            )
        {
            if event.held().is_some() {
                purged.add(&event.path, event.old.map_or(0, |old| old.size));
                if !is_dry_run {
                    eraser.release(&event)?;
                }
            }
            // The rest of history finds its way by the moves of what lives elsewhere now, and by
            // those of the folders that it has passed through.
            let is_way = event.is_move() || event.has_ended_folder();
            if !is_way || (belongs(&undone.subject) && !is_passage(&event, &trail, path)) {
                lines.insert(event.number);
            }
        } else if event.has_ended_folder() && event.held().is_some() {
            let mut members = vec![path, &slot.path];
            members.dedup();
            for member in members.into_iter().filter(|member| is_within(member, &event.path)) {
                purge_member(eraser, trail.node(member), member, is_dry_run, purged)?;
            }
        }
        slot.undo(&event);
    }
    Ok(lines)
}

/// Whether something in the folder that `event` moved or ended has since left the purged `path`.
fn is_passage(event: &Event, trail: &Trail, path: &VfsPath) -> bool {
    fn has_left(node: &Node, path: &VfsPath) -> bool {
        node.members.values().any(|it| !is_within(&it.trace.fate.last, path) || has_left(it, path))
    }
    event.what == What::Returned
        || has_left(&trail.node(event.from.as_ref().unwrap_or(&event.path)), path)
}

/// Erases the part of a kept tree that was at `origin`.
fn purge_member(
    eraser: &mut Eraser,
    node: std::sync::Arc<Node>,
    origin: &VfsPath,
    is_dry_run: bool,
    purged: &mut Purged,
) -> io::Result<()> {
    if matches!(node.trace.content, Content::Kept(..))
        && let Some(member) =
            Former::find(&eraser.archive.root, node, origin.clone(), None)?.entry()
    {
        purged.add(origin, Measure::of(member.place(), &member.status)?.size);
        if !is_dry_run {
            eraser.erase_member(member.place())?;
        }
    }
    Ok(())
}
