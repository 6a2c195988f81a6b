//! What ties an identity to an inode. `docs/storage.md` gives the layout.
//!
//! Where inodes have birth times and extended attributes, an identity follows from the inode, and
//! only a file that has replaced another needs a *mark* that says whose identity it has. Elsewhere an
//! entry has none until it is asked for, and the mark lies in the private folder. A mark names its
//! *bearer*, so that a copy which another program makes of it means nothing.

use std::fs::File;
use std::io::{self, Read, Write};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::OFlags;
use rustix::io::Errno;
use twox_hash::{XxHash3_64, XxHash3_128};
use vfs_core::backend::to_unix;
use vfs_core::{FileId, Kind, RESERVED_NAME};

use crate::root::Root;
use crate::root::private_folder::{self, MARK_SUFFIX};
use crate::sys::attributes::{self, MARK};
use crate::sys::{Directory, Place, Status, TempName, fstat, os};

const VERSION: u8 = 1;
const MARK_BYTES: usize = 25;

fn digest(numbers: &[u64]) -> u64 {
    XxHash3_64::oneshot(&numbers.iter().flat_map(|number| number.to_le_bytes()).collect::<Vec<_>>())
}

fn nanos(time: std::time::SystemTime) -> u64 {
    let (seconds, nanos) = to_unix(time);
    (seconds as u64).wrapping_mul(1_000_000_000).wrapping_add(nanos.into())
}

fn encode(id: FileId, bearer: u64) -> Vec<u8> {
    let numbers = [bearer, nanos(id.born()), id.serial()].map(u64::to_le_bytes);
    [&[VERSION], numbers.as_flattened()].concat()
}

/// The identity in a mark, if that is whole and meant for this bearer.
fn decode(bytes: &[u8], bearer: u64) -> Option<FileId> {
    let (&[one, born, serial], []) = bytes.strip_prefix(&[VERSION])?.as_chunks() else {
        return None;
    };
    let born = UNIX_EPOCH + Duration::from_nanos(u64::from_le_bytes(born));
    (u64::from_le_bytes(one) == bearer).then(|| FileId::new(born, u64::from_le_bytes(serial)))
}

/// The identity that an inode has without a mark. Hard links share an inode, so their names count too.
fn inborn(place: Place, status: &Status) -> io::Result<FileId> {
    let mut numbers = vec![status.inode, nanos(status.created)];
    if status.kind() == Kind::File && status.links > 1 {
        let name = XxHash3_64::oneshot(place.on_disk().as_encoded_bytes());
        numbers.extend([fstat(place.directory)?.inode, name]);
    }
    Ok(FileId::new(status.created, digest(&numbers)))
}

/// The bearer of a mark in the private folder. Such a mark does not die with its file, and inode
/// numbers are used again, so any change by another program must end it. FAT has birth times but no
/// lasting inode numbers.
fn likeness(status: &Status) -> u64 {
    let origin = if status.has_birth { nanos(status.created) } else { status.inode };
    match status.kind() {
        Kind::File => digest(&[origin, status.size, nanos(status.modified)]),
        _ => digest(&[origin]),
    }
}

/// The folder whose private folder has the mark of an entry, and the mark's name there. A
/// directory's mark lies inside it, and so travels with it.
fn address(place: Place, kind: Kind) -> io::Result<(Directory, String)> {
    if kind == Kind::Directory {
        return Ok((place.enter()?, format!("self{MARK_SUFFIX}")));
    }
    let hash = XxHash3_128::oneshot(place.on_disk().as_encoded_bytes());
    Ok((place.directory.clone(), format!("{hash:032x}{MARK_SUFFIX}")))
}

/// The attribute with the mark, empty if there is none. `None` where marks lie in the private folder.
fn attribute(file: &File, status: &Status) -> io::Result<Option<Vec<u8>>> {
    match status.has_birth.then(|| attributes::read(file, MARK.as_bytes())) {
        None | Some(Err(Errno::OPNOTSUPP)) => Ok(None),
        Some(Err(os::NO_ATTRIBUTE)) => Ok(Some(Vec::new())),
        Some(read) => Ok(Some(read?)),
    }
}

/// The identity of `file`, which is open at `place`.
fn read(place: Place, file: &File, status: &Status) -> io::Result<Option<FileId>> {
    if let Some(bytes) = attribute(file, status)? {
        let inborn = inborn(place, status)?;
        return Ok(decode(&bytes, inborn.serial()).or(Some(inborn)));
    }
    let ((folder, name), mut bytes) = (address(place, status.kind())?, Vec::new());
    match folder.at(RESERVED_NAME).enter().and_then(|it| it.at(&name).open(OFlags::RDONLY)) {
        Ok(mark) => mark.take(MARK_BYTES as u64 + 1).read_to_end(&mut bytes)?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error),
    };
    Ok(decode(&bytes, likeness(status)))
}

/// The identity of the entry at `place`, if it has one now.
pub(crate) fn current(place: Place) -> io::Result<Option<FileId>> {
    let is_regular = |status: &Status| matches!(status.kind(), Kind::File | Kind::Directory);
    let Some(status) = place.status()?.filter(is_regular) else { return Ok(None) };
    match place.open(OFlags::RDONLY) {
        Ok(file) => read(place, &file, &fstat(&file)?),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            status.has_birth.then(|| inborn(place, &status)).transpose()
        }
        Err(error) => Err(error),
    }
}

