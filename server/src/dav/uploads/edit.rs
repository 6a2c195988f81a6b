//! Keeps the rest of an unfinished upload from being taken for an edit in place.

use axum::http::StatusCode;
use axum::http::header::IF_MATCH;
use vfs_core::{Entry, Position, VfsPath};

use super::attempt::Attempt;
use super::{Upload, misplaced};
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult};

/// Whether the request says by an ETag which version it is for.
pub(super) fn names_version(request: &DavRequest) -> bool {
    request.head.headers.get(IF_MATCH).is_some_and(|tags| tags != "*")
}

/// Whether a piece may be the rest of `attempt`, and so meant for other content than `current`'s.
fn may_resume(request: &DavRequest, upload: &Upload, attempt: &Attempt, current: &Entry) -> bool {
    let is_at_end = match upload.position {
        Position::At(offset) => offset == current.size,
        _ => true,
    };
    let is_over_same_file = attempt.began_over(Some(current));
    match upload.total {
        Some(total) if attempt.total == Some(total) => {
            // Unless it names a later version that is whole, and so cannot be waiting for a rest.
            is_over_same_file || total != current.size || !names_version(request)
        }
        Some(total) => is_over_same_file && total != current.size,
        None => is_over_same_file && is_at_end && current.size > 0 && !names_version(request),
    }
}

/// Refuses bytes that may not be meant for the `current` file at `key`.
pub(super) async fn check(
    request: &DavRequest,
    upload: &Upload,
    key: &VfsPath,
    current: &Entry,
) -> HttpResult<()> {
    let conflict = |cause: &str| Err(HttpError::new(StatusCode::CONFLICT, cause));
    match (upload.position, upload.total) {
        (Position::Append, _) => upload.check_size_after(request, current.size)?,
        // The file was made or replaced while this piece arrived.
        (Position::At(0), Some(total)) if total != current.size => return Err(misplaced(0)),
        (Position::At(0), Some(_)) if !names_version(request) => {
            return conflict(
                "this may be an edit of the file or the first piece of a replacement. To edit it in \
                 place, send If-Match with its ETag; to replace it in pieces, send Upload-Id with \
                 any name for the upload",
            );
        }
        _ => {}
    }
    let (attempts, user) = (&request.dav.uploads.attempts, &request.user);
    if attempts.at(key, user).await?.iter().any(|it| may_resume(request, upload, it, current))
        || upload.total.is_some_and(|total| attempts.has_damaged(key, user, total))
    {
        return Err(misplaced(0));
    }
    match upload.total.filter(|&total| total < current.size) {
        // Keeping the old tail would corrupt the upload; cutting it could destroy data.
        Some(total) => conflict(&format!(
            "the file has {} bytes, more than the {total} of Content-Range",
            current.size
        )),
        None => Ok(()),
    }
}
