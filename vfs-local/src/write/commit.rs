//! Publishing a written file: temporary file, sync, rename, sync of the directory.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;

use bytes::Bytes;
use rustix::fs::{Access, OFlags};
use vfs_core::backend::{Located, locate};
use vfs_core::{
    ErrorKind, Kind, Links, Outcome, Position, Precondition, Result, Update, VfsPath, WriteOptions,
    Written,
};

use crate::archive::{Change, Recorder, What, pass_on_age};
use crate::content_copy;
use crate::meta::access::{self, not_replaceable};
use crate::meta::{Record, date_now, mark, record_store, set_inode_fields};
use crate::root::{Node, Root, changeable_place};
use crate::sys::os::{self, wait_for_tick_after};
use crate::sys::{Place, Status, attributes, fstat};
use crate::write::temp_file::TempFile;
use crate::write::{append, replacement};

/// Beyond this size an upload is not compared with the file that it replaces, which would mean reading
/// both from the disk.
const MAX_COMPARED_BYTES: u64 = 8 << 20;

/// The file that a write replaces or extends.
struct OldFile {
    file: File,
    status: Status,
    record: Record,
}

/// Refuses, before any byte is sent, a write that could not be committed.
pub(crate) fn check_writable(root: &Root, path: &VfsPath, position: Position) -> Result<()> {
    let at = locate(root, path, Links::Follow)?;
    let (place, old) = writable_place(&at)?;
    place.check_name()?;
    place.directory.at(".").check_access(Access::WRITE_OK)?;
    if let Some(old) = old.filter(|_| position == Position::Whole) {
        replacement::check(place, &old.status)?;
    }
    position.offset(old.map_or(0, |old| old.status.size)).map(drop)
}

fn writable_place(at: &Located<Node>) -> Result<(Place<'_>, Option<&Node>)> {
    let (old, place) = (at.writable_file()?, changeable_place(at)?);
    if old.is_some() {
        // A rename would replace a write-protected file without asking.
        place.check_access(Access::WRITE_OK)?;
        let folder = place.directory.at(".").check_access(Access::WRITE_OK);
        folder.map_err(|_| not_replaceable("the server may not write to its folder"))?;
    }
    Ok((place, old))
}

fn open_old(root: &Root, place: Place) -> Result<OldFile> {
    let file = place.open(OFlags::RDONLY).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => not_replaceable("the server may not read it"),
        _ => error.into(),
    })?;
    let status = fstat(&file)?;
    Ok(OldFile { record: record_store::load(root, place, &file, &status)?, file, status })
}

/// Writes a new file without a name (`O_TMPFILE`) and then links it, which spares the directory the two
/// changes of a temporary name. Nothing is synced, and nothing shows after a failure.
fn link_new(place: Place, pieces: &[Bytes], update: &Update) -> io::Result<File> {
    let mut file = File::from(os::create_unnamed(place.directory.as_fd())?);
    pieces.iter().try_for_each(|piece| file.write_all(piece))?;
    set_inode_fields(&file, update)?;
    if update.modified.is_none() {
        date_now(&file);
    }
    os::link_unnamed(&file, (place.directory.as_fd(), &place.on_disk()))?;
    // Programs that watch the folder wait for a written file to be closed under its name.
    let _ = place.open(OFlags::WRONLY);
    record_store::drop_sidecar(place);
    Ok(file)
}