/// Waits out the clock tick of an identity's birth. A new file could otherwise get the same inode
/// number and birth time.
fn outlast_birth(id: &FileId) {
    if id.born().elapsed().is_ok() {
        os::wait_for_tick_after(id.born());
    }
}

/// Like [`current`], for an identity that may be used after its inode is gone.
pub(crate) fn lasting(place: Place) -> io::Result<Option<FileId>> {
    Ok(current(place)?.inspect(outlast_birth))
}

/// The identity that a change to the open `file` at `place` must keep. A failure to tell it costs
/// the identity, and not the change.
pub(crate) fn to_keep(place: Place, file: &File, status: &Status) -> Option<FileId> {
    read(place, file, status).ok().flatten().inspect(outlast_birth)
}

/// Marks a new file before it takes another's place, so that both happen in one step. Returns false
/// if that cannot be done; [`keep`] must follow the change then.
pub(crate) fn attach(place: Place, file: &File, id: FileId) -> bool {
    let bearer = fstat(file).ok().filter(|status| status.has_birth);
    bearer
        .and_then(|status| inborn(place, &status).ok())
        .is_some_and(|bearer| os::xattr::set(file, MARK, &encode(id, bearer.serial())).is_ok())
}

/// Like [`attach`], for the file at `from`, which is about to be renamed to `to`. Gives the file if it
/// needed a mark and has got it. That must then be synced, and undone if the rename fails.
pub(crate) fn attach_for_move(from: Place, to: Place, id: FileId) -> Option<File> {
    let file = from.open(OFlags::RDONLY).ok()?;
    let unmarked = read(to, &file, &fstat(&file).ok()?).ok()?;
    (unmarked != Some(id) && attach(to, &file, id)).then_some(file)
}

/// Gives the entry at `place` this identity, durably.
pub(crate) fn give(root: &Root, place: Place, id: FileId) -> io::Result<()> {
    let file = place.open(OFlags::RDONLY)?;
    let status = fstat(&file)?;
    if read(place, &file, &status)? == Some(id) {
        return Ok(());
    }
    if attribute(&file, &status)?.is_some() {
        let mark = encode(id, inborn(place, &status)?.serial());
        os::xattr::set(&file, MARK, &mark)?;
        return root.sync(&file);
    }
    let (folder, name) = address(place, status.kind())?;
    let temp_name = TempName::new(&folder);
    let mut mark = temp_name.create_file(0o600)?;
    mark.write_all(&encode(id, likeness(&status)))?;
    root.sync(&mark)?;
    let private = private_folder::ensure(root, &folder)?;
    temp_name.place().replace(private.at(&name))?;
    root.sync_directory(&private)
}

/// Ends the identity of the entry at `place`, without a sync. Returns false if it takes no mark. One that
/// cannot be read is of no use to a link, and is left alone.
pub(crate) fn renew(place: Place) -> bool {
    let Ok(file) = place.open(OFlags::RDONLY) else { return true };
    let Ok(status) = fstat(&file) else { return false };
    if !matches!(attribute(&file, &status), Ok(None)) {
        return attach(place, &file, FileId::new(std::time::SystemTime::now(), fastrand::u64(..)));
    }
    if let Ok((folder, name)) = address(place, status.kind()) {
        let _ = folder.at(RESERVED_NAME).enter().and_then(|private| private.at(&name).unlink());
    }
    true
}

/// Like [`give`], after a change that stands even if this fails.
pub(crate) fn keep(root: &Root, place: Place, id: Option<FileId>) {
    if let Some(Err(error)) = id.map(|id| give(root, place, id)) {
        tracing::warn!(name = place.name, %error, "a file counts as new, so share links to it end");
    }
}

/// The identity of the file at `place`, if a file is there and has one.
pub(crate) fn of_file(place: Place) -> Option<FileId> {
    place.status().ok()?.filter(|status| status.kind() == Kind::File)?;
    lasting(place).ok()?
}

/// The identity that a file is to have in place of its `own` once it has been renamed to `to`.
pub(crate) fn after_move(own: Option<FileId>, to: Place) -> Option<FileId> {
    match (own, of_file(to)) {
        (Some(moved), Some(replaced)) => Some(FileId::survivor(moved, replaced)),
        (moved, replaced) => moved.or(replaced),
    }
}

/// Removes from a private folder the mark of the file that was at `place`.
pub(crate) fn remove(private: &Directory, place: Place) {
    if let Ok((_, name)) = address(place, Kind::File) {
        let _ = private.at(&name).unlink();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Marks on disk and share links both store these.
    #[test]
    fn the_layout_and_the_digest_never_change() {
        let bytes = b"\x01\x07\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0";
        let id = FileId::new(UNIX_EPOCH + Duration::from_nanos(5), 9);
        assert_eq!((decode(bytes, 7), decode(bytes, 8)), (Some(id), None));
        assert_eq!(encode(id, 7), bytes);
        assert_eq!(digest(&[1, 2]), 571_542_372_673_154_031);
    }
}
