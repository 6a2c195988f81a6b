//! The page of an invitation or a reset.

use askama::Template;

use super::{Layout, Visit};
use crate::http::HttpResult;

#[derive(Template)]
#[template(path = "welcome.html")]
struct WelcomePage {
    layout: Layout,
}

/// It is the same for every link. Its script asks whose link it is.
pub(crate) fn welcome_page(visit: &Visit) -> HttpResult {
    let page = WelcomePage { layout: visit.layout("Welcome") };
    page.layout.respond(&page)
}
