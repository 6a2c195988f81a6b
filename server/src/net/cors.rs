//! Cross-origin requests, for named origins only. tower-http's layer takes every OPTIONS for a
//! preflight, which would break WebDAV's own.

use axum::http::header::*;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Response;

use crate::dav::methods::options::METHODS;
use crate::http::{HttpError, HttpResult, empty};
use crate::site::Policy;

const EXPOSED: &str = "Accept-Ranges, Allow, Content-Range, DAV, ETag, Lock-Token, Retry-After, Upload-Length, Upload-Offset, WWW-Authenticate, X-OC-Mtime";

pub(crate) fn allowed_origin(policy: &Policy, head: &Parts) -> Option<HeaderValue> {
    let is_origin =
        |named: &String| head.headers.get(ORIGIN).is_some_and(|origin| origin == named.as_str());
    policy.cors_origins.iter().any(is_origin).then(|| head.headers[ORIGIN].clone())
}

/// A preflight cannot carry credentials, so it is answered without.
pub(crate) fn preflight(head: &Parts, is_allowed: bool) -> Option<HttpResult> {
    if head.method != Method::OPTIONS
        || !head.headers.contains_key(ORIGIN)
        || !head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
    {
        return None;
    }
    if !is_allowed {
        return Some(Err(HttpError::forbidden("this origin is not among cors_origins")));
    }
    let mut response = empty(StatusCode::NO_CONTENT);
    let headers = response.headers_mut();
    headers.extend(
        format!("{METHODS}, REPORT")
            .try_into()
            .map(|methods| (ACCESS_CONTROL_ALLOW_METHODS, methods)),
    );
    headers.extend(
        head.headers
            .get(ACCESS_CONTROL_REQUEST_HEADERS)
            .map(|asked| (ACCESS_CONTROL_ALLOW_HEADERS, asked.clone())),
    );
    headers.insert(ACCESS_CONTROL_MAX_AGE, 3600.into());
    Some(Ok(response))
}

/// Credentials are not allowed: a named origin sends its own `Authorization`, and never rides on
/// what the browser remembers.
pub(crate) fn decorated(mut response: Response, origin: HeaderValue) -> Response {
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    headers.append(VARY, HeaderValue::from_static("Origin"));
    response
}
