//! Renaming a new file over an old one: when that is refused, and what is saved when it goes wrong.

use std::io::{self, Seek};

use vfs_core::{Error, ErrorKind, Result};

use crate::content_copy;
use crate::meta::access::{check_sticky, not_replaceable};
use crate::root::Root;
use crate::sys::{Directory, Place, Status, fstat};
use crate::write::temp_file::TempFile;

/// Foresees the refusals of [`rename`] for the file at `place`.
pub(crate) fn check(place: Place, old: &Status) -> Result<()> {
    if old.is_mount_root == Some(true) {
        return Err(not_replaceable("it is a mount point"));
    }
    check_sticky(old, &fstat(place.directory)?).map_err(not_replaceable)
}

/// Puts `temp_file` in the place of the file at `place`, which the caller must have closed.
pub(crate) fn rename(root: &Root, temp_file: &mut TempFile, place: Place) -> Result<()> {
    use io::ErrorKind::{NotFound, PermissionDenied, ResourceBusy};
    let Err(error) = temp_file.temp_name.place().replace(place) else { return Ok(()) };
    if matches!(temp_file.temp_name.place().status(), Ok(None)) && error.kind() == NotFound {
        return Err(ErrorKind::ParentMissing.into());
    }
    if place.is_taken() {
        let is_refused = matches!(error.kind(), PermissionDenied | ResourceBusy);
        return Err(if is_refused { not_replaceable(error) } else { error.into() });
    }
    let outcome = match rescue(root, temp_file, place.directory) {
        Ok(name) => format!("the new content is kept beside it as {name}"),
        Err(error) => format!(
            "move the new content, {}, to another name before the next start ({error})",
            temp_file.temp_name.place().name
        ),
    };
    let cause = format!("a failed rename removed the old file ({error}); {outcome}");
    tracing::error!(name = place.name, cause);
    Err(Error::from(ErrorKind::Io).because(cause))
}

/// Gives the last copy of a file a name that is listed and never swept.
fn rescue(root: &Root, temp_file: &mut TempFile, folder: &Directory) -> io::Result<String> {
    let name = format!("ourdav-rescued-{:016x}", fastrand::u64(..));
    temp_file.temp_name.is_vacated = true;
    let is_renamed = temp_file.temp_name.place().rename_new(folder.at(&name)).is_ok();
    if !is_renamed {
        let copy = folder.at(&name).create(0o600)?;
        temp_file.file.rewind()?;
        content_copy::duplicate(root, &temp_file.file, fstat(&temp_file.file)?.size, &copy)?;
        root.sync(&copy)?;
    }
    root.sync_directory(folder)?;
    temp_file.temp_name.is_vacated = is_renamed;
    Ok(name)
}
