//! rclone.

use axum::http::HeaderMap;
use axum::http::header::USER_AGENT;

/// rclone takes a file without a checksum for equal to any of its size, so its listings wait for them.
pub(crate) fn compares_by_checksum(headers: &HeaderMap) -> bool {
    headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"rclone/"))
}
