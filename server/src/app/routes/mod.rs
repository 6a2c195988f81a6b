//! The routes of the pages that are not about files, each behind the login that it needs.

mod account;
mod admin;
mod authority;
pub(super) mod cloud;
mod connect;
pub(super) mod grants;
pub(super) mod history;
mod openid;
mod sign_in;
mod welcome;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;

use super::App;
use super::layers::login;
use crate::http::{HttpError, HttpResult};

type Routes = Router<Arc<App>>;

fn for_anyone() -> Routes {
    Router::new()
        .merge(sign_in::routes())
        .merge(openid::routes())
        .merge(welcome::routes())
        .merge(connect::for_anyone())
}

fn for_account_holders() -> Routes {
    Router::new().merge(account::routes()).merge(connect::for_account_holders())
}

fn for_administrators() -> Routes {
    Router::new().merge(admin::routes())
}

pub(super) fn all(app: &Arc<App>) -> Routes {
    for_anyone()
        .route_layer(from_fn_with_state(app.clone(), login::anyone))
        .merge(authority::routes())
        .merge(
            for_account_holders()
                .route_layer(from_fn_with_state(app.clone(), login::account_holder)),
        )
        .merge(
            for_administrators().route_layer(from_fn_with_state(app.clone(), login::administrator)),
        )
}

/// Runs a change in a task of its own, so that a client which hangs up can neither stop it halfway nor
/// keep it out of the audit trail.
async fn to_the_end(change: impl Future<Output = HttpResult> + Send + 'static) -> HttpResult {
    tokio::spawn(change).await.map_err(HttpError::internal)?
}
