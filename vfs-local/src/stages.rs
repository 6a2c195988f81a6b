//! Staged uploads. They lie in a *spool*: the private folder `.ourdav/uploads` of the highest folder
//! from which they can be renamed to their target. That is usually the root, so moving or deleting
//! a folder leaves no stage where nobody would look for it. `docs/storage.md` gives the layout.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;

use rustix::fs::OFlags;
use vfs_core::backend::locate;
use vfs_core::{
    ErrorKind, Links, MAX_PATH_BYTES, RESERVED_NAME, Result, Stage, StageId, StageOffset, VfsPath,
};

use crate::access;
use crate::directory::Directory;
use crate::record::{SPOOL, private_folder};
use crate::root::{Claim, Root};
use crate::scratch::mark_in_use;
use crate::staged::Staged;
use crate::status::Status;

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

    fn make_in(root: &Root, folder: &Directory) -> io::Result<Self> {
        let private = private_folder(root, folder)?;
        match private.at(SPOOL).create_directory(0o700) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            made => made.and_then(|()| root.sync_directory(&private))?,
        }
        Ok(Self { files: private.at(SPOOL).enter()?, private })
    }

    /// A note that a crash has torn was never acknowledged. It reads as an empty stage for no file,
    /// which then expires like any other.
    fn read(&self, id: StageId, folder: &VfsPath) -> io::Result<Option<Stage>> {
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

    /// Takes the first piece in. Its note comes first, so that no content is ever without one.
    fn insert(&self, root: &Root, id: StageId, target: &VfsPath, piece: &Staged) -> io::Result<()> {
        let mut note = self.files.at(&note_name(id)).create(0o600)?;
        let (size, target) = (piece.length.to_le_bytes(), target.as_str().as_bytes());
        note.write_all(&[&[NOTE_VERSION], &size[..], target].concat())?;
        root.sync(&note)?;
        piece.scratch.place().rename_over(self.files.at(&id.to_string()))?;
        root.sync_directory(&self.files)
    }

    /// The content with `piece` at `offset`, synced. What an earlier failure left there is cut off.
    fn join(&self, root: &Root, at: StageOffset, piece: &Staged) -> io::Result<File> {
        let content = self.files.at(&at.id.to_string()).open(OFlags::RDWR)?;
        content.set_len(at.offset)?;
        piece.copy_behind(root, &content, at.offset)?;
        root.sync(&content).map(|()| content)
    }

    fn acknowledge(&self, root: &Root, id: StageId, size: u64) -> io::Result<()> {
        let note = self.files.at(&note_name(id)).open(OFlags::WRONLY)?;
        note.write_all_at(&size.to_le_bytes(), size_of_val(&NOTE_VERSION) as u64)?;
        root.sync(&note)
    }

    /// Not synced: a stage that a crash brings back only expires again.
    fn remove(&self, id: StageId) -> io::Result<()> {
        unless_absent(self.files.at(&id.to_string()).unlink())?;
        unless_absent(self.files.at(&note_name(id)).unlink()).map(drop)
    }

    /// Removes a stage, and the spool with it if that was the last.
    fn release(self, root: &Root, id: StageId) -> io::Result<()> {
        self.remove(id)?;
        let _none_begins = root.spools.lock();
        let _ = self.private.at(SPOOL).remove_directory();
        Ok(())
    }
}

/// The folder at `path`, if there is one there and no link leads to it.
fn folder_at(root: &Root, path: &VfsPath) -> Option<Directory> {
    let at = locate(root, path, Links::Keep).ok().filter(|at| at.path.folded() == path.folded())?;
    at.node()?.handle().ok().cloned()
}

/// The folders from the root down to `path`, as far as they exist.
fn folders_along(root: &Root, path: &VfsPath) -> impl Iterator<Item = (VfsPath, Directory)> {
    let paths = (0..=path.depth()).map(|depth| path.take(depth));
    paths.map_while(|path| folder_at(root, &path).map(|folder| (path, folder)))
}

fn find(root: &Root, target: &VfsPath, id: StageId) -> io::Result<Option<(Spool, Stage)>> {
    for (path, folder) in folders_along(root, target) {
        if let Some(spool) = Spool::of(&folder)
            && let Some(stage) = spool.read(id, &path)?
        {
            return Ok(Some((spool, stage)));
        }
    }
    Ok(None)
}

/// Keeps other changes to a stage out.
fn claim(root: &Root, id: StageId) -> Result<Claim<'_>> {
    let unreachable = VfsPath::root().join(RESERVED_NAME)?.join(&id.to_string())?;
    Ok(root.claim(&unreachable, Links::Keep)?.1)
}

