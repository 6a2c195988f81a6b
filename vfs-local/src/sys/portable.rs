use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::{Duration, SystemTime};

use rustix::fs::{self, AtFlags, OFlags};
use rustix::io::{Errno, Result};
use vfs_core::backend::from_unix;

use crate::status::Status;

pub(crate) const HANDLE_ONLY: OFlags = OFlags::RDONLY;
#[cfg(target_vendor = "apple")]
pub(crate) const NO_ATTRIBUTE: Errno = Errno::NOATTR;
#[cfg(not(target_vendor = "apple"))]
pub(crate) const NO_ATTRIBUTE: Errno = Errno::NODATA;
pub(crate) const SYNCS_TREES: bool = false;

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
        created: modified,
        modified,
        accessed: from_unix(raw.st_atime as i64, raw.st_atime_nsec as u32),
        changed: from_unix(raw.st_ctime as i64, raw.st_ctime_nsec as u32),
        is_mount_root: false,
    })
}

pub(crate) fn has_trusted_cache(_: BorrowedFd) -> bool {
    false
}

pub(crate) fn open_cached(_: BorrowedFd, _: &str, _: OFlags) -> Result<OwnedFd> {
    Err(Errno::NOSYS)
}

pub(crate) fn open_plain(_: BorrowedFd, _: &str, _: OFlags) -> Result<OwnedFd> {
    Err(Errno::NOSYS)
}

pub(crate) fn read_cached(_: &File, _: &mut [u8], _: u64) -> Result<usize> {
    Err(Errno::NOSYS)
}

pub(crate) struct MoveWatch;

impl MoveWatch {
    pub fn new() -> Result<Self> {
        Err(Errno::NOSYS)
    }

    pub fn add(&self, _: BorrowedFd) -> Result<()> {
        Err(Errno::NOSYS)
    }

    pub fn is_quiet(&self) -> bool {
        false
    }
}

pub(crate) fn create_unnamed(_: BorrowedFd) -> Result<OwnedFd> {
    Err(Errno::NOSYS)
}

pub(crate) fn link_unnamed(_: &File, _: (BorrowedFd, &OsStr)) -> Result<()> {
    Err(Errno::NOSYS)
}

pub(crate) fn write_behind(_: &File) {}

pub(crate) fn share_blocks(_: &File, _: &File) -> Result<()> {
    Err(Errno::NOSYS)
}

pub(crate) fn rename_new(_: (BorrowedFd, &OsStr), _: (BorrowedFd, &OsStr)) -> Result<()> {
    Err(Errno::NOSYS)
}

pub(crate) fn exchange(_: (BorrowedFd, &OsStr), _: (BorrowedFd, &OsStr)) -> Result<()> {
    Err(Errno::NOSYS)
}

pub(crate) fn sync_tree(top: &File) -> Result<()> {
    fs::fsync(top)
}

pub(crate) fn earliest_next_change() -> SystemTime {
    const LONGEST_CLOCK_TICK: Duration = Duration::from_millis(10);
    SystemTime::now() - LONGEST_CLOCK_TICK
}
