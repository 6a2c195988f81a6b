//! History for people: the routes beneath `/.ourdav/history`, the activity page, and the names that
//! they see in place of those of the views.

pub(crate) mod activity;
pub(crate) mod changing;
mod compare;
pub(super) mod naming;
pub(super) mod past;
pub(crate) mod reading;

use std::time::{Duration, SystemTime};

use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use vfs_core::history::names;
use vfs_core::{ErrorKind, VfsPath};

pub(crate) use self::compare::compare;
pub(crate) use self::naming::{disposition_of, without_view_path};
pub(crate) use self::past::is_trash;
use super::Form;
use crate::dav::{Caller, DavRequest};
use crate::http::{HttpError, HttpResult, LISTING_BYTES, RequestBody, typed};

const JSON_TYPE: &str = "application/json";
const JSON_BYTES: usize = 2 << 20;
/// How far the clock of a browser or a database may be ahead before its present counts as the future.
const CLOCK_SKEW: Duration = Duration::from_secs(10);

fn is_member(request: &DavRequest) -> bool {
    request.user.is_some() && matches!(request.caller, Caller::Member { .. })
}

/// Refuses guests and anonymous callers, and reserves memory for a list.
pub(super) async fn admit(request: &DavRequest) -> HttpResult<()> {
    if !is_member(request) {
        return Err(HttpError::forbidden("history is only for users who have signed in"));
    }
    request.memory.reserve(LISTING_BYTES).await
}

/// Like `into`, except that history which is not kept is not found.
pub(super) fn explain(error: vfs_core::Error) -> HttpError {
    match error.kind() {
        ErrorKind::Unsupported => HttpError::new(StatusCode::NOT_FOUND, "no history is kept here"),
        _ => error.into(),
    }
}

fn parameter(request: &DavRequest, name: &str) -> Option<String> {
    let query = Form::of_query(&request.head.uri);
    query.has(name).then(|| query.text(name).to_owned())
}

fn path_parameter(request: &DavRequest, name: &str) -> HttpResult<VfsPath> {
    let missing = || HttpError::bad_request(format!("the query must give `{name}`, a path"));
    Ok(parameter(request, name).ok_or_else(missing)?.parse()?)
}

/// Refuses a path in a history view, which has no history of its own.
fn live(path: VfsPath) -> HttpResult<VfsPath> {
    match path.reserved_at() {
        Some(_) => Err(HttpError::bad_request("a path in a history view has no history")),
        None => Ok(path),
    }
}

fn parse_time(text: &str) -> HttpResult<SystemTime> {
    names::parse_moment(text)
        .ok_or_else(|| HttpError::bad_request("a time is written like 2026-01-31T09:30:00Z"))
}

fn check_is_past(time: SystemTime) -> HttpResult<SystemTime> {
    match time > SystemTime::now() + CLOCK_SKEW {
        true => Err(HttpError::bad_request("that time is in the future")),
        false => Ok(time),
    }
}

/// RFC 3339 with the fraction of the second, which tells one change from the next.
pub(super) fn exact(time: SystemTime) -> String {
    Timestamp::try_from(time).unwrap_or_default().to_string()
}

/// Demands the media type, because another site cannot send that one without a preflight.
async fn read_json<T: DeserializeOwned>(
    request: &DavRequest,
    mut body: RequestBody,
) -> HttpResult<T> {
    let given = request.header(CONTENT_TYPE.as_str())?.and_then(|it| it.parse::<mime::Mime>().ok());
    if given.is_none_or(|given| given.essence_str() != JSON_TYPE) {
        let cause = format!("the Content-Type must be {JSON_TYPE}");
        return Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause));
    }
    serde_json::from_slice(&body.read_whole(JSON_BYTES).await?).map_err(HttpError::bad_request)
}

fn json_response(value: &serde_json::Value) -> Response {
    let mut response = typed(StatusCode::OK, JSON_TYPE, value.to_string());
    for (name, value) in [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
