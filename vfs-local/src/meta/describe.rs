//! Builds the entry that clients see from an inode's status and its record.

use std::io;
use std::io::ErrorKind::{InvalidData, NotFound, PermissionDenied, WouldBlock};

use rustix::fs::OFlags;
use vfs_core::backend::locate;
use vfs_core::{Detail, Entry, Kind, Links, Result, VfsPath};

use crate::meta::record::Record;
use crate::meta::record_store;
use crate::root::{Root, place};
use crate::sys::{Place, Status};

pub(crate) fn stat(root: &Root, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
    let _whole = root.without_gaps();
    let at = locate(root, path, links)?;
    let status = &at.existing()?.status;
    Ok(describe(root, place(&at)?, status, at.path.name().to_owned(), detail)?)
}

/// Whether the entry can be built from `status` alone, without opening it or reading a link.
pub(crate) fn is_self_contained(root: &Root, status: &Status, detail: Detail) -> bool {
    match status.kind() {
        Kind::Directory if detail == Detail::Basic => true,
        Kind::Directory | Kind::File => root.without_record.contains(status),
        Kind::Symlink => false,
        _ => true,
    }
}

pub(crate) fn describe(
    root: &Root,
    place: Place,
    status: &Status,
    name: String,
    detail: Detail,
) -> io::Result<Entry> {
    let mut entry = status.entry(name);
    if is_self_contained(root, status, detail) {
        return Ok(entry);
    }
    if entry.kind == Kind::Symlink {
        entry.target = Some(place.read_link()?);
        return Ok(entry);
    }
    let file = place.open(OFlags::RDONLY);
    let record = readable(file.and_then(|file| record_store::load(root, place, &file, status)))?;
    entry.etag = record.etag(status);
    if detail == Detail::Properties {
        entry.properties = record.properties;
    }
    Ok(entry)
}

/// Takes a record that is forbidden, gone or damaged for an empty one, so that its entry still shows.
pub(crate) fn readable(record: io::Result<Record>) -> io::Result<Record> {
    match record {
        Err(error) if matches!(error.kind(), PermissionDenied | NotFound | WouldBlock) => {
            Ok(Record::default())
        }
        Err(error) if error.kind() == InvalidData => {
            tracing::warn!(%error, "showing an entry without its properties");
            Ok(Record::default())
        }
        record => record,
    }
}
