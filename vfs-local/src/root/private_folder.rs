//! The unlisted `.ourdav` in which a folder keeps sidecars, marks, notes of appends, staged uploads
//! and history.

use std::io;

use vfs_core::RESERVED_NAME;

use crate::root::state::Root;
use crate::sys::Directory;

pub(crate) const SIDECAR_SUFFIX: &str = ".props";
pub(crate) const MARK_SUFFIX: &str = ".id";
pub(crate) const APPEND_PREFIX: &str = "append-";
/// The subfolder for staged uploads.
pub(crate) const SPOOL: &str = "uploads";
/// The subfolder for the archive of what was replaced or deleted.
pub(crate) const HISTORY: &str = "history";

/// The private folder of `folder`, made if need be.
pub(crate) fn ensure(root: &Root, folder: &Directory) -> io::Result<Directory> {
    match folder.at(RESERVED_NAME).create_directory(0o777) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        made => made.and_then(|()| root.sync_directory(folder))?,
    }
    folder.at(RESERVED_NAME).enter()
}

/// Whether this name in a private folder is one that ourdav gives.
pub(crate) fn is_own_name(name: &str) -> bool {
    name.ends_with(SIDECAR_SUFFIX)
        || name.ends_with(MARK_SUFFIX)
        || name.starts_with(APPEND_PREFIX)
        || name == SPOOL
        || name == HISTORY
}

/// Whether `name`, which exists, is another spelling of the private folder. Some filesystems ignore
/// letter case, and trailing dots and spaces. Inode numbers cannot tell: FUSE may give each
/// spelling its own.
pub(crate) fn is_alias(directory: &Directory, name: &str) -> io::Result<bool> {
    if !name.trim_end_matches(['.', ' ']).eq_ignore_ascii_case(RESERVED_NAME)
        || directory.at(RESERVED_NAME).status()?.is_none()
    {
        return Ok(false);
    }
    let is_either = |member: &(String, bool)| member.0 == name || member.0 == RESERVED_NAME;
    Ok(directory.members()?.map_while(Result::ok).filter(is_either).count() < 2)
}
