//! UNLOCK.

use axum::http::StatusCode;
use vfs_core::{Links, VfsExt};

use crate::dav::DavRequest;
use crate::dav::headers::conditions::Conditions;
use crate::dav::headers::lock_token;
use crate::dav::preconditions::{Effect, Preconditions};
use crate::http::{HttpError, HttpResult, empty};

pub(crate) async fn answer(request: DavRequest) -> HttpResult {
    let token = lock_token(&request)?
        .ok_or_else(|| HttpError::bad_request("the Lock-Token header is missing"))?;
    let preconditions = Preconditions::hold(&request, [(&request.path, Effect::Edit)]).await?;
    let subject = &preconditions.subjects[0];
    let Some(lock) = subject.locks.covering(&subject.key).find(|lock| lock.token == token) else {
        return Err(HttpError::new(
            StatusCode::CONFLICT,
            "no lock with this token covers the resource",
        )
        .with_condition("lock-token-matches-request-uri", None));
    };
    let is_exempt = request.user.is_none()
        && request.settings.switches.exempts(&request.head.method, &request.head.headers);
    if lock.user != request.user && !is_exempt {
        return Err(HttpError::forbidden("the lock belongs to another user"));
    }
    if Conditions::are_in(&request.head.headers) {
        preconditions
            .check_preconditions(request.fs.find(&request.path, Links::Follow).await?.as_ref())
            .await?;
    }
    request.dav.locks.remove(vec![lock.clone()]).await?;
    Ok(empty(StatusCode::NO_CONTENT))
}
