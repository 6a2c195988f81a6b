//! Uploads that take more than one request. `docs/clients.md` gives the protocol.
//!
//! A piece with `Content-Range` may be meant as an edit of the file that is there, or as the rest of
//! an upload that is to replace it. Taking the one for the other would mix two contents. So every
//! upload that may replace a file first leaves an [`Attempt`], which stays until one has finished.

mod attempt;
mod edit;
mod plan;
mod request;
mod resource;
mod stages;

use std::sync::Arc;

use axum::http::{HeaderName, StatusCode};
use vfs_core::{Durability, Vfs, VfsPath};

pub(crate) use self::attempt::Attempt;
use self::attempt::{Attempts, Staging};
pub(crate) use self::plan::{Plan, Stored, plan};
pub(crate) use self::request::{Upload, check_file_size};
pub(crate) use self::resource::{answer, target_of};
use self::stages::Stages;
use crate::http::{HttpError, HttpResult};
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

    /// Throws the pieces of an upload to a resolved path away. The attempt stays, so that a further
    /// piece is not taken for an edit.
    async fn cancel(&self, fs: &dyn Vfs, target: &VfsPath, attempt: Attempt) -> HttpResult<()> {
        let Some(id) = attempt.stage() else { return Ok(()) };
        // First, because on a full disk it makes room for the note.
        self.stages.discard(fs, target, id).await?;
        let staging = attempt.staging.map(|staging| Staging { stage: None, ..staging });
        self.attempts.put(&Attempt { staging, ..attempt }, Durability::Unsynced).await
    }

    /// The users who have pieces of an upload waiting around a folded path.
    pub(super) async fn users_around(&self, key: &VfsPath) -> HttpResult<Vec<Arc<str>>> {
        let staged = self.attempts.latest_first(key, true, |it| it.stage().is_some()).await?;
        Ok(staged.into_iter().filter_map(|attempt| attempt.user).collect())
    }

    /// Cancels the uploads around a folded path whose user and path are meant.
    pub(super) async fn cancel_around(
        &self,
        fs: &dyn Vfs,
        key: &VfsPath,
        is_meant: impl Fn(&Option<Arc<str>>, &VfsPath) -> bool,
    ) -> HttpResult<()> {
        let meant = self.attempts.latest_first(key, true, move |it| is_meant(&it.user, &it.key));
        for attempt in meant.await? {
            self.cancel(fs, &attempt.key.clone(), attempt).await?;
        }
        Ok(())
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
