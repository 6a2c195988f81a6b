//! Answers from the kernel's caches, without leaving the async runtime's thread.
//! Each function returns none when only the blocking path can tell.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::OFlags;
use rustix::io::Errno;
use vfs_core::{Detail, Entry, Error, ErrorKind, Kind, Result, VfsPath};

use crate::directory::GUARDED;
use crate::metadata::is_self_contained;
use crate::reader::LocalReader;
use crate::root::{Root, may_be_hidden};
use crate::status::Status;
use crate::{names, sys};

fn open(root: &Root, path: &VfsPath, flags: OFlags) -> Option<Result<(File, Status)>> {
    if path.is_root() || may_be_hidden(path) || names::has_stand_ins(path.as_str()) {
        return None;
    }
    match sys::open_cached(root.directory.as_fd(), &path.as_str()[1..], flags) {
        Ok(descriptor) => {
            let extending = root.extending.try_read()?;
            let status = Status::of(&descriptor).ok()?;
            (!extending.contains_key(&status.identity())).then(|| Ok((descriptor.into(), status)))
        }
        // Any other name may exist in another Unicode spelling.
        Err(Errno::NOENT) if path.as_str().is_ascii() => {
            let root_is_there = Status::of(&root.directory).is_ok_and(|status| status.links > 0);
            root_is_there.then(|| Err(Error::new(ErrorKind::NotFound, path)))
        }
        Err(_) => None,
    }
}

/// Whether the path is known to pass no link and to be spelled as stored.
pub(crate) fn is_resolved(root: &Root, path: &VfsPath) -> bool {
    path.is_root() || open(root, path, sys::HANDLE_ONLY).is_some()
}

pub(crate) fn stat(root: &Root, path: &VfsPath, detail: Detail) -> Option<Result<Entry>> {
    let status = match open(root, path, sys::HANDLE_ONLY)? {
        Ok((_, status)) => is_self_contained(root, &status, detail).then_some(status)?,
        Err(error) => return Some(Err(error)),
    };
    if status.kind() == Kind::File {
        root.regular.insert(path);
    }
    Some(Ok(status.entry(path.name())))
}

pub(crate) fn open_file(root: &Arc<Root>, path: &VfsPath) -> Option<Result<LocalReader>> {
    if !root.regular.contains(path) {
        match stat(root, path, Detail::Basic)? {
            Ok(entry) if entry.kind == Kind::File => {}
            Ok(_) => return None,
            Err(error) => return Some(Err(error)),
        }
    }
    let is_plain = |status: &Status| status.kind() == Kind::File && root.bare.contains(status);
    let opened = open(root, path, OFlags::RDONLY | GUARDED).and_then(Result::ok);
    let Some((file, status)) = opened.filter(|(_, status)| is_plain(status)) else {
        root.regular.remove(path);
        return None;
    };
    LocalReader::new(root, path.clone(), file, status, true).with_cached_tail().map(Ok)
}

/// Remembers paths that held a regular file. Any other is looked at before it is opened, because
/// merely opening a device or FIFO has effects.
pub(crate) struct RegularFiles(Box<[AtomicU64]>);

impl RegularFiles {
    pub fn new() -> Self {
        Self((0..1 << 16).map(|_| AtomicU64::default()).collect())
    }

    pub fn contains(&self, path: &VfsPath) -> bool {
        let (slot, mark) = self.slot_and_mark(path);
        slot.load(Relaxed) == mark
    }

    pub fn insert(&self, path: &VfsPath) {
        let (slot, mark) = self.slot_and_mark(path);
        slot.store(mark, Relaxed);
    }

    pub fn remove(&self, path: &VfsPath) {
        self.slot_and_mark(path).0.store(0, Relaxed);
    }

    fn slot_and_mark(&self, path: &VfsPath) -> (&AtomicU64, u64) {
        let hash = twox_hash::XxHash3_64::oneshot(path.as_str().as_bytes());
        (&self.0[(hash >> 32) as usize % self.0.len()], hash.max(1))
    }
}
