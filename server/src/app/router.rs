//! The one way of every request: trace, proxy, CORS, the routes, and on each route its login.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Method;
use axum::http::header::CONTENT_DISPOSITION;
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::{MethodRouter, any};
use axum::{Extension, Router};
use tower::ServiceBuilder;
use vfs_core::Detail;

use super::layers::{Arrival, cors, login, proxy, trace};
use super::{App, routes};
use crate::access::Sharing;
use crate::auth::challenge;
use crate::dav::{self, Caller, DavRequest, GetOutcome};
use crate::http::{HttpResult, RequestBody};
use crate::web::{self, Query, Visit, history};
use crate::{admin, shares, thumbnails};

/// The routes are matched against the path beneath the server's prefix, which the proxy layer
/// puts in the URL's place. That is why the layers wrap the routes from outside.
pub(super) fn router(app: &Arc<App>) -> Router {
    let for_members = Router::new()
        .route("/", tree())
        .route("/{*path}", tree())
        .route("/.ourdav/shares", any(share_links))
        .route("/.ourdav/shares/{*token}", any(share_links))
        .merge(routes::grants::routes())
        .merge(routes::history::routes())
        .layer(from_fn_with_state(app.clone(), login::member));
    let for_guests = Router::new()
        .route("/.ourdav/s/{*link}", tree())
        .route_layer(from_fn_with_state(app.clone(), login::guest));
    let routes = Router::new()
        .route("/.ourdav/health", any(health))
        .route(
            "/.ourdav/metrics",
            any(metrics).layer(from_fn_with_state(app.clone(), login::operator)),
        )
        .route("/.ourdav/assets/{*name}", any(asset))
        .merge(for_members)
        .merge(for_guests)
        .merge(routes::cloud::routes(app))
        .merge(routes::all(app))
        .with_state(app.clone());
    let layers = ServiceBuilder::new()
        .layer(trace::layer(app.clone()))
        .layer(from_fn_with_state(app.clone(), proxy::locate))
        .layer(from_fn_with_state(app.clone(), cors::share_with_origin));
    Router::new().fallback_service(layers.service(routes))
}

/// The methods on a file or folder. axum has no filter for WebDAV's own, so those go by one switch.
fn tree() -> MethodRouter<Arc<App>> {
    any(dav::answer).get(read).post(read)
}

/// A file, its thumbnail, a page, or a zip. POST is only for a zip's long selection.
async fn read(
    State(app): State<Arc<App>>,
    Extension(visit): Extension<Arc<Visit>>,
    request: DavRequest,
    body: RequestBody,
) -> HttpResult {
    let query = Query::of(&request);
    if query.wants_login && request.user.is_none() {
        return Err(challenge("log in"));
    }
    // Its errors would name a file in a history view by the view's own name for it.
    let view = request.path.reserved_at().map(|_| request.path.clone());
    let answer = find_content(&app, &visit, &query, request, body).await;
    answer.map_err(|error| match &view {
        Some(view) => history::without_view_path(view, error),
        None => error,
    })
}

async fn find_content(
    app: &App,
    visit: &Visit,
    query: &Query,
    request: DavRequest,
    body: RequestBody,
) -> HttpResult {
    // A folder that only holds mounts has a trash too, though no view of that name.
    let is_trash = history::is_trash(&request.path);
    if query.wants_zip && (is_trash || request.entry(Detail::Basic).await?.is_dir()) {
        return Box::pin(web::zip::answer(request, body)).await;
    }
    if request.head.method == Method::POST {
        return Box::pin(dav::answer(request, body)).await;
    }
    if let Some(side) = query.thumbnail_side()? {
        return Box::pin(thumbnails::answer(&request, &request.path, side)).await;
    }
    if query.wants_markdown {
        return Box::pin(web::markdown_page(request, visit)).await;
    }
    if is_trash {
        return Box::pin(folder_page(app, request, visit)).await;
    }
    if let Some(folder) = history::activity::folder_of(&request.path) {
        return Box::pin(history::activity::page(visit, request, folder)).await;
    }
    let disposition = match query.wants_download || request.path.reserved_at().is_some() {
        true => Box::pin(history::disposition_of(&request, query.wants_download)).await,
        false => None,
    };
    match dav::get(request).await? {
        GetOutcome::Answer(mut response) => {
            response.headers_mut().extend(disposition.map(|value| (CONTENT_DISPOSITION, value)));
            Ok(response)
        }
        GetOutcome::Collection(request) if web::mirror_index::is_wanted(&request) => {
            Box::pin(web::mirror_index::answer(*request)).await
        }
        GetOutcome::Collection(request) => Box::pin(folder_page(app, *request, visit)).await,
    }
}

async fn folder_page(app: &App, request: DavRequest, visit: &Visit) -> HttpResult {
    let sharing = match (&request.caller, &visit.login) {
        (Caller::Member { .. }, Some(login)) => {
            app.live().views.sharing_of(&login.identity).await?
        }
        _ => Sharing::default(),
    };
    web::folder_page(request, visit, sharing).await
}

async fn share_links(
    State(app): State<Arc<App>>,
    request: DavRequest,
    body: RequestBody,
) -> HttpResult {
    let tree = app.live().views.tree.clone();
    shares::api::answer(&app.state.shares, &app.verifier, &*tree, request, body).await
}

async fn asset(Extension(arrival): Extension<Arc<Arrival>>) -> HttpResult {
    web::assets::answer(arrival.path.name())
}

async fn health(
    State(app): State<Arc<App>>,
    Extension(arrival): Extension<Arc<Arrival>>,
) -> Response {
    admin::health(&arrival.live.mounts, &app.state.check).await
}

async fn metrics(State(app): State<Arc<App>>) -> Response {
    app.metrics_response().await
}
