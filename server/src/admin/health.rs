//! `/.ourdav/health`.

use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, join_all};
use tokio::time::timeout;

use super::StateCheck;
use crate::http::{HttpError, typed};

const PROBE_TIME: Duration = Duration::from_secs(4);

/// A check of whether one mount works.
pub(crate) type Probe = Box<dyn Fn() -> BoxFuture<'static, vfs_core::Result<()>> + Send + Sync>;

/// Needs no login, so the causes go to the log only.
pub(crate) async fn health(probes: &[Probe], state_check: &StateCheck) -> Response {
    let late = || "no answer in time".to_owned();
    let (mounts, state) = tokio::join!(
        join_all(probes.iter().map(|probe| timeout(PROBE_TIME, probe()))),
        timeout(PROBE_TIME, state_check.problems()),
    );
    let causes = mounts.into_iter().filter_map(|result| {
        result.map_or_else(|_| Some(late()), |found| found.err().map(|e| e.to_string()))
    });
    let failing = causes.inspect(|cause| tracing::warn!(cause, "a mount is unhealthy")).count();
    let problems = state.unwrap_or_else(|_| vec![late()]);
    if let Some(cause) = problems.first() {
        tracing::warn!(cause, problems = problems.len(), "the state is unhealthy");
    }
    let cause = match failing {
        0 if problems.is_empty() => {
            return typed(StatusCode::OK, "text/plain; charset=utf-8", "ok\n");
        }
        0 => "the server's state is damaged or unavailable; see its log".to_owned(),
        _ => format!("the storage of {failing} of {} mounts is unavailable", probes.len()),
    };
    HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause)
        .with_header(RETRY_AFTER, 5)
        .into_response()
}
