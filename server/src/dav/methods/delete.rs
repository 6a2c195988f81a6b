use axum::http::StatusCode;
use vfs_core::{Entry, Kind, Links, VfsExt, VfsPath};

use crate::dav::Call;
use crate::dav::guard::{Effect, Guard, Subject};
use crate::dav::headers::{Depth, depth};
use crate::dav::members::unlisted_in_empty_tree;
use crate::problem::{Answer, Problem, empty};

pub(crate) async fn answer(call: Call) -> Answer {
    let guard = Guard::hold(&call, [(&call.path, Effect::Remove)]).await?;
    guard.check(removable(&call).await?.as_ref()).await?;
    check_nothing_unseen_dies(&call, &guard.subjects[0].path).await?;
    call.fs.remove(&call.path).await?;
    release_locks(&call, &guard.subjects[0]).await;
    Ok(empty(StatusCode::NO_CONTENT))
}

/// Checks that the requested entry exists and is taken whole, and gives what preconditions test.
pub(super) async fn removable(call: &Call) -> Answer<Option<Entry>> {
    let (entry, depth) = (call.own_entry().await?, depth(call)?);
    if entry.is_dir() && depth != Depth::Infinity {
        return Err(Problem::bad_request(
            "a folder is deleted or moved whole: Depth must be infinity",
        ));
    }
    Ok(match entry.kind {
        Kind::Symlink => call.fs.find(&call.path, Links::Follow).await.ok().flatten(),
        _ => Some(entry),
    })
}

/// Refuses to destroy a folder that looks empty and is not. WebDAV has no `rmdir`, so clients that
/// tidy up send DELETE for any folder in which they were shown nothing.
pub(super) async fn check_nothing_unseen_dies(call: &Call, resolved: &VfsPath) -> Answer<()> {
    if !call.fs.find(resolved, Links::Keep).await?.is_some_and(|entry| entry.is_dir()) {
        return Ok(());
    }
    let Some(unlisted) = unlisted_in_empty_tree(call, resolved).await? else { return Ok(()) };
    let cause = format!(
        "{resolved} looks empty, but holds {unlisted}, which listings leave out; delete that first"
    );
    Err(Problem::new(StatusCode::CONFLICT, cause))
}

/// RFC 4918 §6.1: a lock ends when its root is unmapped. The change stands even if this fails.
pub(super) async fn release_locks(call: &Call, Subject { key, locks, .. }: &Subject) {
    let ended = locks.iter().filter(|lock| lock.key.starts_with(key)).cloned().collect();
    if let Err(problem) = call.dav.locks.remove(ended).await {
        tracing::warn!(cause = problem.cause, "locks may come back after a restart");
    }
}
