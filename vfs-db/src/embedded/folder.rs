//! Opens the store in a real folder.

use std::io;
use std::path::Path;
use std::sync::Arc;

use vfs_core::{Durability, Error, ErrorKind, Result};

use super::{Embedded, Opening, format};
use crate::opening::check_parent;
use crate::ourdb::FolderDisk;
use crate::ourdb::disk::names_in;

/// Refuses a folder that holds no store, unless one may and can be made there.
pub(crate) fn check_folder(folder: &Path, opening: Opening) -> Result<()> {
    match names_in(folder) {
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
    let disk = FolderDisk::open(folder).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => {
            Error::from(ErrorKind::Unavailable).because("another process has the store open")
        }
        _ => error.into(),
    })?;
    let opened = super::open(Arc::new(disk), durability, opening)?;
    if opened.is_new {
        tracing::warn!("made a new, empty store in {}", std::path::absolute(folder)?.display());
    }
    Ok(opened)
}
