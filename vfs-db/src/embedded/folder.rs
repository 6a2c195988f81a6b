//! Opens the store in a real folder.

use std::io;
use std::path::Path;
use std::sync::Arc;

use vfs_core::{Durability, Error, ErrorKind, Result};

use super::{Embedded, Opening, format};
use crate::opening::check_parent;
use crate::ourdb::disk::{names_in, remove_durably};
use crate::ourdb::{Disk, FolderDisk};

/// The empty file that keeps a half restored store from being opened.
const LOAD_MARK: &str = ".restoring";

fn has_load_mark(names: &[String]) -> bool {
    names.iter().any(|name| name == LOAD_MARK)
}

fn lock(folder: &Path) -> Result<FolderDisk> {
    FolderDisk::open(folder).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => {
            Error::from(ErrorKind::Unavailable).because("another process has the store open")
        }
        _ => error.into(),
    })
}

/// Refuses a folder that holds no store, unless one may and can be made there.
pub(crate) fn check_folder(folder: &Path, opening: Opening) -> Result<()> {
    match names_in(folder) {
        Ok(names) if has_load_mark(&names) => Err(Error::from(ErrorKind::Conflict)
            .because("a restore into it has not finished; run `ourdav backup restore` again")),
        Ok(names) => format::check_names(&names, opening),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        Err(_) if opening == Opening::OrCreate => check_parent(folder),
        Err(_) => Err(Error::from(ErrorKind::NotFound).because("there is no such folder")),
    }
}

/// Takes the folder's lock before it opens any other file there.
pub(crate) fn open_folder(
    folder: &Path,
    durability: Durability,
    opening: Opening,
) -> Result<Embedded> {
    // No lock file is left in a folder that is not ours.
    check_folder(folder, opening)?;
    let opened = super::open(Arc::new(lock(folder)?), durability, opening)?;
    if opened.is_new {
        tracing::warn!("made a new, empty store in {}", std::path::absolute(folder)?.display());
    }
    Ok(opened)
}

/// Makes an empty store that only this process can use until [`Embedded::end_load`].
pub(crate) fn open_to_load(folder: &Path) -> Result<Embedded> {
    let check_vacant = |names: &[String]| {
        let cause = "the folder is not empty; move what it holds away, or restore to another";
        match has_load_mark(names) || names.iter().all(|name| format::is_harmless(name)) {
            true => Ok(()),
            false => Err(Error::from(ErrorKind::AlreadyExists).because(cause)),
        }
    };
    match names_in(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => check_parent(folder)?,
        names => check_vacant(&names?)?,
    }
    let disk = lock(folder)?;
    let names = disk.list()?;
    check_vacant(&names)?;
    disk.create(LOAD_MARK).and_then(|_| disk.sync())?;
    for name in names.iter().filter(|name| format::is_of_store(name)) {
        disk.remove(name)?;
    }
    super::open(Arc::new(disk), Durability::Synced, Opening::OrCreate)
}

impl Embedded {
    pub fn end_load(&self) -> Result<()> {
        Ok(remove_durably(&self.engine.disk, LOAD_MARK)?)
    }
}
