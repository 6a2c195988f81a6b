//! Lookups that the kernel answers from its caches (`RESOLVE_CACHED`), on the async runtime's own
//! thread, because waking another costs more than a small request. None means that the answer is not
//! cached, and the caller must ask on a blocking thread.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;
use vfs_core::{Detail, Entry, Error, ErrorKind, Kind, Result, VfsPath};

use crate::meta::describe::is_self_contained;
use crate::read::reader::LocalReader;
use crate::root::{Root, may_be_hidden};
use crate::sys::{GUARDED, Status, fstat, names, os};

fn open(root: &Root, path: &VfsPath, flags: OFlags) -> Option<Result<(File, Status)>> {
    if path.is_root() || may_be_hidden(path) || names::has_stand_ins(path.as_str()) {
        return None;
    }
    let look = || os::open_cached(root.directory.as_fd(), &path.as_str()[1..], flags);
    match look() {
        Ok(descriptor) => {
            let appending = root.appending.try_read()?;
            let status = fstat(&descriptor).ok()?;
            (!appending.contains_key(&status.identity())).then(|| Ok((descriptor.into(), status)))
        }
        // A name that is not ASCII may still exist, in another Unicode spelling.
        Err(Errno::NOENT) if path.as_str().is_ascii() => {
            // The name may have been vacant only between the two renames of a replacement.
            let _whole = root.if_without_gaps()?;
            look().err().filter(|&error| error == Errno::NOENT)?;
            let root_is_there = fstat(&root.directory).is_ok_and(|status| status.links > 0);
            root_is_there.then(|| Err(Error::new(ErrorKind::NotFound, path)))
        }
        Err(_) => None,
    }
}

/// Whether the path is known to pass no link and to be spelled as stored.
pub(crate) fn is_resolved(root: &Root, path: &VfsPath) -> bool {
    path.is_root() || open(root, path, os::HANDLE_ONLY).is_some()
}

pub(crate) fn stat(root: &Root, path: &VfsPath, detail: Detail) -> Option<Result<Entry>> {
    let status = match open(root, path, os::HANDLE_ONLY)? {
        Ok((_, status)) => is_self_contained(root, &status, detail).then_some(status)?,
        Err(error) => return Some(Err(error)),
    };
    if status.kind() == Kind::File {
        root.regular_files.insert(path);
    }
    Some(Ok(status.entry(path.name())))
}

pub(crate) fn open_file(root: &Arc<Root>, path: &VfsPath) -> Option<Result<LocalReader>> {
    if !root.regular_files.contains(path) {
        match stat(root, path, Detail::Basic)? {
            Ok(entry) if entry.kind == Kind::File => {}
            Ok(_) => return None,
            Err(error) => return Some(Err(error)),
        }
    }
    let is_plain =
        |status: &Status| status.kind() == Kind::File && root.without_record.contains(status);
    let opened = open(root, path, OFlags::RDONLY | GUARDED).and_then(Result::ok);
    let Some((file, status)) = opened.filter(|(_, status)| is_plain(status)) else {
        root.regular_files.remove(path);
        return None;
    };
    LocalReader::new(root, path.clone(), file, status, true).with_cached_tail().map(Ok)
}
