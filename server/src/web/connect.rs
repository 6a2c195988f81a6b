//! The pages on which a user lets a sync client have a device password.

use askama::Template;

use super::{Layout, Visit};
use crate::http::HttpResult;

/// The data of the page that asks.
#[derive(Template)]
#[template(path = "connect.html")]
struct ConnectPage<'a> {
    layout: Layout,
    label: &'a str,
    fields: &'a [(&'a str, &'a str)],
}

/// Suggests a `label` for the device. The form sends the hidden `fields` with it.
pub(crate) fn connect_page(visit: &Visit, label: &str, fields: &[(&str, &str)]) -> HttpResult {
    let page = ConnectPage { layout: visit.layout("Connect a device"), label, fields };
    page.layout.respond(&page)
}

/// The data of the page that follows.
#[derive(Template)]
#[template(path = "connected.html")]
struct ConnectedPage<'a> {
    layout: Layout,
    label: &'a str,
    way_back: Option<&'a str>,
}

/// Some clients wait for the browser to open the URL `way_back`.
pub(crate) fn connected_page(visit: &Visit, label: &str, way_back: Option<&str>) -> HttpResult {
    let page = ConnectedPage { layout: visit.layout("Connect a device"), label, way_back };
    page.layout.respond(&page)
}
