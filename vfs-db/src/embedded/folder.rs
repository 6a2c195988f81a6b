//! Opens the store in a real folder.

use std::io;
use std::path::Path;
use std::sync::Arc;

use vfs_core::{Durability, Error, ErrorKind, Result};

use super::{Embedded, Opening, format};
use crate::opening::check_parent;
use crate::ourdb::FolderDisk;
use crate::ourdb::disk::names_in;

/// Takes the folder's lock before it opens any other file there.
pub(crate) fn open_folder(
    folder: &Path,
    durability: Durability,
    opening: Opening,
) -> Result<Embedded> {
    match names_in(folder) {
        // No lock file is left in a folder that is not ours.
        Ok(names) => format::check_names(&names, opening)?,
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
        Err(_) if opening == Opening::OrCreate => check_parent(folder)?,
        Err(_) => return Err(Error::from(ErrorKind::NotFound).because("there is no such folder")),
    }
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
