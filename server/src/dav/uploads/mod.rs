//! Uploads that take more than one request. `docs/clients.md` gives the protocol.
//!
//! A piece with `Content-Range` may be meant as an edit of the file that is there, or as the rest of
//! an upload that is to replace it. Taking the one for the other would mix two contents. So every
//! upload that may replace a file first leaves an [`Attempt`](attempt::Attempt), which stays until one has finished.

mod attempt;
mod edit;
mod plan;
mod request;
mod resource;
mod stages;

use axum::http::{HeaderName, StatusCode};

use self::attempt::Attempts;
pub(crate) use self::plan::{Plan, Stored, plan};
pub(crate) use self::request::Upload;
pub(crate) use self::resource::{answer, target_of};
use self::stages::Stages;
use crate::http::HttpError;
use crate::state::Cluster;

const UPLOAD_OFFSET: HeaderName = HeaderName::from_static("upload-offset");

/// What a server knows of its unfinished uploads.
pub(crate) struct Uploads {
    attempts: Attempts,
    pub stages: Stages,
}

impl Uploads {
    /// Blocks.
    pub fn new(cluster: &impl Cluster) -> anyhow::Result<Self> {
        Ok(Self { attempts: Attempts(cluster.notes()?), stages: Stages::default() })
    }
}

/// The refusal of a piece that fits nowhere, with the offset from which to go on.
fn misplaced(right_offset: u64) -> HttpError {
    let cause = match right_offset {
        0 => "the upload was interrupted or cancelled, or has expired, and the file is as it was \
              before; upload it again from the start. To edit the file in place instead, send \
              If-Match and a Content-Range like bytes 0-9/*"
            .into(),
        _ => format!("the upload has {right_offset} bytes; go on from that offset"),
    };
    HttpError::new(StatusCode::CONFLICT, cause).with_header(UPLOAD_OFFSET, right_offset)
}
