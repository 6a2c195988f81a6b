//! `/.ourdav/shares`: GET lists the caller's links, with `?path=` only those at or beneath it. PUT makes one.
//! PATCH of `/TOKEN` sets its password, and DELETE revokes it.
//! None of these changes is a request that another site could make without a preflight.

use std::time::SystemTime;

use axum::http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;
use vfs_core::{Detail, Links, Vfs, VfsPath};

use super::Shares;
use super::links::{Mode, PER_USER, Share};
use crate::access::bookmarks::identity_at;
use crate::audit::Action;
use crate::auth::Verifier;
use crate::config::PasswordHash;
use crate::dav::{Caller, DavRequest};
use crate::http::{HttpError, HttpResult, RequestBody, dates, empty, typed, url};

const LONGEST_SECONDS: u64 = 366 * 24 * 3600;
const PASSWORD_BYTES: usize = 1024;

/// The body of a request for a new link.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    path: VfsPath,
    mode: Mode,
    seconds: u64,
    password: Option<String>,
}

/// The body of a request for another password. An empty one is none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Protection {
    password: String,
}

pub(crate) async fn answer(
    shares: &Shares,
    verifier: &Verifier,
    tree: &dyn Vfs,
    request: DavRequest,
    mut body: RequestBody,
) -> HttpResult {
    let may_share = matches!(request.caller, Caller::Member { may_share: true, .. });
    let maker = request
        .user
        .as_deref()
        .filter(|_| may_share)
        .ok_or_else(|| HttpError::forbidden("share links are not available to you"))?;
    let (status, value) = match (&request.head.method, request.path.depth()) {
        (&Method::GET, 2) => {
            let own = list(shares, &request, maker).await?;
            (
                StatusCode::OK,
                own.iter().map(|(token, share)| describe(&request, token, share)).collect(),
            )
        }
        (&Method::PUT, 2) => {
            let wanted = serde_json::from_slice(&body.read_whole(64 << 10).await?)
                .map_err(HttpError::bad_request)?;
            let share = check(verifier, &request, maker, wanted).await?;
            make_room(shares, tree, maker).await?;
            let token = shares.add(share.clone()).await?;
            let purpose = if share.mode == Mode::Upload { "for uploads" } else { "for reading" };
            request.record(Action::LinkCreated, &share.path, purpose);
            (StatusCode::CREATED, describe(&request, &token, &share))
        }
        (&Method::PATCH, 3) => {
            let Protection { password } = serde_json::from_slice(&body.read_whole(64 << 10).await?)
                .map_err(HttpError::bad_request)?;
            let (token, hash) = (request.path.name(), hash(verifier, password).await?);
            let change = if hash.is_some() { "password set" } else { "password removed" };
            let share = shares.protect_own(maker, token, hash).await?;
            request.record(Action::LinkChanged, &share.path, change);
            (StatusCode::OK, describe(&request, token, &share))
        }
        (&Method::DELETE, 3) => {
            let path = shares.revoke_own(maker, request.path.name()).await?;
            request.record(Action::LinkRevoked, path, "");
            return Ok(empty(StatusCode::NO_CONTENT));
        }
        _ => {
            return Err(HttpError::forbidden(
                "share links are listed with GET, made with PUT, changed with PATCH and revoked with DELETE",
            ));
        }
    };
    let mut response = typed(status, "application/json", serde_json::Value::to_string(&value));
    response
        .headers_mut()
        .insert("cache-control", axum::http::HeaderValue::from_static("no-store"));
    Ok(response)
}

/// The caller's links, or those at and beneath the path that the query names.
async fn list(
    shares: &Shares,
    request: &DavRequest,
    maker: &str,
) -> HttpResult<Vec<(String, Share)>> {
    let query = request.head.uri.query().unwrap_or_default();
    let top = match form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "path") {
        Some((_, path)) => request.fs.resolve(&path.parse()?, Links::Follow).await?.folded(),
        None => VfsPath::root(),
    };
    let mut links = shares.reachable(&*request.fs, maker).await?;
    links.retain(|(_, share)| share.path.folded().starts_with(&top));
    Ok(links)
}

/// At a user's limit, revokes their links to what has been deleted, which no list shows.
async fn make_room(shares: &Shares, tree: &dyn Vfs, maker: &str) -> HttpResult<()> {
    let own = shares.made_by(maker).await?;
    if own.len() < PER_USER {
        return Ok(());
    }
    let followed = own.iter().zip(shares.follow(tree, &own).await);
    let ended: Vec<_> = followed
        .filter(|(_, now)| matches!(now, Ok(None)))
        .map(|((token, _), _)| &**token)
        .collect();
    shares.revoke(|token, _| ended.contains(&token)).await.map_err(HttpError::of_state)
}

async fn check(
    verifier: &Verifier,
    request: &DavRequest,
    maker: &str,
    Wanted { path, mode, seconds, password }: Wanted,
) -> HttpResult<Share> {
    if !(1..=LONGEST_SECONDS).contains(&seconds) {
        return Err(HttpError::bad_request("a link lasts from a second to a year"));
    }
    let path = request.fs.resolve(&path, Links::Follow).await?;
    let is_folder = request.fs.stat(&path, Links::Follow, Detail::Basic).await?.is_dir();
    if path.reserved_at().is_some()
        || (mode == Mode::Upload && !(is_folder && request.fs.is_writable(&path)))
    {
        return Err(HttpError::forbidden(
            "history cannot be shared, and uploads need a folder that you may write",
        ));
    }
    let id = identity_at(&*request.fs, &path).await?;
    let password = hash(verifier, password.unwrap_or_default()).await?;
    Ok(Share {
        maker: maker.to_owned(),
        path,
        id,
        former_names: Vec::new(),
        last_etag: None,
        is_folder,
        mode,
        expires: seconds.saturating_add_signed(dates::seconds(SystemTime::now())),
        password,
    })
}

/// None for an empty password.
async fn hash(verifier: &Verifier, password: String) -> HttpResult<Option<PasswordHash>> {
    match password.len() {
        0 => Ok(None),
        1..=PASSWORD_BYTES => {
            let hash = verifier.in_turn(move || PasswordHash::argon2id(&password)).await?;
            hash.map(Some).map_err(HttpError::internal)
        }
        _ => Err(HttpError::bad_request(format!(
            "a link's password has at most {PASSWORD_BYTES} bytes"
        ))),
    }
}

fn describe(request: &DavRequest, token: &str, share: &Share) -> serde_json::Value {
    let href = format!("{}/.ourdav/s/{token}/", url::href_of(&request.prefix));
    json!({"token": token, "href": href, "path": share.path, "mode": share.mode, "expires": share.expires, "has_password": share.password.is_some()})
}
