//! Settles the change that a process was making when it ended.
//!
//! A change is written to the journal, then the old entry is put in the archive, and then the change
//! is made. So what is on the disk tells how far it got.

use std::io;

use vfs_core::VfsPath;

use crate::archive::event::{Event, What};
use crate::archive::folder::{Archive, directory_at};
use crate::archive::journal::State;
use crate::sys::{Directory, Place, Status};

/// The status of the member `name` of a folder that may be gone.
fn status_in(folder: &io::Result<Directory>, name: &str) -> io::Result<Option<Status>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match folder {
        Ok(folder) => folder.at(name).status(),
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
    }
}

/// Leaves the disk as it was before the pending `event` or after it, and tells which.
pub(super) fn settle(archive: &Archive, event: &Event) -> io::Result<State> {
    let folder_of =
        |path: &VfsPath| directory_at(&archive.root, &path.parent().unwrap_or_else(VfsPath::root));
    let folder = folder_of(&event.path);
    let live = status_in(&folder, event.path.name())?;
    let is_made = match &event.from {
        Some(from) => status_in(&folder_of(from), from.name())?.is_none(),
        None => live.is_some() != (event.what == What::Deleted),
    };
    let state = if is_made { State::Done } else { State::Void };
    let Some(kept) = &event.kept else { return Ok(state) };
    let (day, name) = (archive.day(&kept.path), kept.path.name());
    let Some(held) = status_in(&day, name)? else { return Ok(State::Void) };
    let day = day?;
    match live {
        None if event.what != What::Deleted => {
            put_back(archive, day.at(name), folder?.at(event.path.name()))?
        }
        // The link would make the file count as a new one.
        Some(live) if live.identity() == held.identity() => day.at(name).unlink()?,
        _ => return Ok(state),
    }
    Ok(State::Void)
}

/// Renames a kept entry to the name that it was taken from, durably.
pub(super) fn put_back(archive: &Archive, kept: Place, live: Place) -> io::Result<()> {
    kept.rename_new(live)?;
    archive.root.sync_directory(live.directory)
}
