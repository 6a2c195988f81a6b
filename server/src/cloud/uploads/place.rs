//! Chooses the path that an upload's chunks are staged for, and so the storage and the quota that
//! they use.

use vfs_core::{
    Error, ErrorKind, Links, Result, StageId, StageOffset, Vfs, VfsExt, VfsPath, WriteOptions,
};

use crate::auth::random;
use crate::cloud::{MOUNT_TIMEOUT, User};
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult, url};

const FILES_ROUTE: &str = "/remote.php/dav/files/";
/// How many folders are tried where the destination is not known.
const MOST_TRIED: usize = 32;

/// Whether the storage at a resolved path can hand back what it has staged.
pub(super) async fn takes_chunks(fs: &dyn Vfs, path: &VfsPath) -> bool {
    !fs.open_stage(path, StageId(0)).await.is_err_and(|it| it.kind() == ErrorKind::Unsupported)
}

/// The file that a MKCOL of chunking v2 announces. Nextcloud's desktop client escapes the URL's scheme
/// and port, so only its end is read. The MOVE decides where the file goes.
fn announced(request: &DavRequest) -> Option<VfsPath> {
    let url = request.header("Destination").ok()??;
    let (_, rest) = url.split_once(FILES_ROUTE)?;
    Some(url::decode(&format!("/{rest}")).ok()?.skip(1).pinned())
}

/// The resolved path, with how many bytes may be staged for it. Fails if none may.
async fn room_at(fs: &dyn Vfs, path: &VfsPath) -> Result<(VfsPath, u64)> {
    let target = fs.resolve(path, Links::Follow).await?;
    let mut options = WriteOptions::default();
    options.stage = Some(StageOffset { id: StageId(0), offset: 0 });
    drop(fs.write(&target, options).await?);
    if !takes_chunks(fs, &target).await {
        return Err(target.error(ErrorKind::Unsupported, "this storage cannot hold chunks"));
    }
    let free = fs.space(&target.parent().unwrap_or_else(VfsPath::root)).await?.available;
    // As any upload, it may count on the room of the file that it will replace.
    let replaced = fs.find(&target, Links::Follow).await?.map_or(0, |old| old.size);
    Ok((target, free.unwrap_or(u64::MAX).saturating_add(replaced)))
}

/// Of some folders, the first with room for the `total`, or else the one with the most room.
async fn best_of(
    fs: &dyn Vfs,
    folders: &[VfsPath],
    total: Option<u64>,
) -> Result<Option<(VfsPath, u64)>> {
    // No file of this name is ever made.
    let (name, mut best) = (format!(".upload-{}", random::password(3)), None);
    for folder in folders.iter().take(MOST_TRIED) {
        let path = folder.join(&name)?;
        let Ok(Ok((target, room))) = tokio::time::timeout(MOUNT_TIMEOUT, room_at(fs, &path)).await
        else {
            continue;
        };
        if total.is_some_and(|total| total <= room) {
            return Ok(Some((target, room)));
        }
        if best.as_ref().is_none_or(|(_, most)| room > *most) {
            best = Some((target, room));
        }
    }
    Ok(best)
}

/// Older clients name the destination only at the end. Their chunks wait in any folder that the user
/// may write to, and in a colleague's only if there is no other.
async fn anywhere(user: &User, total: Option<u64>) -> HttpResult<(VfsPath, u64)> {
    let (fs, [tops, shared]) = (&*user.view.fs, user.view.writable_tops());
    let mounts = user.mounts.iter().map(|mount| mount.key.clone()).filter(|it| fs.is_writable(it));
    let mut own = Vec::new();
    for folder in user.view.home().map(VfsPath::folded).into_iter().chain(tops).chain(mounts) {
        if !own.contains(&folder) {
            own.push(folder);
        }
    }
    for folders in [own, shared] {
        if let Some(found) = best_of(fs, &folders, total).await? {
            return Ok(found);
        }
    }
    Err(HttpError::forbidden("none of the folders that you may write to can hold chunks just now"))
}

/// Refuses a file that cannot fit, before any of it is sent.
pub(super) async fn for_chunks(
    user: &User,
    request: &DavRequest,
    total: Option<u64>,
) -> HttpResult<VfsPath> {
    let (target, room) = match announced(request) {
        Some(path) => room_at(&*request.fs, &path).await?,
        None => anywhere(user, total).await?,
    };
    match total.filter(|&total| total > room) {
        Some(total) => {
            let cause = format!("the file has {total} bytes, and only {room} are free");
            Err(Error::from(ErrorKind::NoSpace).because(cause).into())
        }
        None => Ok(target),
    }
}
