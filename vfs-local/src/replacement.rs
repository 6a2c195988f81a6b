//! Renaming a new file over an old one: when that is refused, and what is saved when it goes wrong.

use std::fmt::Display;
use std::io::{self, Seek};

use vfs_core::{Error, ErrorKind, Result};

use crate::content_copy;
use crate::directory::{Directory, Place};
use crate::removal::check_sticky;
use crate::root::Root;
use crate::staged::Staged;
use crate::status::Status;

/// Writing into the old file instead would leave it half new after a crash.
pub(crate) fn refusal(cause: impl Display) -> Error {
    let cause = format!("the file can be written but not replaced: {cause}");
    Error::from(ErrorKind::Forbidden).because(cause)
}

pub(crate) fn access_would_change() -> Error {
    refusal("the server can keep neither its owner and group, nor their access by an ACL")
}

/// Foresees the refusals of [`rename`] for the file at `place`.
pub(crate) fn check(place: Place, old: &Status) -> Result<()> {
    if old.is_mount_root == Some(true) {
        return Err(refusal("it is a mount point"));
    }
    check_sticky(old, &Status::of(place.directory)?).map_err(refusal)
}

/// Puts `staged` in the place of the file at `place`, which the caller must have closed.
pub(crate) fn rename(root: &Root, staged: &mut Staged, place: Place) -> Result<()> {
    use io::ErrorKind::{NotFound, PermissionDenied, ResourceBusy};
    let Err(error) = staged.scratch.place().replace(place) else { return Ok(()) };
    if matches!(staged.scratch.place().status(), Ok(None)) && error.kind() == NotFound {
        return Err(ErrorKind::ParentMissing.into());
    }
    if place.is_taken() {
        let is_refused = matches!(error.kind(), PermissionDenied | ResourceBusy);
        return Err(if is_refused { refusal(error) } else { error.into() });
    }
    let outcome = match rescue(root, staged, place.directory) {
        Ok(name) => format!("the new content is kept beside it as {name}"),
        Err(error) => format!(
            "move the new content, {}, to another name before the next start ({error})",
            staged.scratch.place().name
        ),
    };
    let cause = format!("a failed rename removed the old file ({error}); {outcome}");
    tracing::error!(name = place.name, cause);
    Err(Error::from(ErrorKind::Io).because(cause))
}

/// Gives the last copy of a file a name that is listed and never swept.
fn rescue(root: &Root, staged: &mut Staged, folder: &Directory) -> io::Result<String> {
    let name = format!("ourdav-rescued-{:016x}", fastrand::u64(..));
    staged.scratch.is_vacated = true;
    let is_renamed = staged.scratch.place().rename_new(folder.at(&name)).is_ok();
    if !is_renamed {
        let copy = folder.at(&name).create(0o600)?;
        staged.file.rewind()?;
        content_copy::duplicate(root, &staged.file, Status::of(&staged.file)?.size, &copy)?;
        root.sync(&copy)?;
    }
    root.sync_directory(folder)?;
    staged.scratch.is_vacated = is_renamed;
    Ok(name)
}
