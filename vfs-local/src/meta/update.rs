//! Changes an entry's metadata: all of it or none, and without changing a file's ETag.

use std::fs::File;
use std::io;
use std::io::ErrorKind::PermissionDenied;
use std::time::{Duration, SystemTime};

use rustix::fs::OFlags;
use rustix::io::Errno;
use vfs_core::backend::Located;
use vfs_core::{ETag, ErrorKind, Kind, Properties, Result, Update};

use crate::meta::inode::{inode_fields, set_inode_fields};
use crate::meta::record::{Record, Stamp};
use crate::meta::{mark, record_store};
use crate::root::{Node, Root, place};
use crate::sys::attributes::{self, RECORD};
use crate::sys::os::wait_for_tick_after;
use crate::sys::{Place, Status, fstat};

/// Updates the entry `at`, whose path the caller has locked. `remember` first gets its status, and its
/// properties if they are to change.
pub(crate) fn apply(
    root: &Root,
    at: &Located<Node>,
    update: &Update,
    remember: impl FnOnce(&Status, Option<&Properties>),
) -> Result<()> {
    let kind = at.existing()?.status.kind();
    if !matches!(kind, Kind::File | Kind::Directory) {
        return Err(at.path.error(ErrorKind::Forbidden, "not a regular file"));
    }
    let place = place(at)?;
    let file = place.open(OFlags::RDONLY)?;
    let before = fstat(&file)?;
    let old = record_store::load(root, place, &file, &before)?;
    let etag = old.etag(&before);
    let identity = update.modified.and_then(|_| mark::to_keep(place, &file, &before));
    let mut new = Record::of(update.new_properties(old.properties.clone())?);
    remember(&before, (new.properties != old.properties).then_some(&old.properties));

    let saved = set_inode_fields(&file, update).and_then(|()| match kind {
        Kind::File => match save_stamped(root, place, &file, &mut new, etag) {
            // The owner of a write-protected file may set its time, but not its attributes.
            Err(error) if error.kind() == PermissionDenied && !update.touches_properties() => {
                Ok(old.has_sidecar)
            }
            saved => saved,
        },
        _ if update.touches_properties() => record_store::save(root, place, &file, &new),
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
        record_store::drop_sidecar_of(place, kind);
    }
    mark::keep(root, place, identity);
    new.stamp.inspect(|stamp| wait_for_tick_after(stamp.span[1]));
    Ok(())
}

/// Makes a `change` to the attributes of `file`, which is open at `place`, and keeps its ETag.
pub(crate) fn keeping_etag(
    root: &Root,
    place: Place,
    file: &File,
    change: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let before = fstat(file)?;
    let old = record_store::load(root, place, file, &before)?;
    let (etag, mut new) = (old.etag(&before), Record::of(old.properties));
    change()?;
    if fstat(file)?.changed != before.changed {
        save_stamped(root, place, file, &mut new, etag)?;
        root.sync(file)?;
        new.stamp.inspect(|stamp| wait_for_tick_after(stamp.span[1]));
    }
    Ok(())
}

/// The ETag of a file that is about to be renamed, which alters its change time. A sync client that
/// finds another ETag under the new name downloads the file again.
pub(crate) struct KeptEtag {
    etag: ETag,
    content_hint: ETag,
}

impl KeptEtag {
    /// None where the stamp would need a file of its own.
    pub fn of(root: &Root, place: Place) -> Option<Self> {
        let file = place.open(OFlags::RDONLY).ok()?;
        if matches!(attributes::read(&file, RECORD.as_bytes()), Err(Errno::OPNOTSUPP)) {
            return None;
        }
        let status = fstat(&file).ok()?;
        let etag = record_store::load(root, place, &file, &status).ok()?.etag(&status);
        Some(Self { etag, content_hint: status.content_hint() })
    }

    /// Gives it back to the file at its new `place`, unless that has been written meanwhile. This is
    /// not synced: if it fails or is lost, the ETag changes, which is safe.
    pub fn restore(self, root: &Root, place: Place) -> io::Result<()> {
        let file = place.open(OFlags::RDONLY)?;
        let status = fstat(&file)?;
        let old = record_store::load(root, place, &file, &status)?;
        if status.content_hint() == self.content_hint && old.etag(&status) != self.etag {
            let mut new = Record::of(old.properties);
            save_stamped(root, place, &file, &mut new, self.etag)?;
            new.stamp.inspect(|stamp| wait_for_tick_after(stamp.span[1]));
        }
        Ok(())
    }
}

/// Saves a file's record with a stamp that keeps its ETag. The stamp must foresee the change time that
/// saving causes, so ever longer spans are tried. If all are too short the ETag changes, which is safe.
fn save_stamped(
    root: &Root,
    place: Place,
    file: &File,
    record: &mut Record,
    etag: ETag,
) -> io::Result<bool> {
    let mut has_sidecar = false;
    for millis in [1, 8, 32] {
        let status = fstat(file)?;
        let span = [status.changed, SystemTime::now() + Duration::from_millis(millis)];
        record.stamp = Some(Stamp { etag, content_hint: status.content_hint(), span });
        has_sidecar = record_store::save(root, place, file, record)?;
        if record.etag(&fstat(file)?) == etag {
            break;
        }
    }
    Ok(has_sidecar)
}
