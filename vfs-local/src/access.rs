//! Who may use a new inode: its owner, group, mode and access control list.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, fchown};

use rustix::fs::Access;
use vfs_core::Kind;

use crate::acl::{Acl, Rights};
use crate::directory::Place;
use crate::status::Status;

const SETGID: u32 = 0o2000;
/// Setuid, setgid and sticky.
const SPECIAL_BITS: u32 = 0o7000;

/// Gives everybody the access to `new` that they have to `old`, which is open at `place`. If the
/// owner or group cannot be kept, a list keeps their rights. False if that is not possible either.
pub(crate) fn keep(place: Place, old: &File, new: &File) -> io::Result<bool> {
    let before = Status::of(old)?;
    let acl = Acl::read(old)?.unwrap_or_else(|| Acl::from_mode(before.mode));
    set_owner(new, before.owner, before.group);
    let now = Status::of(new)?;
    let (from, to) = ((before.owner, before.group), (now.owner, now.group));
    let equivalent = match from == to {
        true => Some(acl.clone()),
        false => acl.clone().after_transfer(from, to, own_rights(place)),
    };
    let is_kept = equivalent.as_ref().map_or(Ok(false), |acl| acl.write(new))?;
    let mode = equivalent.filter(|_| is_kept).map_or(acl.mode_alone(), |acl| acl.mode());
    set_mode(new, before.mode & SPECIAL_BITS | mode).map(|()| is_kept)
}

/// Gives a `copy` that was made in `folder` the owner, mode and list of its `original`. In a setgid
/// folder it keeps the group that it was made with, and a folder hands that on.
pub(crate) fn give_to_copy(original: &File, copy: &File, folder: &Status) -> io::Result<()> {
    let (status, setgid) = (Status::of(original)?, folder.mode & SETGID);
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

/// As far as permitted: only root may give a file away, but a member may still choose the group.
pub(crate) fn set_owner(file: &File, owner: u32, group: u32) {
    let _ = fchown(file, Some(owner), Some(group)).or_else(|_| fchown(file, None, Some(group)));
}

pub(crate) fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    let status = Status::of(file)?;
    // Content that came from a client must never run as the file's owner.
    let mode = mode & if status.kind() == Kind::Directory { 0o7777 } else { 0o777 };
    // Even the same mode would rewrite an NFSv4 list, and can clear a folder's setgid bit.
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

fn own_rights(place: Place) -> Rights {
    let bits = [(Access::READ_OK, 4), (Access::WRITE_OK, 2), (Access::EXEC_OK, 1)];
    bits.iter().filter(|(access, _)| place.check_access(*access).is_ok()).map(|(_, bit)| bit).sum()
}
