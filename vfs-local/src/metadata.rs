//! Reading an entry's metadata, and changing it.

use std::fs::{File, FileTimes};
use std::io;
use std::io::ErrorKind::{InvalidData, NotFound, PermissionDenied, Unsupported, WouldBlock};
use std::time::{Duration, SystemTime};

use rustix::fs::{OFlags, Timespec, Timestamps, UTIME_NOW, futimens};
use vfs_core::backend::{check_changeable, locate};
use vfs_core::{Detail, Entry, ErrorKind, Kind, Links, Result, Update, VfsPath};

use crate::access;
use crate::directory::Place;
use crate::record::{self, Record, Stamp};
use crate::root::{Root, place};
use crate::status::{Status, outwait};

pub(crate) fn stat(root: &Root, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
    let at = locate(root, path, links)?;
    let status = &at.existing()?.status;
    Ok(describe(root, place(&at)?, status, at.path.name().to_owned(), detail)?)
}

/// Whether `status` says all there is to say.
pub(crate) fn is_self_contained(root: &Root, status: &Status, detail: Detail) -> bool {
    match status.kind() {
        Kind::Directory if detail == Detail::Basic => true,
        Kind::Directory | Kind::File => root.bare.contains(status),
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
    let record = readable(file.and_then(|file| record::load(root, place, &file, status)))?;
    entry.etag = record.etag(status);
    if detail == Detail::Properties {
        entry.properties = record.properties;
    }
    Ok(entry)
}

/// An entry whose record is out of reach is still an entry.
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

/// The times of an inode, as an update for its copy.
pub(crate) fn times(status: &Status) -> Update {
    let mut update = Update::modified(status.modified);
    (update.accessed, update.times_are_optional) = (Some(status.accessed), true);
    update
}

/// The mode, owner and times of an inode, as an update.
fn inode_fields(status: &Status) -> Update {
    let mut update = times(status);
    (update.mode, update.owner) = (Some(status.mode), Some((status.owner, status.group)));
    update
}

pub(crate) fn set_inode_fields(file: &File, update: &Update) -> io::Result<()> {
    if let Some((owner, group)) = update.owner {
        access::set_owner(file, owner, group);
    }
    update.mode.map_or(Ok(()), |mode| access::set_mode(file, mode))?;
    if update.modified.or(update.accessed).is_none() {
        return Ok(());
    }
    let times = FileTimes::new();
    let times = update.modified.map_or(times, |time| times.set_modified(time));
    match file.set_times(update.accessed.map_or(times, |time| times.set_accessed(time))) {
        // Only its owner may choose a file's times, and some mounts give all files to one user.
        Err(error) if matches!(error.kind(), PermissionDenied | Unsupported) => {
            let cause = format!("the server may not set the time of a file here: {error}");
            if !update.times_are_optional {
                return Err(io::Error::new(PermissionDenied, cause));
            }
            tracing::warn!(cause, "the file is dated now instead");
            Ok(())
        }
        set => set,
    }
}

/// Dates a written file now, as far as permitted: nobody asked for a time. False if the time may be
/// coarser than the clock's, and so may not tell two versions apart.
pub(crate) fn date_now(file: &File) -> bool {
    let is_exact = file.set_modified(SystemTime::now()).is_ok();
    if !is_exact {
        // This form takes only the right to write.
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        let _ = futimens(file, &Timestamps { last_access: now, last_modification: now });
    }
    is_exact
}

pub(crate) fn update(root: &Root, path: &VfsPath, update: &Update) -> Result<()> {
    if !path.is_root() {
        check_changeable(path)?;
    }
    let (at, _claim) = root.claim(path, Links::Follow)?;
    let kind = at.existing()?.status.kind();
    if !matches!(kind, Kind::File | Kind::Directory) {
        return Err(path.error(ErrorKind::Forbidden, "not a regular file"));
    }
    let place = place(&at)?;
    let file = place.open(OFlags::RDONLY)?;
    let before = Status::of(&file)?;
    let old = record::load(root, place, &file, &before)?;
    let etag = old.etag(&before);
    let mut new = Record::of(update.new_properties(old.properties)?);

    let saved = set_inode_fields(&file, update).and_then(|()| match kind {
        Kind::File => match save_stamped(root, place, &file, &mut new, etag) {
            // The owner of a write-protected file may set its time, but not its attributes.
            Err(error) if error.kind() == PermissionDenied && !update.touches_properties() => {
                Ok(old.has_sidecar)
            }
            saved => saved,
        },
        _ if update.touches_properties() => record::save(root, place, &file, &new),
        _ => Ok(old.has_sidecar),
    });
    let has_sidecar = saved.inspect_err(|_| {
        let _ = set_inode_fields(&file, &inode_fields(&before));
    })?;
    if kind == Kind::Directory && update.modified.is_some() {
        // Writing a sidecar changes the time of the directory it lies in.
        set_inode_fields(&file, update)?;
    }
    root.sync(&file)?;
    if old.has_sidecar && !has_sidecar {
        record::drop_sidecar_of(place, kind);
    }
    new.stamp.inspect(|stamp| outwait(stamp.span[1]));
    Ok(())
}

/// Saves a file's record with a stamp that keeps its ETag. If saving takes too long for the
/// stamp's span three times over, the ETag changes, which is safe.
fn save_stamped(
    root: &Root,
    place: Place,
    file: &File,
    record: &mut Record,
    etag: vfs_core::ETag,
) -> io::Result<bool> {
    let mut has_sidecar = false;
    for millis in [1, 8, 32] {
        let status = Status::of(file)?;
        let span = [status.changed, SystemTime::now() + Duration::from_millis(millis)];
        record.stamp = Some(Stamp { etag, content_hint: status.content_hint(), span });
        has_sidecar = record::save(root, place, file, record)?;
        if record.etag(&Status::of(file)?) == etag {
            break;
        }
    }
    Ok(has_sidecar)
}
