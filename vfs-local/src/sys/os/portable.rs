//! The calls of `linux.rs` for other systems. Where one fails with `NOSYS`, its caller has another way.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::{Duration, SystemTime};

use rustix::fs::{self, OFlags};
use rustix::io::{Errno, Result};

pub(crate) use super::stat::status;

pub(crate) const HANDLE_ONLY: OFlags = OFlags::RDONLY;
#[cfg(not(any(target_os = "linux", target_os = "android", target_os = "illumos")))]
pub(crate) const NO_ATTRIBUTE: Errno = Errno::NOATTR;
#[cfg(any(target_os = "linux", target_os = "android", target_os = "illumos"))]
pub(crate) const NO_ATTRIBUTE: Errno = Errno::NODATA;
pub(crate) const SYNCS_TREES: bool = false;

pub(crate) fn has_trusted_cache(_: BorrowedFd) -> bool {
    false
}

pub(crate) fn open_cached(_: BorrowedFd, _: &str, _: OFlags) -> Result<OwnedFd> {
    Err(Errno::NOSYS)
}

pub(crate) fn read_cached(_: &File, _: &mut [u8], _: u64) -> Result<usize> {
    Err(Errno::NOSYS)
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

pub(crate) fn next_data(_: &File, _: u64) -> Result<u64> {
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
