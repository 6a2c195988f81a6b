//! The routes of history. They are for whoever may use the tree, and act under the same rights.

use axum::Router;
use axum::routing::{get, post};

use super::Routes;
use crate::web::history::{changing, compare, reading};

pub(in crate::app) fn routes() -> Routes {
    Router::new()
        .route("/.ourdav/history/trash", get(reading::trash))
        .route("/.ourdav/history/versions", get(reading::versions))
        .route("/.ourdav/history/activity", get(reading::activity))
        .route("/.ourdav/history/compare", get(compare))
        .route("/.ourdav/history/too-large", post(reading::too_large))
        .route("/.ourdav/history/restore", post(changing::restore))
        .route("/.ourdav/history/undelete", post(changing::undelete))
        .route("/.ourdav/history/erase", post(changing::erase))
        .route("/.ourdav/history/empty-trash", post(changing::empty_trash))
}
