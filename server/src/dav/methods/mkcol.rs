//! MKCOL.

use axum::http::StatusCode;
use vfs_core::{Error, ErrorKind, Links, VfsExt};

use crate::dav::DavRequest;
use crate::dav::preconditions::{Effect, Preconditions};
use crate::http::{HttpError, HttpResult, RequestBody, empty};

pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    if body.next().await?.is_some() {
        return Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "MKCOL takes no body"));
    }
    let subject = [(&request.path, Effect::Replace)];
    // rclone asks for the parent before every upload; that must not wait for the other uploads.
    Preconditions::preview(&request, subject).await?;
    if request.fs.find(&request.path, Links::Keep).await?.is_some() {
        return Err(refusal(Error::new(ErrorKind::AlreadyExists, &request.path)));
    }
    let preconditions = Preconditions::hold(&request, subject).await?;
    preconditions.check(None).await?;
    request.fs.create_dir(&request.path).await.map_err(refusal)?;
    Ok(empty(StatusCode::CREATED))
}

fn refusal(error: Error) -> HttpError {
    match error.kind() {
        ErrorKind::AlreadyExists => HttpError::new(StatusCode::METHOD_NOT_ALLOWED, error),
        _ => error.into(),
    }
}
