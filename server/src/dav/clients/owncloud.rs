//! ownCloud's clients.

use axum::http::{HeaderMap, StatusCode};

use crate::http::{HttpError, HttpResult};

/// Older ones upload a large file as `NAME-chunking-ID-COUNT-N`, and expect the server to join those.
/// If each were stored as a file, the client would report an upload that never arrived.
pub(crate) fn refuse_old_chunks(headers: &HeaderMap) -> HttpResult<()> {
    if headers.contains_key("oc-chunked") {
        let cause =
            "uploads with OC-Chunked are not supported; send the file whole, or with Content-Range";
        return Err(HttpError::new(StatusCode::NOT_IMPLEMENTED, cause));
    }
    Ok(())
}
