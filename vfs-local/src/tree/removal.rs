//! Deletes a file or tree: checked first, then taken out of sight in one step, then erased.

use std::io;
use std::io::ErrorKind::{CrossesDevices, QuotaExceeded, StorageFull};

use rustix::fs::Access;
use vfs_core::{Kind, RESERVED_NAME};

use crate::meta::access::check_sticky;
use crate::meta::record_store;
use crate::root::{Root, private_folder};
use crate::sys::{
    Place, Status, TempName, check_nesting, check_same_mount, erase, fstat, is_temporary, refusal,
};

/// Refuses to delete a user's own data under the reserved name, which no client has seen or copied.
fn check_private_folder(place: Place, status: &Status) -> io::Result<()> {
    let foreign = || refusal("it holds an unlisted '.ourdav' with data that is not the server's");
    if status.kind() != Kind::Directory {
        return Err(foreign());
    }
    place.enter()?.members()?.try_for_each(|member| {
        let name = member?.0;
        if private_folder::is_own_name(&name) || is_temporary(&name) {
            Ok(())
        } else {
            Err(foreign())
        }
    })
}

/// Checks that all of a tree can be removed. The fingerprint that it returns changes when the tree does.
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
                if !is_temporary(&name) {
                    sum = sum.wrapping_add(descend(directory.at(&name), &status, depth + 1)?);
                }
            }
        }
        Ok(sum)
    }
    place.directory.at(".").check_access(Access::WRITE_OK | Access::EXEC_OK)?;
    descend(place, &fstat(place.directory)?, 0)
}

/// Removes a surveyed entry in one visible step, durably.
pub(crate) fn remove(root: &Root, place: Place, kind: Kind) -> io::Result<()> {
    let doomed = hide(place, kind)?;
    record_store::drop_sidecar(place);
    root.sync_directory(place.directory)?;
    drop(doomed);
    Ok(())
}

/// Takes an entry out of sight. A tree is erased when the result is dropped.
pub(crate) fn hide(place: Place, kind: Kind) -> io::Result<Option<TempName>> {
    if kind != Kind::Directory {
        return place.unlink().map(|()| None);
    }
    let doomed = TempName::new(place.directory);
    match place.rename_new(doomed.place()) {
        // A rename can need the room that deleting is to make, and overlayfs cannot rename the
        // folders of its lower layers.
        Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | CrossesDevices) => {
            erase(place).map(|()| None)
        }
        renamed => renamed.map(|()| Some(doomed)),
    }
}
