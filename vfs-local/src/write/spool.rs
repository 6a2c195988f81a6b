//! The files of staged uploads. `docs/storage.md` gives their layout.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;

use rustix::fs::OFlags;
use vfs_core::{MAX_PATH_BYTES, RESERVED_NAME, Stage, StageId, StageOffset, VfsPath};

use crate::root::Root;
use crate::root::private_folder::{self, SPOOL};
use crate::sys::{Directory, Place};
use crate::write::temp_file::TempFile;

const NOTE_VERSION: u8 = 1;
const NOTE_SUFFIX: &str = ".note";

/// A folder of stages. Each is a file of content, and a note of its target and acknowledged size.
pub(crate) struct Spool {
    private: Directory,
    files: Directory,
}

fn note_name(id: StageId) -> String {
    format!("{id}{NOTE_SUFFIX}")
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

impl Spool {
    /// The spool of `folder`, if it has one that this account may use.
    pub fn of(folder: &Directory) -> Option<Self> {
        let private = folder.at(RESERVED_NAME).enter().ok()?;
        let files = private.at(SPOOL).enter().ok()?;
        files.open().is_ok().then_some(Self { private, files })
    }

    pub(super) fn make_in(root: &Root, folder: &Directory) -> io::Result<Self> {
        let private = private_folder::ensure(root, folder)?;
        match private.at(SPOOL).create_directory(0o700) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            made => made.and_then(|()| root.sync_directory(&private))?,
        }
        Ok(Self { files: private.at(SPOOL).enter()?, private })
    }

    /// The stage with this id, if the spool of `folder` has it. A note that a crash has torn was never
    /// acknowledged: it reads as an empty stage for no file, which then expires like any other.
    pub(super) fn read(&self, id: StageId, folder: &VfsPath) -> io::Result<Option<Stage>> {
        let note = unless_absent(self.files.at(&note_name(id)).open(OFlags::RDONLY))?;
        let Some(note) = note else { return Ok(None) };
        let mut bytes = Vec::new();
        (&note).take(2 * MAX_PATH_BYTES as u64).read_to_end(&mut bytes)?;
        let decode = || {
            let (size, target) = bytes.strip_prefix(&[NOTE_VERSION])?.split_first_chunk()?;
            let target = folder.concat(&str::from_utf8(target).ok()?.parse().ok()?).ok()?;
            Some((target, u64::from_le_bytes(*size)))
        };
        let (target, size) = decode().unwrap_or_else(|| (folder.clone(), 0));
        // A crash during the commit can leave the note without its content.
        let held = self.files.at(&id.to_string()).status()?.map_or(0, |content| content.size);
        let size = if held < size { 0 } else { size };
        Ok(Some(Stage::new(id, target, size, note.metadata()?.modified()?)))
    }

    /// The stages in this spool, which is that of `folder`.
    pub(super) fn list(&self, folder: &VfsPath) -> io::Result<Vec<Stage>> {
        let mut stages = Vec::new();
        // The spool may have been removed since it was opened.
        for member in unless_absent(self.files.members())?.into_iter().flatten() {
            if let Some(id) = member?.0.strip_suffix(NOTE_SUFFIX).and_then(|id| id.parse().ok()) {
                stages.extend(self.read(id, folder)?);
            }
        }
        Ok(stages)
    }

    /// Begins a stage with its first piece. The note is written first, so that no content lacks one.
    pub(super) fn insert(
        &self,
        root: &Root,
        id: StageId,
        target: &VfsPath,
        piece: &TempFile,
    ) -> io::Result<()> {
        let mut note = self.files.at(&note_name(id)).create(0o600)?;
        let (size, target) = (piece.length.to_le_bytes(), target.as_str().as_bytes());
        note.write_all(&[&[NOTE_VERSION], &size[..], target].concat())?;
        root.sync(&note)?;
        piece.temp_name.place().rename_over(self.files.at(&id.to_string()))?;
        root.sync_directory(&self.files)
    }

    /// Appends `piece` to a stage's content, syncs it and gives the open file. Any bytes beyond the
    /// acknowledged size, which an earlier failure left, are cut off first.
    pub(super) fn join(&self, root: &Root, at: StageOffset, piece: &TempFile) -> io::Result<File> {
        let content = self.files.at(&at.id.to_string()).open(OFlags::RDWR)?;
        content.set_len(at.offset)?;
        piece.copy_behind(root, &content, at.offset)?;
        root.sync(&content).map(|()| content)
    }

    /// Records in the note that the stage now has `size` bytes.
    pub(super) fn acknowledge(&self, root: &Root, id: StageId, size: u64) -> io::Result<()> {
        let note = self.files.at(&note_name(id)).open(OFlags::WRONLY)?;
        note.write_all_at(&size.to_le_bytes(), size_of_val(&NOTE_VERSION) as u64)?;
        root.sync(&note)
    }

    pub(super) fn open_content(&self, id: StageId) -> io::Result<File> {
        self.files.at(&id.to_string()).open(OFlags::RDONLY)
    }

    /// Renames a stage's content out of the spool.
    pub(super) fn move_content(&self, id: StageId, to: Place) -> io::Result<()> {
        self.files.at(&id.to_string()).rename_over(to)
    }

    /// Removes a stage without a sync: one that a crash brings back only expires again.
    pub(super) fn remove(&self, id: StageId) -> io::Result<()> {
        unless_absent(self.files.at(&id.to_string()).unlink())?;
        unless_absent(self.files.at(&note_name(id)).unlink()).map(drop)
    }

    /// Removes a stage, and the spool with it if that was the last.
    pub(super) fn release(self, root: &Root, id: StageId) -> io::Result<()> {
        self.remove(id)?;
        let _no_stage_begins = root.spools.lock();
        let _ = self.private.at(SPOOL).remove_directory();
        Ok(())
    }
}
