//! The read-only folders beneath `FOLDER/.ourdav`.

use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::OFlags;
use vfs_core::backend::{Located, locate};
use vfs_core::history::{View, ViewPath};
use vfs_core::{
    AccessList, Detail, ETag, Entry, Error, ErrorKind, Existing, Extent, Kind, Links, Listing,
    Outcome, Reader, Result, VfsPath,
};

use crate::archive::{Archive, Recorder};
use crate::copier::Copier;
use crate::history::former::{Former, FormerTree, Was};
use crate::history::merge::{self, List};
use crate::history::moment::Moment;
use crate::history::trail::Slot;
use crate::history::versions::{self, Versions};
use crate::history::{Past, is_within, trash};
use crate::meta::{access_list, mark};
use crate::read::reader::{self, LocalReader};
use crate::root::{Node, changeable_place};
use crate::tree::{publish, removal};

/// An entry can have a MiB of properties, so a page that has them is short.
const PAGE_WITH_PROPERTIES: usize = 32;

/// What a path through the reserved name leads to.
struct Found {
    /// The path, resolved.
    path: VfsPath,
    target: Target,
}

enum Target {
    /// An entry of the past, with its author if it is a version.
    Former(Box<Former>, Option<String>),
    /// A folder that the view makes up, with the path whose history it lists.
    List(View, VfsPath),
}

fn missing() -> Error {
    ErrorKind::NotFound.into()
}

fn find(past: &Past, path: &VfsPath, links: Links) -> Result<Found> {
    let ViewPath { folder, view, within, .. } = ViewPath::parse(path)?;
    let live = locate(&**past.root(), &folder, Links::Follow)?;
    let (folder, root) = (&live.path, past.root());
    let top = view.of(folder)?;
    let base = match &view {
        View::Index | View::AllVersions | View::Trash | View::Moments => {
            if live.directory().is_err() && !has_past(past, folder)? {
                return Err(missing());
            }
            return Ok(Found { path: top, target: Target::List(view, folder.clone()) });
        }
        View::Versions(name) => {
            let origin = past.resolve(&folder.join(name)?, Links::Keep)?;
            let versions = Versions::of(past, &origin)?;
            let target = match within.depth() {
                0 if versions.exist() => Target::List(view, origin),
                1 => {
                    let (former, entry) =
                        versions.find(root, within.name())?.ok_or_else(missing)?;
                    Target::Former(former.into(), entry.author)
                }
                _ => return Err(missing()),
            };
            return Ok(Found {
                path: within.segments().try_fold(top, |top, name| top.join(name))?,
                target,
            });
        }
        View::TrashItem(name) => trash::cached(past, folder, name)?.former(past)?,
        View::Moment(time) => {
            let archives = past.archives.covering(folder)?;
            let read = || Moment::read(past, &archives, Slot::of_folder(folder), *time);
            let former = past.cache.get(&top, &archives, read)?.top(root)?.entry();
            former.filter(|former| former.kind() == Kind::Directory).ok_or_else(missing)?
        }
        _ => return Err(missing()),
    };
    // The top keeps the spelling that the caller gave it.
    let top = top.take(top.depth() - 1).join(path.take(path.depth() - within.depth()).name())?;
    if base.kind() != Kind::Directory {
        let is_there = within.is_root() && (base.kind() != Kind::Symlink || links == Links::Keep);
        let found = Found { path: top, target: Target::Former(base.into(), None) };
        return is_there.then_some(found).ok_or_else(missing);
    }
    let at = locate(&FormerTree { root, top: base }, &within, links)?;
    let target = Target::Former(at.existing()?.clone().into(), None);
    Ok(Found { path: top.concat(&at.path)?, target })
}

