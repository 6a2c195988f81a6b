//! DELETE.

use axum::http::{HeaderName, HeaderValue, StatusCode};
use vfs_core::{Entry, Kind, Links, VfsExt, VfsPath};

use crate::audit::Action;
use crate::dav::DavRequest;
use crate::dav::headers::{Depth, depth};
use crate::dav::members::unlisted_in_empty_tree;
use crate::dav::preconditions::{Effect, Preconditions, Subject};
use crate::http::{HttpError, HttpResult, empty};

/// The href of the item that this very request put in the trash, by which it can be undone.
const TRASH_ITEM: HeaderName = HeaderName::from_static("trash-item");
/// By default, nginx fails an answer whose head exceeds 4 KiB.
const LONGEST_TRASH_ITEM: usize = 3000;

pub(crate) async fn answer(request: DavRequest) -> HttpResult {
    let preconditions = Preconditions::hold(&request, [(&request.path, Effect::Remove)]).await?;
    let entry = removable(&request).await?;
    preconditions.check(entry.as_ref()).await?;
    check_nothing_unseen_dies(&request, &preconditions.subjects[0].path).await?;
    let files = request.dav.saves.deletions(&request, &preconditions.subjects[0].path).await;
    let removed = request.fs.remove_to_trash(&request.path).await;
    let path = &preconditions.subjects[0].path;
    match (&removed, entry.is_some_and(|entry| entry.is_dir())) {
        (Ok(_), is_folder) => {
            request.record(Action::Deleted, path, if is_folder { "folder" } else { "" });
        }
        // A plain folder is deleted member by member.
        (Err(error), true) if request.fs.is_writable(path) => {
            request.record(Action::Deleted, path, format!("failed, perhaps halfway: {error}"));
        }
        (Err(_), _) => {}
    }
    let item = removed?.and_then(|item| request.href_of(&item, false).try_into().ok());
    request.dav.saves.deleted(&request, files).await;
    release_locks(&request, &preconditions.subjects[0]).await;
    let mut response = empty(StatusCode::NO_CONTENT);
    let item = item.filter(|it: &HeaderValue| it.len() <= LONGEST_TRASH_ITEM);
    response.headers_mut().extend(item.map(|item| (TRASH_ITEM, item)));
    Ok(response)
}

/// Checks that the requested entry exists and is taken whole, and gives what preconditions test.
pub(super) async fn removable(request: &DavRequest) -> HttpResult<Option<Entry>> {
    let (entry, depth) = (request.own_entry().await?, depth(request)?);
    if entry.is_dir() && depth != Depth::Infinity {
        return Err(HttpError::bad_request(
            "a folder is deleted or moved whole: Depth must be infinity",
        ));
    }
    Ok(match entry.kind {
        Kind::Symlink => request.fs.find(&request.path, Links::Follow).await.ok().flatten(),
        _ => Some(entry),
    })
}

/// Refuses to destroy a folder that looks empty and is not. WebDAV has no `rmdir`, so clients that
/// tidy up send DELETE for any folder in which they were shown nothing.
pub(super) async fn check_nothing_unseen_dies(
    request: &DavRequest,
    resolved: &VfsPath,
) -> HttpResult<()> {
    if !request.fs.find(resolved, Links::Keep).await?.is_some_and(|entry| entry.is_dir()) {
        return Ok(());
    }
    let Some(unlisted) = unlisted_in_empty_tree(request, resolved).await? else { return Ok(()) };
    let cause = format!(
        "{resolved} looks empty, but holds {unlisted}, which listings leave out; delete that first"
    );
    Err(HttpError::new(StatusCode::CONFLICT, cause))
}

/// RFC 4918 §6.1: a lock ends when its root is unmapped. The change stands even if this fails.
pub(super) async fn release_locks(request: &DavRequest, Subject { key, locks, .. }: &Subject) {
    let ended = locks.iter().filter(|lock| lock.key.starts_with(key)).cloned().collect();
    if let Err(error) = request.dav.locks.remove(ended).await {
        tracing::warn!(cause = error.cause, "locks may come back after a restart");
    }
}