/// Publishes the bytes of `temp_file`, if the write has one yet, followed by the `last` pieces.
pub(crate) fn commit(
    by: &Recorder,
    path: &VfsPath,
    temp_file: Option<TempFile>,
    last: &[Bytes],
    options: &WriteOptions,
    precondition: Precondition,
) -> Result<Written> {
    let root = &*by.archives.root;
    let (at, _lock) = root.lock(path, Links::Follow)?;
    let (place, old) = writable_place(&at)?;
    let old = old.map(|_| open_old(root, place)).transpose()?;
    precondition.check(old.as_ref().map(|old| old.record.etag(&old.status)))?;
    let outcome = Outcome::of(old.is_some());
    let written = |file: &File| -> Result<Written> {
        Ok(Written::new(fstat(file)?.entry(at.path.name()), outcome))
    };

    let offset = options.position.offset(old.as_ref().map_or(0, |old| old.status.size))?;
    let update = &options.update;
    let mut change = by.begin(&at, What::Written, Kind::File)?;
    if !root.syncs
        && temp_file.is_none()
        && old.is_none()
        && !update.touches_properties()
        && let Ok(file) = link_new(place, last, update)
    {
        change.record();
        return written(&file);
    }
    let temp_file = temp_file.map_or_else(|| TempFile::beside(&at, options), Ok)?;
    let mut temp_file = temp_file.append(last, |_| false)?;
    let identity = old.as_ref().and_then(|old| mark::to_keep(place, &old.file, &old.status));
    if let Some((offset, old)) = offset.zip(old.as_ref()) {
        if offset == old.status.size
            && append::in_place(root, &at.path, place, &old.status, &temp_file, update)?
        {
            mark::keep(root, place, identity);
            change.event.what = What::Appended;
            change.remember(&old.status, None);
            change.record();
            return written(&old.file);
        }
        temp_file =
            temp_file.laid_over(root, &old.file, old.status.size, offset, place.directory)?;
    }

    if precondition != Precondition::Absent {
        prepare_to_keep(&mut change, place, old.as_ref(), &temp_file.file, update)?;
    }
    let unattached = identity.filter(|&id| !mark::attach(place, &temp_file.file, id));
    let has_sidecar = give_metadata(root, place, &temp_file.file, old.as_ref(), update)?;
    // This closes the old file, because on SMB a rename over an open file fails.
    let old = old.map(|old| old.status);
    root.sync(&temp_file.file)?;

    // Syncing a large file takes long enough for another program to get in between.
    let current = place.status()?.map(|status| status.etag());
    if current != old.map(|old| old.etag())
        && (precondition != Precondition::Any || offset.is_some())
    {
        return Err(ErrorKind::PreconditionFailed.into());
    }
    let explain = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => ErrorKind::PreconditionFailed.into(),
        io::ErrorKind::NotFound => ErrorKind::ParentMissing.into(),
        _ => vfs_core::Error::from(error),
    };
    change.carry_out(place, true, |is_vacated| match (precondition, current) {
        (Precondition::Absent, _) => temp_file.temp_name.place().rename_new(place).map_err(explain),
        (_, Some(_)) if !is_vacated => replacement::rename(root, &mut temp_file, place),
        _ => temp_file.temp_name.place().rename_over(place).map_err(explain),
    })?;
    temp_file.temp_name.is_vacated = true;
    let written = written(&temp_file.file);
    // The file is no longer temporary, and other programs may want to lock it.
    let _ = temp_file.file.unlock();
    if !has_sidecar {
        record_store::drop_sidecar(place);
    }
    mark::keep(root, place, unattached);
    root.sync_directory(place.directory)?;
    written
}

/// Has history keep the `old` file, or only its metadata if the `new` one has the same content.
fn prepare_to_keep(
    change: &mut Change,
    place: Place,
    old: Option<&OldFile>,
    new: &File,
    update: &Update,
) -> io::Result<()> {
    let size = |old: &OldFile| old.status.size;
    match old.filter(|old| change.is_recorded() && size(old) <= MAX_COMPARED_BYTES) {
        Some(old)
            if fstat(new)?.size == size(old)
                && content_copy::are_equal(&old.file, new, size(old)) =>
        {
            pass_on_age(&old.file, &old.status, new);
            change.event.what = What::Updated;
            change.remember(
                &old.status,
                update.touches_properties().then_some(&old.record.properties),
            );
            Ok(())
        }
        _ => change.displace(place, true),
    }
}

/// Gives `file` all that it inherits from the `old` one at `place`, and then the `update`. Returns
/// whether its properties took a sidecar.
fn give_metadata(
    root: &Root,
    place: Place,
    file: &File,
    old: Option<&OldFile>,
    update: &Update,
) -> Result<bool> {
    let properties = old.map(|old| old.record.properties.clone()).unwrap_or_default();
    let record = Record::of(update.new_properties(properties)?);
    if let Some(old) = old {
        attributes::copy_foreign(&old.file, file);
        if !access::keep(place, &old.file, file)? && update.owner.is_none() {
            return Err(access::access_would_change());
        }
    }
    let is_dated_exactly = update.modified.is_none() && date_now(file);
    if let Some(old) = old.filter(|_| !is_dated_exactly) {
        // The new file may repeat an earlier version's inode number, size and modification time.
        // Only a later change time then gives it another ETag.
        wait_for_tick_after(old.status.changed);
    }
    let has_sidecar =
        !record.properties.is_empty() && record_store::save(root, place, file, &record)?;
    set_inode_fields(file, update)?;
    Ok(has_sidecar)
}
