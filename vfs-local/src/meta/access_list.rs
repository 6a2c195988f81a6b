//! Access control lists on their way to and from another filesystem.

use std::fs::File;
use std::io;

use rustix::fs::OFlags;
use vfs_core::backend::locate;
use vfs_core::{AccessList, Kind, Links, Result, VfsPath};

use crate::meta::access::{SPECIAL_BITS, set_mode};
use crate::root::{Root, place};
use crate::sys::{Acl, fstat};

pub(crate) fn read(root: &Root, path: &VfsPath) -> Result<Option<AccessList>> {
    let at = locate(root, path, Links::Follow)?;
    if !matches!(at.existing()?.status.kind(), Kind::File | Kind::Directory) {
        return Ok(None);
    }
    Ok(Some(of(&place(&at)?.open(OFlags::RDONLY)?, None)?))
}

/// The list of `file`, as it would be with another `mode` if one is given.
pub(crate) fn of(file: &File, mode: Option<u32>) -> io::Result<AccessList> {
    let status = fstat(file)?;
    let mode = mode.unwrap_or(status.mode);
    let own = Acl::read(file)?.map(|own| own.with_mode(mode));
    let mut list = AccessList::default();
    list.mode_alone = own.as_ref().map_or(mode, Acl::mode_alone);
    list.own = own.as_ref().map(Acl::encode);
    if status.kind() == Kind::Directory {
        list.default = Acl::read_default(file)?.as_ref().map(Acl::encode);
    }
    Ok(list)
}

/// Gives `file` the `list`, which is meant for this `owner` and group. If it could not be given to
/// those, the list keeps their rights. Where that fails too, the mode that it has must do.
pub(crate) fn write(file: &File, list: &AccessList, owner: Option<(u32, u32)>) -> io::Result<()> {
    let decode = |bytes: &Vec<u8>| Acl::decode(bytes).ok_or(io::ErrorKind::InvalidData);
    let status = fstat(file)?;
    let own = list.own.as_ref().map(decode).transpose()?;
    let own = own.unwrap_or_else(|| Acl::from_mode(list.mode_alone));
    let (meant, actual) = (owner, (status.owner, status.group));
    let equivalent = match meant.filter(|meant| *meant != actual) {
        Some(meant) => own.clone().after_transfer(meant, actual, own.owners_rights()),
        None => Some(own),
    };
    if let Some(acl) = equivalent
        && acl.write(file)?
    {
        set_mode(file, status.mode & SPECIAL_BITS | acl.mode())?;
    }
    match status.kind() {
        Kind::Directory => Acl::write_default(file, list.default.as_ref().map(decode).transpose()?),
        _ => Ok(()),
    }
}
