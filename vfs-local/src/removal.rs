use std::io;
use std::io::ErrorKind::{CrossesDevices, QuotaExceeded, StorageFull};

use rustix::fs::{Access, Mode};
use vfs_core::{Kind, RESERVED_NAME};

use crate::directory::Place;
use crate::record;
use crate::root::Root;
use crate::scratch::{Scratch, is_scratch};
use crate::status::Status;

/// Bounds the stack and the descriptors that one tree operation takes.
pub(crate) const MAX_NESTING: usize = 400;

pub(crate) fn refusal(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, cause)
}

pub(crate) fn check_nesting(depth: usize) -> io::Result<()> {
    if depth < MAX_NESTING { Ok(()) } else { Err(refusal("its folders are nested too deeply")) }
}

fn check_same_mount(place: Place, status: &Status, parent: &Status) -> io::Result<()> {
    let is_directory = status.kind() == Kind::Directory;
    let is_bound = || place.enter().is_ok_and(|it| it.is_on_another_mount_than(place.directory));
    let crosses = (is_directory && status.device != parent.device)
        || status.is_mount_root.unwrap_or_else(|| is_directory && is_bound());
    if crosses { Err(refusal("another filesystem is mounted there or beneath")) } else { Ok(()) }
}

pub(crate) fn check_sticky(status: &Status, parent: &Status) -> io::Result<()> {
    let user = rustix::process::geteuid().as_raw();
    if parent.mode & 0o1000 != 0 && ![0, parent.owner, status.owner].contains(&user) {
        return Err(refusal("another user's entry is in a sticky folder"));
    }
    Ok(())
}

/// No client has seen or copied what a user has put under the reserved name.
fn check_private_folder(place: Place, status: &Status) -> io::Result<()> {
    let foreign = || refusal("it holds an unlisted '.ourdav' with data that is not the server's");
    if status.kind() != Kind::Directory {
        return Err(foreign());
    }
    place.enter()?.members()?.try_for_each(|member| {
        let name = member?.0;
        if record::is_private_name(&name) || is_scratch(&name) { Ok(()) } else { Err(foreign()) }
    })
}

/// Checks that all of a tree can be removed. The sum it returns changes when the tree does.
pub(crate) fn survey(place: Place) -> io::Result<u128> {
    fn descend(place: Place, parent: &Status, depth: usize) -> io::Result<u128> {
        let Some(status) = place.status()? else { return Ok(0) };
        check_same_mount(place, &status, parent)?;
        check_sticky(&status, parent)?;
        if place.name == RESERVED_NAME {
            check_private_folder(place, &status)?;
        }
        let mut sum = status.etag().0;
        if status.kind() == Kind::Directory {
            check_nesting(depth)?;
            let directory = place.enter()?;
            for (index, member) in directory.members()?.enumerate() {
                if index == 0 {
                    place.check_access(Access::WRITE_OK | Access::EXEC_OK)?;
                }
                let name = member?.0;
                if !is_scratch(&name) {
                    sum = sum.wrapping_add(descend(directory.at(&name), &status, depth + 1)?);
                }
            }
        }
        Ok(sum)
    }
    place.directory.at(".").check_access(Access::WRITE_OK | Access::EXEC_OK)?;
    descend(place, &Status::of(place.directory)?, 0)
}

/// Removes a surveyed entry in one visible step, durably.
pub(crate) fn remove(root: &Root, place: Place, kind: Kind) -> io::Result<()> {
    let doomed = hide(place, kind)?;
    record::drop_sidecar(place);
    root.sync_directory(place.directory)?;
    drop(doomed);
    Ok(())
}

/// Takes an entry out of sight. A tree is erased when the result is dropped.
pub(crate) fn hide(place: Place, kind: Kind) -> io::Result<Option<Scratch>> {
    if kind != Kind::Directory {
        return place.unlink().map(|()| None);
    }
    let doomed = Scratch::new(place.directory);
    match place.rename_new(doomed.place()) {
        // A rename can need the room that deleting is to make, and overlayfs cannot rename the
        // folders of its lower layers.
        Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | CrossesDevices) => {
            erase(place).map(|()| None)
        }
        renamed => renamed.map(|()| Some(doomed)),
    }
}

/// Deletes whatever is at `place`, if anything, without entering another mount.
pub(crate) fn erase(place: Place) -> io::Result<()> {
    fn descend(place: Place, depth: usize) -> io::Result<()> {
        let Some(status) = place.status()? else { return Ok(()) };
        if status.kind() != Kind::Directory {
            return place.unlink();
        }
        check_same_mount(place, &status, &Status::of(place.directory)?)?;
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
