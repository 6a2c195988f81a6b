//! The status of an inode by POSIX calls, which Linux falls back on where it has no `statx`.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags};
use rustix::io::Result;
use vfs_core::backend::from_unix;

use crate::sys::status::Status;

#[allow(clippy::unnecessary_cast, reason = "the field types differ between platforms")]
pub(crate) fn status(directory: BorrowedFd, name: &OsStr) -> Result<Status> {
    let raw = match name.is_empty() {
        true => fs::fstat(directory)?,
        false => fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?,
    };
    let modified = from_unix(raw.st_mtime as i64, raw.st_mtime_nsec as u32);
    Ok(Status {
        device: raw.st_dev as u64,
        inode: raw.st_ino as u64,
        mode: raw.st_mode as u32,
        links: raw.st_nlink as u64,
        owner: raw.st_uid,
        group: raw.st_gid,
        size: raw.st_size as u64,
        blocks: raw.st_blocks as u64,
        created: modified,
        has_birth: false,
        modified,
        accessed: from_unix(raw.st_atime as i64, raw.st_atime_nsec as u32),
        changed: from_unix(raw.st_ctime as i64, raw.st_ctime_nsec as u32),
        is_mount_root: None,
    })
}
