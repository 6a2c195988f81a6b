//! The identities of a folder's entries: given out, found again, and handed on.

mod search;

use rustix::fs::OFlags;
use vfs_core::{Assign, Bookmark, Error, ErrorKind, FileId, Kind, Links, Result, VfsPath};

pub(crate) use self::search::whereabouts;
use crate::archive::{Recorder, What};
use crate::meta::{mark, update};
use crate::root::{Root, changeable_place, place};

pub(crate) fn identify(root: &Root, path: &VfsPath, assign: Assign) -> Result<FileId> {
    let (at, _lock) = root.lock(path, Links::Follow)?;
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
