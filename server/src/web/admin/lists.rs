//! Long lists with a search field, and the pages of share links and locks.

use askama::Template;
use vfs_core::{VfsPath, fold_name};

use super::Request;
use crate::admin::LockInfo;
use crate::http::HttpResult;
use crate::shares::LinkInfo;

const MOST_SHOWN: usize = 200;
/// A shorter list is read more quickly than searched.
const FEWEST_SEARCHED: usize = 10;

/// The part of a list that fits the page's search.
pub(super) struct Found<T> {
    pub shown: Vec<T>,
    /// How many more would fit.
    pub left_out: usize,
    pub query: String,
}

impl<T> Found<T> {
    /// Keeps the items whose `text` holds the query's `q`, in either letter case.
    pub fn among(mut all: Vec<T>, request: &Request, text: impl Fn(&T) -> String) -> Self {
        let query = request.query.text("q").trim().to_owned();
        let wanted = fold_name(&query).to_lowercase();
        all.retain(|item| fold_name(&text(item)).to_lowercase().contains(&wanted));
        let left_out = all.len().saturating_sub(MOST_SHOWN);
        all.truncate(MOST_SHOWN);
        Self { shown: all, left_out, query }
    }

    pub fn is_searchable(&self) -> bool {
        self.shown.len() >= FEWEST_SEARCHED || !self.query.is_empty()
    }
}

#[derive(Template)]
#[template(path = "admin/links.html")]
struct LinksPage<'a> {
    at: &'a str,
    /// Empty for everybody's.
    maker: &'a str,
    links: Found<LinkInfo>,
}

pub(super) async fn links_page(request: &Request<'_>) -> HttpResult {
    let maker = request.query.text("user");
    let links = request.storage.links(Some(maker).filter(|it| !it.is_empty())).await?;
    let links = Found::among(links, request, |link| format!("{} {}", link.maker, link.path));
    request.respond("Links", &LinksPage { at: &request.at, maker, links })
}

#[derive(Template)]
#[template(path = "admin/locks.html")]
struct LocksPage<'a> {
    at: &'a str,
    locks: Found<LockInfo>,
}

pub(super) async fn locks_page(request: &Request<'_>) -> HttpResult {
    let text = |lock: &LockInfo| format!("{} {}", lock.user.as_deref().unwrap_or(""), lock.path);
    let locks = Found::among(request.storage.locks(&VfsPath::root()).await?, request, text);
    request.respond("Locks", &LocksPage { at: &request.at, locks })
}
