//! OPTIONS.

use axum::http::header::ALLOW;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;

use crate::dav::{DavRequest, clients};
use crate::http::empty;

pub(crate) const METHODS: &str = "OPTIONS, GET, HEAD, PUT, PATCH, DELETE, MKCOL, COPY, MOVE, \
    PROPFIND, PROPPATCH, LOCK, UNLOCK, SEARCH";
pub(crate) const METHODS_ON_ANY_ENTRY: &str =
    "OPTIONS, GET, HEAD, DELETE, COPY, MOVE, PROPFIND, PROPPATCH, LOCK, UNLOCK, SEARCH";

pub(crate) async fn answer(request: &DavRequest) -> Response {
    let mut response = capabilities().await;
    if request.fs.capabilities(&request.path).changes {
        response.headers_mut().remove(ALLOW);
        response
            .headers_mut()
            .extend(format!("{METHODS}, REPORT").try_into().map(|value| (ALLOW, value)));
    }
    response
}

/// The answer to OPTIONS. It is the same for a path that does not exist, because Zotero asks about a folder before it makes it.
pub(crate) async fn capabilities() -> Response {
    let mut response = empty(StatusCode::OK);
    for (name, value) in [
        ("dav", "1, 2, 3, sabredav-partialupdate"),
        ("ms-author-via", "DAV"),
        ("allow", METHODS),
        ("dasl", "<DAV:basicsearch>"),
        ("accept-ranges", "bytes"),
        ("accept-patch", super::put::PATCH_TYPE),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    *response.extensions_mut() = clients::exact_header_case().await;
    response
}
