//! The identities of a folder's entries: given out, found again, and handed on.

mod search;

use rustix::fs::OFlags;
use vfs_core::backend::locate;
use vfs_core::{Assign, Bookmark, Error, ErrorKind, FileId, Kind, Links, Result, VfsPath};

pub(crate) use self::search::whereabouts;
use crate::archive::{Recorder, What};
use crate::meta::{mark, update};
use crate::root::{Root, changeable_place, is_concealed, may_be_hidden, place};

pub(crate) fn identify(root: &Root, path: &VfsPath, assign: Assign) -> Result<FileId> {
    let (at, _lock) = root.lock_to_read(path, Links::Follow)?;
    let (status, place) = (at.existing()?.status, place(&at)?);
    let unsupported = |cause: String| Err(path.error(ErrorKind::Unsupported, cause));
    if !matches!(status.kind(), Kind::File | Kind::Directory) {
        return unsupported("not a regular file".into());
    }
    match mark::lasting(place)? {
        Some(id) => Ok(id),
        None if assign == Assign::Never => unsupported("it has no identity yet".into()),
        None => {
            let id = FileId::new(std::time::SystemTime::now(), fastrand::u64(..));
            match mark::give(root, place, id).map_err(Error::from) {
                Err(error) if error.kind() == ErrorKind::Forbidden => {
                    unsupported(format!("an identity cannot be recorded here: {error}"))
                }
                given => given.map(|()| id),
            }
        }
    }
}

pub(crate) fn of_members(
    root: &Root,
    folder: &VfsPath,
    names: &[String],
    assign: Assign,
) -> Result<Vec<Result<FileId>>> {
    let at = locate(root, folder, Links::Follow)?;
    let directory = at.directory()?.handle()?;
    let answer = |name: &String| -> Result<FileId> {
        let path = folder.join(name)?;
        let is_plain = !may_be_hidden(&path) && matches!(is_concealed(directory, name), Ok(false));
        match is_plain.then(|| mark::lasting(directory.at(name))) {
            Some(Ok(Some(id))) => Ok(id),
            _ => identify(root, &path, assign).map_err(|error| error.or_at(&path)),
        }
    };
    Ok(names.iter().map(answer).collect())
}

pub(crate) fn inherit(by: &Recorder, heir: &Bookmark, ended: FileId) -> Result<()> {
    let root = &*by.archives.root;
    let (at, _lock) = root.lock(&heir.path, Links::Keep)?;
    let place = at.file().and(changeable_place(&at))?;
    if mark::lasting(place)? != Some(heir.id) {
        return Err(Error::new(ErrorKind::Conflict, &heir.path));
    }
    let file = place.open(OFlags::RDONLY)?;
    update::keeping_etag(root, place, &file, || mark::give(root, place, ended))?;
    root.missing.lock().remove(&ended);
    by.begin(&at, What::Inherited, Kind::File)?.record();
    Ok(())
}
