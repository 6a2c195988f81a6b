//! The response headers that describe a file.

use std::time::SystemTime;

use axum::http::StatusCode;
use axum::http::header::*;
use axum::response::Response;
use vfs_core::Entry;

use crate::dav::media::{type_of_file, with_charset};
use crate::http::{dates, empty};

/// Adds `ETag` and `Last-Modified`.
pub(crate) fn add_validators(headers: &mut HeaderMap, entry: &Entry) {
    let mut date = String::with_capacity(32);
    // RFC 9110 §8.8.2.1: a date in the future would make later changes look old.
    dates::push_http_date(&mut date, entry.modified.min(SystemTime::now()));
    for (name, value) in [(ETAG, format!("\"{}\"", entry.etag)), (LAST_MODIFIED, date)] {
        headers.extend(value.try_into().ok().map(|value| (name, value)));
    }
}

/// A response without a body yet, which a cache must revalidate before each use.
pub(crate) fn revalidated(status: StatusCode, entry: &Entry) -> Response {
    let mut response = empty(status);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
    add_validators(response.headers_mut(), entry);
    response
}

/// A 200 with all of a file's headers but its length. A link is typed by its own `name`.
pub(crate) fn file_response(name: &str, entry: &Entry) -> Response {
    let (mut response, media_type) = (revalidated(StatusCode::OK, entry), type_of_file(name));
    let fixed = [
        (CONTENT_TYPE, with_charset(media_type)),
        (ACCEPT_RANGES, "bytes"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let sandbox = may_run_script(media_type).then_some((CONTENT_SECURITY_POLICY, "sandbox"));
    for (name, value) in fixed.into_iter().chain(sandbox) {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// All but the types known to be inert. Browsers refuse to show PDF and media in a sandbox.
fn may_run_script(media_type: &str) -> bool {
    let is_media = ["image/", "audio/", "video/"].iter().any(|kind| media_type.starts_with(kind));
    media_type.ends_with("xml")
        || !(is_media || matches!(media_type, "application/pdf" | "application/octet-stream"))
}
