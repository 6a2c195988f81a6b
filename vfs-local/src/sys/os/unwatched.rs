//! The calls of `inotify.rs` for other systems, where folders are read again at an interval instead.

use std::ffi::OsStr;
use std::io;
use std::os::fd::BorrowedFd;

use super::Notice;

/// A watcher that cannot be made.
pub(crate) enum Watcher {}

impl Watcher {
    pub fn new() -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn share(&self) -> usize {
        match *self {}
    }

    pub fn add(&self, _: BorrowedFd) -> io::Result<i32> {
        match *self {}
    }

    pub fn remove(&self, _: i32) {
        match *self {}
    }

    pub fn drain(&self, _: impl FnMut(Notice)) {
        match *self {}
    }
}

pub(crate) fn tells_of_all_changes(_: BorrowedFd) -> bool {
    false
}

pub(crate) fn mounts_within(_: &OsStr) -> Vec<u8> {
    Vec::new()
}
