//! The download of the server's own certificate authority. It needs no login, since nobody should
//! send a password before they trust the server.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;

use super::Routes;
use crate::app::App;
use crate::http::{HttpError, HttpResult, typed};

pub(super) fn routes() -> Routes {
    Router::new().route("/.ourdav/authority.crt", get(download))
}

async fn download(State(app): State<Arc<App>>) -> HttpResult {
    let pem = app.to_trust.read().clone().ok_or_else(|| {
        HttpError::new(StatusCode::NOT_FOUND, "this server has no certificate authority of its own")
    })?;
    Ok(typed(StatusCode::OK, "application/x-x509-ca-cert", pem))
}
