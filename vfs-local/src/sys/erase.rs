//! Recursive deletion, and the bounds that every walk over a tree keeps.

use std::io;

use rustix::fs::Mode;
use vfs_core::Kind;

use crate::sys::directory::Place;
use crate::sys::os::fstat;
use crate::sys::status::Status;

/// The deepest that an operation on a tree descends, which bounds its stack and its descriptors.
pub(crate) const MAX_NESTING: usize = 400;

/// An error that reaches the client as forbidden, with this cause.
pub(crate) fn refusal(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, cause)
}

pub(crate) fn check_nesting(depth: usize) -> io::Result<()> {
    if depth < MAX_NESTING { Ok(()) } else { Err(refusal("its folders are nested too deeply")) }
}

/// Refuses an entry on which another filesystem is mounted.
pub(crate) fn check_same_mount(place: Place, status: &Status, parent: &Status) -> io::Result<()> {
    let is_directory = status.kind() == Kind::Directory;
    let is_bound = || place.enter().is_ok_and(|it| it.is_on_another_mount_than(place.directory));
    let crosses = (is_directory && status.device != parent.device)
        || status.is_mount_root.unwrap_or_else(|| is_directory && is_bound());
    if crosses { Err(refusal("another filesystem is mounted there or beneath")) } else { Ok(()) }
}

/// Deletes whatever is at `place`, if anything, without entering another mount.
pub(crate) fn erase(place: Place) -> io::Result<()> {
    fn descend(place: Place, depth: usize) -> io::Result<()> {
        let Some(status) = place.status()? else { return Ok(()) };
        if status.kind() != Kind::Directory {
            return place.unlink();
        }
        check_same_mount(place, &status, &fstat(place.directory)?)?;
        check_nesting(depth)?;
        let directory = place.enter()?;
        if status.mode & 0o700 != 0o700 {
            let _ = directory.open().map(|open| rustix::fs::fchmod(open, Mode::RWXU));
        }
        for member in directory.members()? {
            descend(directory.at(&member?.0), depth + 1)?;
        }
        place.remove_directory()
    }
    descend(place, 0)
}
