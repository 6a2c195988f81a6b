//! Extending a large file in place, so that a resumed upload costs only its new bytes.
//!
//! The piece and a note of where it belongs are made durable first. After a crash, [`recover`]
//! finds the note and cuts an unfinished tail off again.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use rustix::fs::OFlags;
use vfs_core::backend::{from_unix, locate, to_unix};
use vfs_core::{Error, ErrorKind, Links, RESERVED_NAME, Result, Update, VfsPath};

use crate::meta::set_inode_fields;
use crate::root::private_folder::{self, APPEND_PREFIX};
use crate::root::{Root, place};
use crate::sys::{Place, Status, fstat, is_in_use};
use crate::write::temp_file::TempFile;

/// A smaller file is replaced by an extended copy, which costs less than the extra syncs.
const MIN_FILE_BYTES: u64 = 1 << 20;
const NOTE_VERSION: u64 = 1;
const NOTE_FIELDS: usize = 6;
const OTHER_WRITER: &str = "another program is writing to it";
/// Asks for the whole file, because sending only the piece again would not mend it.
const MIXED_WRITES: &str = "another program wrote to it meanwhile, so it may hold both writes; upload the whole file again";

/// The undo record of an append. It follows the piece in the piece's file: the path, then the other
/// fields as little-endian 64-bit numbers.
struct AppendNote {
    path: VfsPath,
    inode: u64,
    old_size: u64,
    old_modified: SystemTime,
    piece_length: u64,
}

impl AppendNote {
    fn encode(&self) -> Vec<u8> {
        let (seconds, nanos) = to_unix(self.old_modified);
        let fields: [u64; NOTE_FIELDS] = [
            self.inode,
            self.old_size,
            seconds as u64,
            nanos.into(),
            self.piece_length,
            NOTE_VERSION,
        ];
        [self.path.as_str().as_bytes(), fields.map(u64::to_le_bytes).as_flattened()].concat()
    }

    fn read(file: &File) -> Option<Self> {
        let mut fields = [[0; 8]; NOTE_FIELDS];
        let fields_at = file.metadata().ok()?.len().checked_sub(8 * NOTE_FIELDS as u64)?;
        file.read_exact_at(fields.as_flattened_mut(), fields_at).ok()?;
        let [inode, old_size, seconds, nanos, piece_length, NOTE_VERSION] =
            fields.map(u64::from_le_bytes)
        else {
            return None;
        };
        let path_length = fields_at.checked_sub(piece_length)? as usize;
        let mut path = vec![0; path_length.min(vfs_core::MAX_PATH_BYTES)];
        file.read_exact_at(&mut path, piece_length).ok()?;
        let path = VfsPath::new(str::from_utf8(&path).ok()?).ok()?;
        let old_modified = from_unix(seconds as i64, nanos as u32);
        Some(Self { path, inode, old_size, old_modified, piece_length })
    }

    /// Cuts the file back, but only if its tail is the piece's beginning: anything else is
    /// another program's work. What did not reach the disk reads as zeros.
    fn undo(&self, file: &File, piece: &File) -> io::Result<()> {
        let tail = fstat(file)?.size.saturating_sub(self.old_size);
        if tail == 0 || tail > self.piece_length {
            return Ok(());
        }
        let (mut found, mut expected) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        for offset in (0..tail).step_by(found.len()) {
            let length = found.len().min((tail - offset) as usize);
            file.read_exact_at(&mut found[..length], self.old_size + offset)?;
            piece.read_exact_at(&mut expected[..length], offset)?;
            let mut pairs = found[..length].iter().zip(&expected);
            if pairs.any(|(found, expected)| found != expected && *found != 0) {
                return Ok(());
            }
        }
        file.set_len(self.old_size)?;
        let _ = file.set_modified(self.old_modified);
        file.sync_all()
    }
}

/// Appends `piece` to `old`, or returns false, with the file untouched, if that cannot be done safely.
pub(crate) fn in_place(
    root: &Root,
    path: &VfsPath,
    place: Place,
    old: &Status,
    piece: &TempFile,
    update: &Update,
) -> Result<bool> {
    let mut only_the_time = Update::default();
    (only_the_time.modified, only_the_time.times_are_optional) =
        (update.modified, update.times_are_optional);
    // Another hard link may be somebody's backup, and a setuid bit must not stay on new content.
    let must_be_replaced = old.links > 1 || old.mode & 0o6000 != 0;
    if old.size < MIN_FILE_BYTES || must_be_replaced || *update != only_the_time {
        return Ok(false);
    }
    let target = place.open(OFlags::RDWR | OFlags::APPEND)?;
    let note = AppendNote {
        path: path.clone(),
        inode: old.inode,
        old_size: old.size,
        old_modified: old.modified,
        piece_length: piece.length,
    };
    (&piece.file).write_all(&note.encode())?;
    root.sync(&piece.file)?;
    let Ok(private) = private_folder::ensure(root, &root.directory) else { return Ok(false) };
    let note_name = format!("{APPEND_PREFIX}{:032x}", fastrand::u128(..));
    if fstat(&target)?.etag() != old.etag()
        || piece.temp_name.place().rename_new(private.at(&note_name)).is_err()
    {
        return Ok(false);
    }

    root.appending.write().insert(old.identity(), *old);
    let extend = || {
        piece.copy_into(root, &target, note.old_size)?;
        expect_size(&target, note.old_size + piece.length, MIXED_WRITES)?;
        set_inode_fields(&target, update)?;
        Ok(root.sync(&target)?)
    };
    let noted = root.sync_directory(&private).map_err(Error::from);
    let mut extended = noted.and_then(|()| expect_size(&target, note.old_size, OTHER_WRITER));
    if extended.is_ok() {
        extended = extend();
        if extended.is_err() {
            // If even this fails, the note stays and the file keeps showing its old size.
            note.undo(&target, &piece.file)?;
        }
    }
    root.appending.write().remove(&old.identity());
    private.at(&note_name).unlink()?;
    root.sync_directory(&private)?;
    extended.map(|()| true)
}

fn expect_size(file: &File, size: u64, cause: &str) -> Result<()> {
    match fstat(file)?.size == size {
        true => Ok(()),
        false => Err(Error::from(ErrorKind::Conflict).because(cause)),
    }
}

/// Undoes every append that a crash interrupted.
pub(crate) fn recover(root: &Root) -> io::Result<()> {
    let Ok(private) = root.directory.at(RESERVED_NAME).enter() else { return Ok(()) };
    for member in private.members()? {
        let name = member?.0;
        if !name.starts_with(APPEND_PREFIX) {
            continue;
        }
        let piece = private.at(&name).open(OFlags::RDONLY)?;
        // Another process may have finished this append, and unlocked its note, since it was opened.
        if is_in_use(&piece) || private.at(&name).status()?.is_none() {
            continue;
        }
        let Some(note) = AppendNote::read(&piece) else { continue };
        match undo_if_unfinished(root, &note, &piece) {
            Ok(()) => private.at(&name).unlink().and_then(|()| root.sync_directory(&private))?,
            Err(error) => tracing::warn!(?error, "cannot undo an interrupted append"),
        }
    }
    Ok(())
}

fn undo_if_unfinished(root: &Root, note: &AppendNote, piece: &File) -> Result<()> {
    let at = locate(root, &note.path, Links::Keep)?;
    let is_unfinished = |status: Status| {
        status.inode == note.inode && status.size < note.old_size + note.piece_length
    };
    if at.file().is_ok_and(|node| is_unfinished(node.status)) {
        note.undo(&place(&at)?.open(OFlags::RDWR)?, piece)?;
    }
    Ok(())
}