/// The spool of the stage that a write to `path` goes on from; none for a new stage.
pub(crate) fn check(root: &Root, path: &VfsPath, at: StageOffset) -> Result<Option<Spool>> {
    let target = locate(root, path, Links::Follow)?.path;
    let (spool, stage) = find(root, &target, at.id)?.unzip();
    at.check(stage.as_ref(), &target).map(|()| spool)
}

pub(crate) fn list(root: &Root, within: &VfsPath) -> Result<Vec<Stage>> {
    locate(root, &VfsPath::root(), Links::Keep)?;
    let is_beneath = |path: &&VfsPath| path.depth() > within.depth() && path.starts_with(within);
    let beneath: Vec<_> = root.spools.lock().iter().filter(is_beneath).cloned().collect();
    let beneath =
        beneath.into_iter().filter_map(|path| Some((path.clone(), folder_at(root, &path)?)));
    let mut stages = Vec::new();
    for (path, folder) in folders_along(root, within).chain(beneath) {
        let Some(spool) = Spool::of(&folder) else { continue };
        // It may have been removed since.
        for member in unless_absent(spool.files.members())?.into_iter().flatten() {
            if let Some(id) = member?.0.strip_suffix(NOTE_SUFFIX).and_then(|id| id.parse().ok()) {
                stages.extend(spool.read(id, &path)?.filter(|stage| stage.is_within(within)));
            }
        }
    }
    Ok(stages)
}

pub(crate) fn discard(root: &Root, target: &VfsPath, id: StageId) -> Result<u64> {
    let _claim = claim(root, id)?;
    match find(root, target, id)?.filter(|(_, stage)| stage.is_within(target)) {
        Some((spool, stage)) => Ok(spool.release(root, id).map(|()| stage.size)?),
        None => Ok(0),
    }
}

/// Adds `piece` to its stage.
pub(crate) fn extend(root: &Root, path: &VfsPath, at: StageOffset, piece: &Staged) -> Result<()> {
    let _claim = claim(root, at.id)?;
    match check(root, path, at)? {
        Some(spool) if at.offset > 0 => {
            spool.join(root, at, piece)?;
            Ok(spool.acknowledge(root, at.id, at.offset + piece.length)?)
        }
        empty => {
            empty.map_or(Ok(()), |spool| spool.remove(at.id))?;
            begin(root, &locate(root, path, Links::Follow)?.path, at.id, piece)
        }
    }
}

/// The piece was made beside its target, so it has the group and ACL that a new file gets there.
fn begin(root: &Root, target: &VfsPath, id: StageId, piece: &Staged) -> Result<()> {
    root.sync(&piece.file)?;
    let (mut spools, mut refusal) = (root.spools.lock(), ErrorKind::ParentMissing.into());
    for (path, folder) in folders_along(root, target).take(target.depth()) {
        let inserted = Spool::make_in(root, &folder).and_then(|spool| {
            let inserted = spool.insert(root, id, &target.skip(path.depth()), piece);
            inserted.inspect_err(|_| drop(spool.remove(id)))
        });
        use io::ErrorKind::{CrossesDevices, PermissionDenied, ReadOnlyFilesystem};
        match inserted {
            Ok(()) => {
                spools.insert(path);
                return Ok(());
            }
            Err(e)
                if matches!(e.kind(), CrossesDevices | PermissionDenied | ReadOnlyFilesystem) =>
            {
                refusal = e.into()
            }
            Err(error) => return Err(error.into()),
        }
    }
    Err(refusal)
}

/// Ends a stage, and gives its content followed by the last `piece`, ready for the commit.
pub(crate) fn complete(
    root: &Root,
    path: &VfsPath,
    at: StageOffset,
    mut piece: Staged,
) -> Result<Staged> {
    let _claim = claim(root, at.id)?;
    let Some(spool) = check(root, path, at)? else { return Ok(piece) };
    if at.offset > 0 {
        // The file to be replaced may have become private since the first piece.
        let mode = Status::of(&piece.file)?.mode;
        piece.file = spool.join(root, at, &piece)?;
        access::set_mode(&piece.file, mode)?;
        piece.length += at.offset;
        mark_in_use(&piece.file);
        spool.files.at(&at.id.to_string()).rename_over(piece.scratch.place())?;
    }
    Ok(spool.release(root, at.id).map(|()| piece)?)
}
