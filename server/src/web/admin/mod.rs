//! The administration pages. Each shows what [`crate::admin`] gives, and posts its forms back.

mod audit;
mod lists;
mod overview;
mod rights;
mod space;
mod users;

use std::borrow::Borrow;

use askama::Template;
use axum::http::StatusCode;

pub(crate) use self::users::issued_page;
use super::{Form, Layout, Visit, size_text};
use crate::access::{Quota, Source};
use crate::admin::Storage;
use crate::config::Size;
use crate::http::{HttpError, HttpResult};

pub(crate) const ADMIN_PATH: &str = "/.ourdav/admin";
const TABS: [(&str, &str); 8] = [
    ("", "Overview"),
    ("/users", "Users"),
    ("/groups", "Groups"),
    ("/folders", "Folders"),
    ("/links", "Links"),
    ("/locks", "Locks"),
    ("/space", "Space"),
    ("/audit", "Audit"),
];
/// What a page may be told to say, by its query's `done`. Free text would let a link put words there.
const NOTICES: [(&str, &str); 5] = [
    ("saved", "Saved."),
    ("removed", "The user is removed."),
    ("kept", "The user is removed. Their home is kept until you decide about it below."),
    ("handed-over", "The files are now a folder in the other user's home."),
    ("deleted", "The home is deleted."),
];

/// The tabs around one page.
#[derive(Template)]
#[template(path = "admin/frame.html")]
struct Frame {
    layout: Layout,
    tab: &'static str,
    content: String,
}

/// A request for one of the pages.
struct Request<'a> {
    storage: &'a Storage<'a>,
    visit: &'a Visit,
    query: &'a Form,
    /// The href beneath which all of them lie.
    at: String,
}

impl<'a> Request<'a> {
    fn new(storage: &'a Storage<'a>, visit: &'a Visit, query: &'a Form) -> Self {
        Self { storage, visit, query, at: format!("{}{ADMIN_PATH}", visit.base) }
    }

    fn respond(&self, tab: &'static str, content: &impl Template) -> HttpResult {
        let mut layout = self.visit.layout(&format!("{tab} · Administration"));
        let notice = NOTICES.iter().find(|(key, _)| *key == self.query.text("done"));
        layout.notice = notice.map(|(_, text)| (*text).to_owned());
        let frame = Frame { layout, tab, content: content.render().map_err(HttpError::internal)? };
        frame.layout.respond(&frame)
    }
}

/// The page of this name; the overview has none.
pub(crate) async fn page(
    storage: &Storage<'_>,
    visit: &Visit,
    name: &str,
    query: &Form,
) -> HttpResult {
    let request = Request::new(storage, visit, query);
    match name {
        "" => overview::page(&request).await,
        "users" => users::list_page(&request).await,
        "user" => users::user_page(&request).await,
        "home" => users::home_page(&request).await,
        "groups" => rights::groups_page(&request).await,
        "folders" => rights::folders_page(&request).await,
        "links" => lists::links_page(&request).await,
        "locks" => lists::locks_page(&request).await,
        "space" => space::page(&request).await,
        "audit" => audit::page(&request).await,
        _ => Err(HttpError::new(StatusCode::NOT_FOUND, "there is no such page")),
    }
}

fn size(bytes: impl Borrow<u64>) -> String {
    size_text(*bytes.borrow())
}

/// A quota as the value of its field. Saving it unchanged must not round it.
fn typed_size(quota: Option<&Quota>) -> String {
    let Some(&Quota { bytes, .. }) = quota else { return String::new() };
    let spellings = [size_text(bytes), bytesize::ByteSize(bytes).to_string()];
    let is_exact = |text: &String| text.parse::<Size>().is_ok_and(|size| size.0 == bytes);
    spellings.into_iter().find(is_exact).unwrap_or_else(|| bytes.to_string()).replace(".0 ", " ")
}

fn if_configured(quota: Option<&Quota>) -> Option<&Quota> {
    quota.filter(|quota| quota.source == Source::Configuration)
}
