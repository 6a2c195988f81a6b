//! Brings an item back from the trash, by renaming it out of its archive.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use vfs_core::backend::Located;
use vfs_core::history::ViewPath;
use vfs_core::{Error, ErrorKind, Existing, Extent, Kind, Links, Outcome, Result, VfsPath};

use crate::archive::{Archive, Change, Event, Journal, Recorder, What, directory_at};
use crate::copier::Copier;
use crate::history::former::Former;
use crate::history::trash::Item;
use crate::history::{Past, erasing, parent_of, views};
use crate::meta::{mark, record_store};
use crate::root::{Node, Root, changeable_place};
use crate::sys::{Place, TempName};
use crate::tree::{publish, removal};

pub(crate) fn restore_item(
    (past, by): (&Past, &Recorder),
    (path, to): (&VfsPath, &VfsPath),
    existing: Existing,
) -> Result<Outcome> {
    let (folder, name) = ViewPath::parse_trash_item(path)?;
    let (root, folder) = (past.root(), past.resolve(&folder, Links::Follow)?);
    let archives = past.archives.covering(&folder)?;
    let pins = views::pin(&archives)?;
    let item = Item::find(&archives, &folder, &name)?;
    let archive = archives.iter().find(|it| it.path == item.folder).ok_or(ErrorKind::NotFound)?;
    let (former, (at, lock)) = (item.former(past)?, root.lock(to, Links::Keep)?);
    let outcome = at.receive(existing)?;
    former.check()?;
    if at.node().is_some() {
        removal::survey(changeable_place(&at)?).map_err(|error| Error::from(error).at(to))?;
    }
    renew(root, &former)?;

    let change = by.begin(&at, What::Returned, former.kind())?;
    if change.archive_folder() == Some(&archive.path) {
        match rename_back(root, former.place(), &item.event, &at, change) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
            renamed => {
                renamed?;
                let journal = archive.journal()?;
                archive.note_return(&journal, item.event.offset);
                let by = Recorder { is_part: true, ..by.clone() };
                return return_parts(&by, (archive, &journal), &item, &at.path).map(|()| outcome);
            }
        }
    }
    views::copy_to(by, &former, &at, Copier::faithful(root, Extent::Tree))?;
    drop((lock, pins));
    erasing::forget_item(archive, &item).map(|()| outcome)
}

/// Ends the identities in a tree that is still in the archive, so that no share link comes back with it.
///
/// It also logs the files that another program has written to. They come back all the same, since one
/// log file must not keep a whole folder in the trash.
fn renew(root: &Arc<Root>, former: &Former) -> Result<()> {
    let (place, kind) = (former.place(), former.kind());
    let _ = former.check();
    if kind == Kind::Directory {
        for member in former.members(root)? {
            member?.1.entry().map_or(Ok(()), |member| renew(root, &member))?;
        }
    }
    if matches!(kind, Kind::File | Kind::Directory) && !mark::renew(place) && kind == Kind::File {
        // A write-protected file takes no mark, but a copy is a new inode.
        let (copy, copier) = (TempName::new(place.directory), Copier::faithful(root, Extent::Tree));
        copier.entry(place, &former.status, copy.place(), place, 0)?;
        copy.place().replace(place)?;
    }
    Ok(())
}

/// Prepares what `event` kept for its rename to `to`. Returns whether it has a sidecar there.
fn prepare(
    root: &Root,
    kept: Place,
    event: &Event,
    to: Place,
    change: &mut Change,
) -> io::Result<bool> {
    change.event.item = Some(event.number);
    change.displace(to, false)?;
    if change.event.kind != Kind::File {
        return Ok(false);
    }
    record_store::copy_sidecar(root, kept, to)
}

fn rename_back(
    root: &Root,
    kept: Place,
    event: &Event,
    at: &Located<Node>,
    mut change: Change,
) -> io::Result<()> {
    let to = changeable_place(at).map_err(io::Error::other)?;
    let has_sidecar = prepare(root, kept, event, to, &mut change)?;
    publish::rename(root, kept, at, has_sidecar, change)?;
    record_store::drop_sidecar(kept);
    root.sync_directory(kept.directory)
}

/// Brings back what was deleted from the folder that has returned to `top`. Each part that a crash or a
/// failure leaves behind becomes an item of its own.
fn return_parts(
    by: &Recorder,
    (archive, journal): (&Archive, &Journal),
    item: &Item,
    top: &VfsPath,
) -> Result<()> {
    let (root, mut folders, mut days) = (&*archive.root, BTreeSet::new(), BTreeSet::new());
    for part in &item.parts {
        let Some(event) = journal.event_at(part.offset)? else { continue };
        let Some((kept, old)) = event.held().zip(event.old) else { continue };
        let path = top.concat(&part.path.skip(item.event.path.depth()))?;
        let (folder, day) = (directory_at(root, &parent_of(&path))?, archive.day(&kept.path)?);
        let (from, to) = (day.at(kept.path.name()), folder.at(path.name()));
        if from.status()?.is_none() || to.status()?.is_some() {
            continue;
        }
        let mut change = by.begin_in(Some(archive.clone()), &path, What::Returned, old.kind);
        prepare(root, from, &event, to, &mut change)?;
        change.carry_out(to, false, |_| from.rename_new(to))?;
        record_store::drop_sidecar(from);
        archive.note_return(journal, part.offset);
        folders.insert(parent_of(&path));
        days.insert(kept.path.take(1));
    }
    folders.iter().try_for_each(|path| root.sync_directory(&directory_at(root, path)?))?;
    Ok(days.iter().try_for_each(|day| root.sync_directory(&archive.day(day)?))?)
}