/// Whether anything was ever changed in a `folder` that is not there now.
fn has_past(past: &Past, folder: &VfsPath) -> Result<bool> {
    let Some(archive) = past.archives.holding(folder)? else { return Ok(false) };
    for event in archive.journal()?.backward() {
        let event = event?;
        let is_folder = event.kind == Kind::Directory || event.path.depth() > folder.depth();
        if is_folder && event.from.iter().chain([&event.path]).any(|path| is_within(path, folder)) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn folder_entry(name: &str, origin: &VfsPath, time: SystemTime) -> Entry {
    let mut entry = Entry::new(name, Kind::Directory).dated(time);
    entry.etag = ETag(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos());
    (entry.mode, entry.origin) = (0o555, Some(origin.clone()));
    entry
}

impl Found {
    fn at(past: &Past, path: &VfsPath, links: Links) -> Result<Self> {
        find(past, path, links).map_err(|error| error.at(path))
    }

    fn entry(&self, past: &Past, detail: Detail) -> Result<Entry> {
        match &self.target {
            Target::List(_, origin) => {
                Ok(folder_entry(self.path.name(), origin, SystemTime::now()))
            }
            Target::Former(former, author) => {
                let mut entry = former.entry(past.root(), self.path.name(), detail)?;
                entry.author.clone_from(author);
                Ok(entry)
            }
        }
    }

    fn former(&self) -> Result<&Former> {
        match &self.target {
            Target::Former(former, _) => Ok(former),
            Target::List(..) => Err(self
                .path
                .error(ErrorKind::Forbidden, "this list cannot be copied, only what is in it")),
        }
    }
}

pub(crate) fn resolve(past: &Past, path: &VfsPath, links: Links) -> Result<VfsPath> {
    match Found::at(past, path, links) {
        Err(error) if error.kind() == ErrorKind::NotFound => past.resolve(path, links),
        found => found.map(|found| found.path),
    }
}

pub(crate) fn stat(past: &Past, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
    Found::at(past, path, links)?.entry(past, detail)
}

pub(crate) fn list(past: &Arc<Past>, path: &VfsPath, detail: Detail) -> Result<Listing> {
    let (root, now) = (past.root().clone(), SystemTime::now());
    let list: List<Entry> = match Found::at(past, path, Links::Follow)?.target {
        Target::Former(former, _) if former.kind() != Kind::Directory => {
            return Err(ErrorKind::NotADirectory.into());
        }
        Target::Former(former, _) => Box::new(former.members(&root)?.filter_map(move |member| {
            let describe = |(name, was): (String, Was)| {
                Ok(was.entry().map(|former| former.entry(&root, &name, detail)).transpose()?)
            };
            member.and_then(describe).transpose()
        })),
        Target::List(View::Index, folder) => Box::new(
            ["versions", "trash", "at"]
                .map(|name| Ok(folder_entry(name, &folder, now)))
                .into_iter(),
        ),
        Target::List(View::Trash, folder) => {
            Box::new(trash::list(past, &folder, detail)?.map(|item| Ok(item?.entry)))
        }
        Target::List(View::AllVersions, folder) => {
            let names = versions::names_in(past, &folder)?.into_iter();
            Box::new(names.map(move |(name, (time, origin))| {
                let mut entry = folder_entry(&name, &origin, time);
                entry.moved_to = Some(folder.join(&name)?).filter(|now| *now != origin);
                Ok(entry)
            }))
        }
        Target::List(View::Versions(_), file) => {
            let versions = Versions::of(past, &file)?;
            Box::new((0..versions.all.len()).rev().filter_map(move |index| {
                let found = Some(&versions.all[index]).filter(|found| versions.is_listed(found))?;
                Some(found.read(&root, detail).transpose()?.map(|(_, entry)| entry))
            }))
        }
        Target::List(..) => Box::new(std::iter::empty()),
    };
    merge::pages(list, (detail == Detail::Properties).then_some(PAGE_WITH_PROPERTIES))
}

pub(crate) fn open(past: &Past, path: &VfsPath) -> Result<LocalReader> {
    let found = Found::at(past, path, Links::Follow)?;
    let entry = found.entry(past, Detail::Basic)?;
    match entry.kind {
        Kind::File => {}
        Kind::Directory => return Err(ErrorKind::IsADirectory.into()),
        _ => return Err(path.error(ErrorKind::Forbidden, "not a regular file")),
    }
    let former = found.former()?;
    former.check()?;
    let reader = reader::open_at(past.root(), former.place(), &found.path)?;
    let (opened, checked) = (reader.entry(), &former.status);
    if (opened.size, opened.modified) != (checked.size, checked.modified) {
        return Err(path.error(ErrorKind::Conflict, "it changed while it was opened"));
    }
    Ok(reader.shown_as(entry))
}

pub(crate) fn access_list(past: &Past, path: &VfsPath) -> Result<Option<AccessList>> {
    match Found::at(past, path, Links::Follow)?.target {
        Target::Former(former, _) if former.kind() != Kind::Other => {
            let mode = former.node.trace.amendment.as_ref().map(|earlier| earlier.mode);
            Ok(Some(access_list::of(&former.place().open(OFlags::RDONLY)?, mode)?))
        }
        _ => Ok(None),
    }
}

/// Copies out of a view.
pub(crate) fn copy(
    (past, by): (&Past, &Recorder),
    (from, to): (&VfsPath, &VfsPath),
    existing: Existing,
    extent: Extent,
) -> Result<Outcome> {
    let folder = past.resolve(&ViewPath::parse(from)?.folder, Links::Follow)?;
    let _pins = pin(&past.archives.covering(&folder)?)?;
    let (at, _lock) = past.root().lock(to, Links::Keep)?;
    // After the lock, so that a live source is not one that the destination is about to replace.
    let found = Found::at(past, from, Links::Keep)?;
    let (former, outcome) = (found.former()?, at.receive(existing)?);
    copy_to(by, former, &at, Copier { root: past.root(), extent, is_move: false, identity: None })?;
    Ok(outcome)
}

/// Keeps anything in these `archives` from being erased until the result is dropped.
pub(super) fn pin(archives: &[Archive]) -> std::io::Result<Vec<std::fs::File>> {
    archives.iter().map(Archive::pin).collect()
}

/// Copies an entry of the past to the locked path `at`. A file that it replaces keeps its identity.
pub(super) fn copy_to(
    by: &Recorder,
    former: &Former,
    at: &Located<Node>,
    copier: Copier,
) -> Result<()> {
    let (root, place) = (&by.archives.root, changeable_place(at)?);
    if former.kind() == Kind::Other {
        return Err(former.origin.error(ErrorKind::Forbidden, "not a regular file"));
    }
    if at.node().is_some() {
        removal::survey(place).map_err(|error| Error::from(error).at(&at.path))?;
    }
    let identity = (former.kind() == Kind::File).then(|| mark::of_file(place)).flatten();
    let copier = Copier { identity, ..copier };
    publish::copy(by, at, former.kind(), |to, last| former.copy((root, copier), (to, last), 0))?;
    mark::keep(root, place, identity);
    Ok(())
}
