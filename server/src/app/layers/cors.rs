//! Cross-origin requests, for named origins only.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::header::{ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::app::App;
use crate::dav::METHODS;
use crate::http::HttpError;

/// The response headers that a script may read.
const EXPOSED: &str = "Accept-Ranges, Allow, Content-Range, DAV, ETag, Lock-Token, Retry-After, \
    Upload-Length, Upload-Offset, WWW-Authenticate, X-OC-Mtime";

/// For a request whose origin is known to be allowed. Credentials are not: a named origin sends its
/// own `Authorization`, and never rides on what the browser remembers.
static ALLOW: LazyLock<CorsLayer> = LazyLock::new(|| {
    let methods = METHODS.split(", ").chain(["REPORT"]).filter_map(|name| name.parse().ok());
    CorsLayer::new()
        .allow_origin(AllowOrigin::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .allow_methods(methods.collect::<Vec<_>>())
        .max_age(Duration::from_secs(3600))
});

/// A preflight cannot carry credentials, so it is answered before the login.
pub(in crate::app) async fn share_with_origin(
    State(app): State<Arc<App>>,
    mut request: Request,
    next: Next,
) -> Response {
    let Some(origin) = request.headers().get(ORIGIN) else { return next.run(request).await };
    let is_allowed = app.live().settings.cors_origins.iter().any(|named| origin == named.as_str());
    let method = request.method().clone();
    let is_preflight =
        method == Method::OPTIONS && request.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD);
    match (is_allowed, is_preflight) {
        (false, false) => return next.run(request).await,
        (false, true) => {
            return HttpError::forbidden("this origin is not among cors_origins").into_response();
        }
        // tower-http takes every OPTIONS for a preflight, so WebDAV's own passes it as a GET.
        (true, false) => *request.method_mut() = Method::GET,
        (true, true) => {}
    }
    let routes = service_fn(move |mut request: Request| {
        *request.method_mut() = method.clone();
        let next = next.clone();
        async { Ok::<_, Infallible>(next.run(request).await) }
    });
    let Ok(mut response) = Box::pin(ALLOW.layer(routes).oneshot(request)).await;
    if is_preflight {
        *response.status_mut() = StatusCode::NO_CONTENT;
    } else {
        response
            .headers_mut()
            .insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    }
    response
}
