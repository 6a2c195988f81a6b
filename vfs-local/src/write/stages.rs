//! Staged uploads. They lie in a *spool*: the private folder `.ourdav/uploads` of the highest folder
//! from which they can be renamed to their target. That is usually the root, so moving or deleting
//! a folder leaves no stage where nobody would look for it.

use std::io;
use std::sync::Arc;

use vfs_core::backend::locate;
use vfs_core::{ErrorKind, Links, RESERVED_NAME, Result, Stage, StageId, StageOffset, VfsPath};

use crate::meta::access;
use crate::read::reader::LocalReader;
use crate::root::{PathLockGuard, Root};
use crate::sys::{Directory, fstat, mark_in_use};
use crate::write::spool::Spool;
use crate::write::temp_file::TempFile;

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

/// Keeps other changes to a stage out, by locking a path that no client can name.
fn lock(root: &Root, id: StageId) -> Result<PathLockGuard<'_>> {
    let unreachable = VfsPath::root().join(RESERVED_NAME)?.join(&id.to_string())?;
    Ok(root.lock_to_read(&unreachable, Links::Keep)?.1)
}

/// Checks that a write to `path` fits its stage, and gives the stage's spool; none for a new stage.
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
        stages.extend(spool.list(&path)?.into_iter().filter(|stage| stage.is_within(within)));
    }
    Ok(stages)
}

pub(crate) fn open(root: &Arc<Root>, target: &VfsPath, id: StageId) -> Result<LocalReader> {
    let _lock = lock(root, id)?;
    let found = find(root, target, id)?.filter(|(_, stage)| stage.is_within(target));
    let (spool, stage) = found.ok_or(ErrorKind::NotFound)?;
    let file = spool.open_content(id)?;
    let status = fstat(&file)?;
    // An earlier failure may have left bytes beyond the acknowledged size.
    let mut entry = status.entry(target.name());
    entry.size = stage.size;
    Ok(LocalReader::new(root, target.clone(), file, status, false).shown_as(entry))
}

pub(crate) fn discard(root: &Root, target: &VfsPath, id: StageId) -> Result<u64> {
    let _lock = lock(root, id)?;
    match find(root, target, id)?.filter(|(_, stage)| stage.is_within(target)) {
        Some((spool, stage)) => Ok(spool.release(root, id).map(|()| stage.size)?),
        None => Ok(0),
    }
}

/// Adds `piece` to its stage.
pub(crate) fn extend(root: &Root, path: &VfsPath, at: StageOffset, piece: &TempFile) -> Result<()> {
    let _lock = lock(root, at.id)?;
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

/// Moves a first piece into the highest spool that will take it. The piece was made beside its target,
/// so it has the group and ACL that a new file gets there.
fn begin(root: &Root, target: &VfsPath, id: StageId, piece: &TempFile) -> Result<()> {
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
    mut piece: TempFile,
) -> Result<TempFile> {
    let _lock = lock(root, at.id)?;
    let Some(spool) = check(root, path, at)? else { return Ok(piece) };
    if at.offset > 0 {
        // The file to be replaced may have become private since the first piece.
        let mode = fstat(&piece.file)?.mode;
        piece.file = spool.join(root, at, &piece)?;
        access::set_mode(&piece.file, mode)?;
        piece.length += at.offset;
        mark_in_use(&piece.file);
        spool.move_content(at.id, piece.temp_name.place())?;
    }
    Ok(spool.release(root, at.id).map(|()| piece)?)
}
