//! The routes of the sync clients' protocol, except those of logging in.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::Response;
use axum::routing::{any, delete, get};
use axum::{Extension, Router};

use super::Routes;
use crate::app::App;
use crate::app::layers::{Arrival, login};
use crate::audit::Action;
use crate::auth::Proof;
use crate::cloud::{self, ADDRESS, Mount, User, oauth};
use crate::http::{HttpError, HttpResult, empty};
use crate::web::{Agent, Visit};

pub(in crate::app) fn routes(app: &Arc<App>) -> Routes {
    let at = |route: &str| format!("{ADDRESS}{route}");
    let for_users = Router::new()
        .route(&at("/remote.php/{*path}"), any(for_user))
        .route(&at("/ocs/{*path}"), any(for_user))
        .route(&at("/ocs/v2.php/core/apppassword"), delete(revoke_own_password))
        .route(&at("/index.php/core/preview"), any(for_user))
        .route(&at("/index.php/core/preview.png"), any(for_user))
        .route(&at("/index.php/apps/files/api/v1/thumbnail/{*path}"), any(for_user))
        .route_layer(from_fn_with_state(app.clone(), login::member))
        .route_layer(from_fn(translate));
    Router::new()
        .route(ADDRESS, get(start))
        .route(&at("/status.php"), get(async || cloud::status()))
        .route(&at("/index.php/204"), get(async || empty(StatusCode::NO_CONTENT)))
        .route(&at("/{*path}"), any(async || cloud::not_offered()))
        .route_layer(from_fn_with_state(app.clone(), login::anyone))
        .merge(for_users)
}

/// Turns the clients' bearer tokens into credentials, and errors into what they can show.
async fn translate(mut request: Request, next: Next) -> Response {
    let has_tls = request.extensions().get::<Arc<Arrival>>().is_some_and(|it| it.has_tls);
    let offers_oauth = oauth::is_offered(request.headers(), has_tls);
    oauth::unwrap_token(request.headers_mut());
    let mut response = cloud::for_clients(next.run(request).await);
    if offers_oauth {
        oauth::offer(&mut response);
    }
    response
}

/// A client's "open in browser" leads here.
async fn start(visit: Visit) -> Response {
    match visit.agent {
        Agent::Client => cloud::status(),
        _ => visit.see_other("/"),
    }
}

async fn for_user(
    State(app): State<Arc<App>>,
    Extension(arrival): Extension<Arc<Arrival>>,
    Extension(visit): Extension<Arc<Visit>>,
    request: Request,
) -> HttpResult {
    // Shown only what is public, a client would delete the rest of its files.
    let (live, identity) = (&arrival.live, &visit.login()?.identity);
    let mounts = live.mounts.iter();
    let user = User {
        cloud: app.state.cloud.clone(),
        name: identity.name.clone(),
        mounts: mounts.map(|it| Mount { key: it.path.folded(), store: it.store.clone() }).collect(),
        data_fingerprint: live.settings.data_fingerprint.clone(),
        view: live.views.of(&Some(identity.clone())).await?,
    };
    cloud::answer(user, request).await
}

/// A client does this when its account is removed from it.
async fn revoke_own_password(
    State(app): State<Arc<App>>,
    visit: Visit,
    uri: Uri,
    headers: HeaderMap,
) -> HttpResult {
    let login = visit.login()?;
    let Proof::Device { label, .. } = &login.proof else {
        return Err(HttpError::forbidden("only a device password can revoke itself"));
    };
    app.live().accounts.change_stored(|stored| stored.remove_device(login.name(), label)).await?;
    app.state.audit.record(&visit.actor(), Action::DeviceRemoved, login.name(), label);
    app.state.audit.flush().await;
    Ok(cloud::ocs_response(&uri, &headers, serde_json::json!([])))
}
