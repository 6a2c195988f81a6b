//! Deletes a file or tree: checked first, then taken out of sight in one step, then kept or erased.

use std::io;
use std::io::ErrorKind::{CrossesDevices, QuotaExceeded, StorageFull};

use rustix::fs::Access;
use vfs_core::backend::Located;
use vfs_core::{Kind, Links, RESERVED_NAME, Result, VfsPath};

use crate::archive::{Change, Event, Recorder, What};
use crate::meta::access::check_sticky;
use crate::meta::record_store;
use crate::root::{Node, Root, changeable_place, private_folder};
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

/// Deletes the entry at `path`. Gives the event if the entry is in the trash now, which it can be only
/// if it `is_kept`.
pub(crate) fn delete(by: &Recorder, path: &VfsPath, is_kept: bool) -> Result<Option<Event>> {
    let root = &by.archives.root;
    let (at, _lock) = root.lock(path, Links::Keep)?;
    let kind = at.existing()?.status.kind();
    survey(changeable_place(&at)?)?;
    let change = match is_kept {
        true => by.begin(&at, What::Deleted, kind)?,
        false => by.begin_in(None, &at.path, What::Deleted, kind),
    };
    remove(root, &at, change)
}

/// Removes a surveyed entry in one visible step, durably.
pub(crate) fn remove(root: &Root, at: &Located<Node>, mut change: Change) -> Result<Option<Event>> {
    let (place, kind, mut doomed) = (changeable_place(at)?, change.event.kind, None);
    change.displace(place, false)?;
    let kept = change.carry_out(place, false, |is_vacated| match is_vacated {
        true => Ok(()),
        false => hide(place, kind).map(|hidden| doomed = hidden),
    })?;
    record_store::drop_sidecar(place);
    root.sync_directory(place.directory)?;
    drop(doomed);
    Ok(kept)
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
