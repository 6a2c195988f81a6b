//! Makes folders and links, and updates metadata.

use std::io;

use vfs_core::backend::check_changeable;
use vfs_core::{Kind, Links, Result, Update, VfsPath};

use crate::archive::{Recorder, What};
use crate::meta;
use crate::root::changeable_place;
use crate::sys::Place;

pub(crate) fn create_dir(by: &Recorder, path: &VfsPath) -> Result<()> {
    create(by, path, Kind::Directory, |place| {
        place.create_directory(0o777)?;
        by.archives.root.sync_directory(&place.enter()?)
    })
}

pub(crate) fn symlink(by: &Recorder, path: &VfsPath, target: &str) -> Result<()> {
    create(by, path, Kind::Symlink, |place| place.create_link(target))
}

/// Makes a new entry at a free path, durably.
fn create(
    by: &Recorder,
    path: &VfsPath,
    kind: Kind,
    make: impl FnOnce(Place) -> io::Result<()>,
) -> Result<()> {
    let root = &by.archives.root;
    let (at, mut lock) = root.lock(path, Links::Keep)?;
    let place = at.vacancy().and(changeable_place(&at)).inspect_err(|_| lock.changes_nothing())?;
    let change = by.begin(&at, What::Written, kind)?;
    make(place)?;
    change.record();
    Ok(root.sync_directory(place.directory)?)
}

pub(crate) fn update(by: &Recorder, path: &VfsPath, update: &Update) -> Result<()> {
    if !path.is_root() {
        check_changeable(path)?;
    }
    let root = &by.archives.root;
    let (at, _lock) = root.lock(path, Links::Follow)?;
    let kind = at.existing()?.status.kind();
    if let Some(outer) = &update.leaves_for {
        by.announce_departure(&at.path, outer);
        return Ok(());
    }
    let mut change = by.begin(&at, What::Updated, kind)?;
    meta::update::apply(root, &at, update, |status, properties| {
        change.remember(status, properties)
    })?;
    change.record();
    Ok(())
}
