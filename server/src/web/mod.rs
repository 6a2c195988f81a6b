//! What a browser gets: the file manager, zip files and share links. Every change that the page
//! makes is an ordinary WebDAV request.

mod assets;
mod guest;
mod page;
mod query;
mod rows;
mod share_api;
mod shares;
mod zip;

use std::borrow::Cow;

use axum::http::header::CONTENT_DISPOSITION;
use axum::http::{HeaderValue, Method};
use vfs_core::{Detail, VfsPath};

pub(crate) use self::page::folder_page;
use self::query::Query;
pub(crate) use self::shares::{Shares, Stored as StoredShares};
use crate::auth::Identity;
use crate::dav::{self, DavRequest};
use crate::http::{HttpResult, RequestBody, url};
use crate::reply::Reply;
use crate::service::{Service, Visit};
use crate::site::{LiveConfig, UserView};

/// Beneath `/.ourdav`.
const ASSETS: &str = "/assets/";
const LINKS: &str = "/s/";

/// How the caller came.
#[derive(Clone, Debug)]
pub(crate) enum Caller {
    /// With a login, or where none is needed.
    Member { may_share: bool, may_write_somewhere: bool },
    /// By a share link, whose URL stands for the folder `top`.
    Guest { top: VfsPath, is_upload_only: bool },
}

impl Caller {
    pub fn member(live: &LiveConfig, identity: &Option<Identity>, view: &UserView) -> Self {
        let may_share =
            live.policy.allows_shares && identity.as_ref().is_some_and(|who| !who.is_read_only);
        Self::Member { may_share, may_write_somewhere: view.may_write_somewhere }
    }
}

/// Whether a page beneath `/.ourdav` needs no login.
pub(crate) fn is_public(page: &str) -> bool {
    page.starts_with(ASSETS) || page.starts_with(LINKS)
}

pub(crate) async fn public(service: &Service, visit: Visit) -> HttpResult {
    match visit.path.skip(1).as_str().starts_with(ASSETS) {
        true => assets::answer(visit.path.name()),
        false => guest::answer(service, visit).await,
    }
}

/// A URL path for the log, without the token of a share link.
pub(crate) fn without_secrets(raw: &str) -> Cow<'_, str> {
    let is_token = |segment: &str| segment.len() >= shares::TOKEN_LENGTH && !segment.contains('.');
    match raw.split_once("ourdav/s") {
        Some((before, after)) => {
            let mut segments: Vec<_> = after.split('/').collect();
            segments
                .get_mut(1)
                .filter(|segment| is_token(segment))
                .into_iter()
                .for_each(|token| *token = "TOKEN");
            format!("{before}ourdav/s{}", segments.join("/")).into()
        }
        None => raw.into(),
    }
}

pub(crate) async fn answer(
    service: &Service,
    request: DavRequest,
    mut body: RequestBody,
) -> HttpResult<Reply> {
    if request.path.as_str().starts_with("/.ourdav/shares")
        && request.path.take(2).name() == "shares"
    {
        return Box::pin(share_api::answer(service, request, body)).await.map(Reply::Any);
    }
    let Some(text) = request
        .head
        .uri
        .query()
        .filter(|_| matches!(request.head.method, Method::GET | Method::POST))
    else {
        return dav::answer(request, body).await;
    };
    let query = Query::parse(text);
    if query.wants_login && request.user.is_none() {
        return Err(crate::auth::challenge("log in"));
    }
    // A long selection comes as a form, which changes nothing either.
    if query.wants_zip && request.entry(Detail::Basic).await?.is_dir() {
        let form = body.read_whole(dav::limits::XML_BYTES).await?;
        let names = [query.names, Query::parse(&String::from_utf8_lossy(&form)).names].concat();
        return Box::pin(zip::answer(request, names)).await.map(Reply::Any);
    }
    let disposition = query.wants_download.then(|| attachment(request.path.name()));
    let mut response = dav::answer(request, body).await?.into_response();
    response.headers_mut().extend(disposition.map(|value| (CONTENT_DISPOSITION, value)));
    Ok(response.into())
}

/// RFC 6266: the name in full, and for old browsers with only its harmless characters.
fn attachment(name: &str) -> HeaderValue {
    let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && !" .-_".contains(c), "_");
    let mut value = format!("attachment; filename=\"{plain}\"; filename*=UTF-8''");
    url::push_name(&mut value, name);
    value.try_into().unwrap_or(HeaderValue::from_static("attachment"))
}
