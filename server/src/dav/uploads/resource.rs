//! `FILE/.ourdav/upload`: the caller's unfinished upload of a file, to ask about or to cancel.

use axum::http::header::{ALLOW, CACHE_CONTROL};
use axum::http::{HeaderValue, Method, StatusCode};
use vfs_core::VfsPath;

use super::UPLOAD_OFFSET;
use super::plan::staged_bytes;
use super::request::label;
use crate::dav::DavRequest;
use crate::dav::preconditions::{Effect, Preconditions};
use crate::http::{HttpError, HttpResult, empty};

/// The file whose upload `path` stands for, if it stands for one.
pub(crate) fn target_of(path: &VfsPath) -> Option<VfsPath> {
    let depth = path.reserved_at().filter(|&depth| depth + 2 == path.depth())?;
    (path.name() == "upload").then(|| path.take(depth))
}

pub(crate) async fn answer(request: DavRequest, file: VfsPath) -> HttpResult {
    // A piece that is being stored finishes first, and one that is still arriving is then refused.
    let preconditions = Preconditions::hold(&request, [(&file, Effect::Edit)]).await?;
    let (target, label) = (&preconditions.subjects[0], label(&request)?);
    let uploads = &request.dav.uploads;
    let mut attempts = uploads.attempts.at(&target.key, &request.user).await?;
    attempts.retain(|attempt| label.is_none_or(|label| attempt.label() == Some(label)));
    let mut staged = attempts.into_iter().filter_map(|it| Some((it.stage()?, it))).peekable();
    let absent = || HttpError::new(StatusCode::NOT_FOUND, "no upload of this file is under way");
    let (latest, total) = staged.peek().map(|(id, it)| (*id, it.total)).ok_or_else(absent)?;
    let mut response = empty(StatusCode::NO_CONTENT);
    match request.head.method {
        Method::GET | Method::HEAD => {
            let size = staged_bytes(&request, &target.path, latest).await?;
            let headers = response.headers_mut();
            headers
                .insert(UPLOAD_OFFSET, Some(size).filter(|&it| it > 0).ok_or_else(absent)?.into());
            headers.insert("upload-length", total.unwrap_or(size).into());
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        Method::DELETE => {
            for (_, attempt) in staged {
                uploads.cancel(&*request.fs, &target.path, attempt).await?;
            }
        }
        _ => {
            let cause =
                "an upload can be asked about or cancelled; its pieces go to the file's URL";
            return Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, cause)
                .with_header(ALLOW, "GET, HEAD, DELETE"));
        }
    }
    Ok(response)
}
