//! The pages for whoever runs the server.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, RETRY_AFTER};
use axum::response::Response;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::auth::{LastLogin, challenge};
use crate::http::{HttpError, HttpResult, typed};
use crate::metrics::MEDIA_TYPE;
use crate::service::{Service, Visit};
use crate::site::LiveConfig;

const PROBE_TIME: Duration = Duration::from_secs(4);

/// Needs no login, so the causes go to the log only.
pub(crate) async fn health(service: &Service, live: &LiveConfig) -> Response {
    let late = || "no answer in time".to_owned();
    let (mounts, state) = tokio::join!(
        join_all(live.probes.iter().map(|probe| timeout(PROBE_TIME, probe()))),
        timeout(PROBE_TIME, service.state_check.problems()),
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
        _ => format!("the storage of {failing} of {} mounts is unavailable", live.probes.len()),
    };
    HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause)
        .with_header(RETRY_AFTER, 5)
        .into_response()
}

pub(crate) async fn metrics(
    service: &Service,
    visit: Visit,
    user: &mut Option<Arc<str>>,
) -> HttpResult {
    let given = visit
        .head
        .headers
        .get(AUTHORIZATION)
        .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    let wanted = visit.live.policy.metrics_token.as_ref();
    // Hashes compare in constant time.
    if given
        .zip(wanted)
        .is_none_or(|(given, wanted)| blake3::hash(given) != blake3::hash(wanted.as_bytes()))
    {
        let name = service
            .identify(&visit.live, &visit.head, visit.address, &LastLogin::default())
            .await?
            .ok_or_else(|| challenge("metrics need an admin's login or the token"))?
            .name;
        if !visit.live.policy.admins.iter().any(|admin| **admin == **user.insert(name.clone())) {
            return Err(HttpError::forbidden("metrics are for admins"));
        }
    }
    Ok(typed(StatusCode::OK, MEDIA_TYPE, service.metrics.text()))
}
