//! Whether the mounts and the state work, and `/.ourdav/health`.

use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{MountedStore, StateCheck};
use crate::http::{HttpError, typed};

const PROBE_TIME: Duration = Duration::from_secs(4);

/// What is wrong, in words.
pub(super) struct Problems {
    /// For each mount, in order.
    pub mounts: Vec<Option<String>>,
    pub state: Vec<String>,
}

pub(super) async fn find_problems(mounts: &[MountedStore], state_check: &StateCheck) -> Problems {
    let late = || "no answer in time".to_owned();
    let (mounts, state) = tokio::join!(
        join_all(mounts.iter().map(|mount| timeout(PROBE_TIME, mount.store.check_health()))),
        timeout(PROBE_TIME, state_check.problems()),
    );
    let mounts = mounts.into_iter().map(|result| {
        result.map_or_else(|_| Some(late()), |found| found.err().map(|e| e.to_string()))
    });
    Problems { mounts: mounts.collect(), state: state.unwrap_or_else(|_| vec![late()]) }
}

/// Needs no login, so the causes go to the log only.
pub(crate) async fn health(mounts: &[MountedStore], state_check: &StateCheck) -> Response {
    let Problems { mounts, state } = find_problems(mounts, state_check).await;
    let causes = mounts.iter().flatten();
    let failing = causes.inspect(|cause| tracing::warn!(cause, "a mount is unhealthy")).count();
    if let Some(cause) = state.first() {
        tracing::warn!(cause, problems = state.len(), "the state is unhealthy");
    }
    let cause = match failing {
        0 if state.is_empty() => {
            return typed(StatusCode::OK, "text/plain; charset=utf-8", "ok\n");
        }
        0 => "the server's state is damaged or unavailable; see its log".to_owned(),
        _ => format!("the storage of {failing} of {} mounts is unavailable", mounts.len()),
    };
    HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause)
        .with_header(RETRY_AFTER, 5)
        .into_response()
}
