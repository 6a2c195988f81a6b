//! The routes of the pages that are not about files, each behind the login that it needs.

mod account;
pub(super) mod grants;
mod sign_in;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;

use super::App;
use super::layers::login;

type Routes = Router<Arc<App>>;

fn for_anyone() -> Routes {
    Router::new().merge(sign_in::routes())
}

fn for_account_holders() -> Routes {
    Router::new().merge(account::routes())
}

fn for_administrators() -> Routes {
    Router::new()
}

pub(super) fn all(app: &Arc<App>) -> Routes {
    let mut routes =
        for_anyone().route_layer(from_fn_with_state(app.clone(), login::anyone)).merge(
            for_account_holders()
                .route_layer(from_fn_with_state(app.clone(), login::account_holder)),
        );
    if for_administrators().has_routes() {
        let login = from_fn_with_state(app.clone(), login::administrator);
        routes = routes.merge(for_administrators().route_layer(login));
    }
    routes
}
