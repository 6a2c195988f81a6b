//! Who may use a new inode: its owner, group, mode and access control list.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, fchown};

use rustix::fs::Access;
use vfs_core::{Error, ErrorKind, Kind};

use crate::sys::{Acl, Place, Rights, Status, fstat, refusal};

const SETGID: u32 = 0o2000;
/// Setuid, setgid and sticky.
pub(super) const SPECIAL_BITS: u32 = 0o7000;

/// Gives everybody the access to `new` that they have to `old`, which is open at `place`. If the
/// owner or group cannot be kept, an ACL keeps their rights. False if that is not possible either.
pub(crate) fn keep(place: Place, old: &File, new: &File) -> io::Result<bool> {
    let before = fstat(old)?;
    let acl = Acl::read(old)?.unwrap_or_else(|| Acl::from_mode(before.mode));
    set_owner(new, before.owner, before.group);
    let now = fstat(new)?;
    let (from, to) = ((before.owner, before.group), (now.owner, now.group));
    let equivalent = match from == to {
        true => Some(acl.clone()),
        false => acl.clone().after_transfer(from, to, own_rights(place)),
    };
    let is_kept = equivalent.as_ref().map_or(Ok(false), |acl| acl.write(new))?;
    let mode = equivalent.filter(|_| is_kept).map_or(acl.mode_alone(), |acl| acl.mode());
    set_mode(new, before.mode & SPECIAL_BITS | mode).map(|()| is_kept)
}

/// Gives a `copy` that was made in `folder` the owner, mode and ACL of its `original`. In a setgid
/// folder it keeps the group that it was made with, and a folder hands that on.
pub(crate) fn give_to_copy(original: &File, copy: &File, folder: &Status) -> io::Result<()> {
    let (status, setgid) = (fstat(original)?, folder.mode & SETGID);
    set_owner(copy, status.owner, if setgid == 0 { status.group } else { folder.group });
    let mode = match Acl::read(original)? {
        Some(acl) if !acl.write(copy)? => status.mode & SPECIAL_BITS | acl.mode_alone(),
        _ => status.mode,
    };
    set_mode(copy, mode | setgid)
}

/// The mode for a temporary file that will end up with `final_mode`. Until the commit it has the
/// wrong group and ACL, so other users get only the rights that all of them will have.
pub(crate) fn interim_mode(final_mode: u32) -> u32 {
    let everybody = final_mode >> 3 & final_mode & 0o6;
    0o600 | everybody << 3 | everybody
}

/// Sets owner and group as far as permitted. Only root may give a file away, but its owner may choose
/// any of their own groups.
pub(crate) fn set_owner(file: &File, owner: u32, group: u32) {
    let _ = fchown(file, Some(owner), Some(group)).or_else(|_| fchown(file, None, Some(group)));
}

pub(crate) fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    let status = fstat(file)?;
    // Content that came from a client must never run as the file's owner.
    let mode = mode & if status.kind() == Kind::Directory { 0o7777 } else { 0o777 };
    // Even the same mode would rewrite an NFSv4 ACL, and can clear a folder's setgid bit.
    if status.mode & 0o7777 == mode {
        return Ok(());
    }
    match file.set_permissions(Permissions::from_mode(mode)) {
        // FAT and SMB mounts have no modes.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(()),
        set => set,
    }
}

/// What the server may do with the entry at `place`.
fn own_rights(place: Place) -> Rights {
    let bits = [(Access::READ_OK, 4), (Access::WRITE_OK, 2), (Access::EXEC_OK, 1)];
    bits.iter().filter(|(access, _)| place.check_access(*access).is_ok()).map(|(_, bit)| bit).sum()
}

/// Foresees that a sticky folder will refuse to remove or replace its member.
pub(crate) fn check_sticky(status: &Status, parent: &Status) -> io::Result<()> {
    let user = rustix::process::geteuid().as_raw();
    if parent.mode & 0o1000 != 0 && ![0, parent.owner, status.owner].contains(&user) {
        return Err(refusal("another user's entry is in a sticky folder"));
    }
    Ok(())
}

/// The refusal for a file that could only be written in place, where a crash would leave it half new.
pub(crate) fn not_replaceable(cause: impl Display) -> Error {
    let cause = format!("the file can be written but not replaced: {cause}");
    Error::from(ErrorKind::Forbidden).because(cause)
}

pub(crate) fn access_would_change() -> Error {
    not_replaceable("the server can keep neither its owner and group, nor their access by an ACL")
}
