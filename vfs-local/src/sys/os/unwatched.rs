//! The calls of `inotify.rs` for other systems, where folders are read again at an interval instead.

use std::ffi::OsStr;
use std::io;
use std::os::fd::BorrowedFd;

use super::Notice;

/// A watcher that takes no watch.
pub(crate) struct Watcher;

impl Watcher {
    pub fn new() -> io::Result<Self> {
        Ok(Self)
    }

    pub fn share(&self) -> usize {
        usize::MAX
    }

    pub fn add(&self, _: BorrowedFd) -> io::Result<i32> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn remove(&self, _: i32) {}

    pub fn drain(&self, _: impl FnMut(Notice)) {}
}

pub(crate) fn tells_of_all_changes(_: BorrowedFd) -> bool {
    false
}

pub(crate) fn mounts_within(_: &OsStr) -> Vec<u8> {
    Vec::new()
}
