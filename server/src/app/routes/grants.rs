//! `/.ourdav/grants`: the folders that the caller shares with colleagues, and those shared with them.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::CACHE_CONTROL;
use axum::http::{HeaderValue, StatusCode};
use axum::routing::{delete, get};
use axum::{Extension, Router};
use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use crate::access::GrantInfo;
use crate::app::App;
use crate::audit::Action;
use crate::auth::{Identity, Proof};
use crate::config::Right;
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult, RequestBody, empty, typed};
use crate::web::Visit;

/// The body of a request to share a folder.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    path: VfsPath,
    to: String,
    right: Right,
}

pub(in crate::app) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/.ourdav/grants", get(list).put(give))
        .route("/.ourdav/grants/{id}", delete(end))
}

async fn list(State(app): State<Arc<App>>, Extension(visit): Extension<Arc<Visit>>) -> HttpResult {
    json(StatusCode::OK, &app.live().views.sharing_of(&visit.login()?.identity).await?)
}

async fn give(
    State(app): State<Arc<App>>,
    Extension(visit): Extension<Arc<Visit>>,
    request: DavRequest,
    mut body: RequestBody,
) -> HttpResult {
    let owner = who_may_change(&visit)?;
    let Wanted { path, to, right } = serde_json::from_slice(&body.read_whole(64 << 10).await?)
        .map_err(HttpError::bad_request)?;
    let grant = app.live().views.give(owner, &path, &to, right).await?;
    settle(&app, &request, Action::FolderShared, &grant).await;
    json(StatusCode::CREATED, &grant)
}

async fn end(
    State(app): State<Arc<App>>,
    Extension(visit): Extension<Arc<Visit>>,
    request: DavRequest,
) -> HttpResult {
    let user = who_may_change(&visit)?.name();
    let grant = app.live().views.policy.end_grant(request.path.name(), Some(user)).await?;
    settle(&app, &request, Action::FolderUnshared, &grant).await;
    Ok(empty(StatusCode::NO_CONTENT))
}

/// A grant would outlast the device password that made it, so none may.
fn who_may_change(visit: &Visit) -> HttpResult<&Identity> {
    let login = visit.login()?;
    if login.identity.is_read_only() || matches!(login.proof, Proof::Device { .. }) {
        let cause = "a device password or a read-only login cannot change who shares a folder";
        return Err(HttpError::forbidden(cause));
    }
    Ok(&login.identity)
}

/// Records a change, and ends what a recipient may no longer hold after it.
async fn settle(app: &App, request: &DavRequest, action: Action, grant: &GrantInfo) {
    let right = if grant.right == Right::Write { "read and write" } else { "read" };
    request.record(action, &grant.path, format_args!("{}: {right}", grant.to));
    app.clear_withdrawals().await;
    app.state.audit.flush().await;
}

fn json(status: StatusCode, value: &impl Serialize) -> HttpResult {
    let text = serde_json::to_string(value).map_err(HttpError::internal)?;
    let mut response = typed(status, "application/json", text);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}
