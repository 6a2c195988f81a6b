//! One file per method.

pub(crate) mod delete;
pub(crate) mod get;
pub(crate) mod lock;
pub(crate) mod mkcol;
pub(crate) mod options;
pub(crate) mod propfind;
pub(crate) mod proppatch;
pub(crate) mod put;
pub(crate) mod report;
pub(crate) mod search;
pub(crate) mod transfer;
pub(crate) mod unlock;

use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use vfs_core::Outcome;

use super::headers::OC_MTIME;
use crate::http::empty;

/// The answer to a request that made or replaced a resource.
fn stored(outcome: Outcome, with_wanted_time: bool) -> Response {
    let mut response = empty(match outcome {
        Outcome::Created => StatusCode::CREATED,
        Outcome::Replaced => StatusCode::NO_CONTENT,
    });
    if with_wanted_time {
        response.headers_mut().insert(OC_MTIME, HeaderValue::from_static("accepted"));
    }
    response
}
