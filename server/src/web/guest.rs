//! Requests by share link. They run with the maker's present rights, narrowed to what was shared.

use std::sync::Arc;

use axum::http::header::{IF_NONE_MATCH, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, Method, StatusCode};
use vfs_core::{Links, VfsExt};

use super::Caller;
use super::shares::{Mode, Share};
use crate::access::{AclFs, Right, Rights};
use crate::auth::{Credentials, Identity};
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult, empty};
use crate::random;
use crate::reply::Reply;
use crate::service::{Service, Visit};
use crate::state::PathLocks;

fn gone() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "this link has expired, was revoked, or leads to nothing")
}

pub(super) async fn answer(service: &Service, mut visit: Visit) -> HttpResult {
    let (token, rest, live) =
        (visit.path.take(3).name().to_owned(), visit.path.skip(3), visit.live.clone());
    let share = service
        .shares
        .find(&token)
        .await?
        .filter(|_| live.policy.allows_shares && rest.reserved_at().is_none())
        .ok_or_else(gone)?;
    if live.authenticator.is_none() && live.accounts.hash_of(&share.maker).await?.is_none() {
        return Err(gone());
    }
    check_password(service, &mut visit, &token, &share).await?;

    let makers_view = live.view_of(&Some(Identity::new(&share.maker)), &service.links).await?;
    let is_upload_only = share.mode == Mode::Upload;
    let rights = Rights::only(
        &share.path,
        if is_upload_only { Right::Write } else { Right::Read },
        !share.is_folder,
    );
    // A limited view passes the server's gate itself, and nothing may queue there twice.
    let links = if makers_view.is_unlimited { service.links.clone() } else { PathLocks::default() };
    let fs = Arc::new(AclFs::new(makers_view.fs, rights, links));
    match fs.find(&share.path, Links::Follow).await {
        Ok(Some(entry)) if entry.is_dir() == share.is_folder => {}
        Err(error) if error.kind() == vfs_core::ErrorKind::Unavailable => return Err(error.into()),
        _ => return Err(gone()),
    }
    let top =
        if share.is_folder { share.path.clone() } else { share.path.parent().ok_or_else(gone)? };
    visit.path = top.concat(&rest)?;
    let (request, body) = service
        .request(
            visit,
            fs,
            Some(share.maker.into()),
            Caller::Guest { top: top.clone(), is_upload_only },
        )
        .await?;

    let answer = match (is_upload_only, request.head.method.as_str()) {
        (false, "GET" | "HEAD" | "POST" | "PROPFIND" | "OPTIONS") => {
            super::answer(service, request, body).await.map(Reply::into_response)
        }
        (true, "GET") if rest.is_root() => super::folder_page(request).await,
        (true, "PUT" | "MKCOL") if !rest.is_root() => match blind(request).await? {
            Some(request) => crate::dav::answer(request, body).await.map(Reply::into_response),
            None => Ok(empty(StatusCode::CREATED)),
        },
        (true, _) => Err(HttpError::forbidden("this link is for uploading only")),
        (false, _) => Err(HttpError::forbidden("this link is for reading only")),
    };
    // Where the shared thing lies is not the guest's business.
    answer.map_err(|error| match error.status {
        StatusCode::LOCKED => HttpError::new(error.status, "it is locked"),
        StatusCode::CONFLICT if is_upload_only => {
            HttpError::new(error.status, "make its folder first")
        }
        _ if top.is_root() => error,
        _ => error.without(top.as_str()),
    })
}

async fn check_password(
    service: &Service,
    visit: &mut Visit,
    token: &str,
    share: &Share,
) -> HttpResult<()> {
    let Some(hash) = &share.password else { return Ok(()) };
    if let Some(given) = Credentials::of(&visit.head.headers) {
        let given = Credentials {
            name: format!("link {}", &blake3::hash(token.as_bytes()).to_hex()[..8]),
            ..given
        };
        if service.verifier.verify(&given, visit.address, Some(hash), None).await? {
            return Ok(());
        }
    }
    let error =
        HttpError::new(StatusCode::UNAUTHORIZED, "this link needs its password; any name will do");
    Err(error
        .with_header(WWW_AUTHENTICATE, "Basic realm=\"Shared link (any name)\", charset=\"UTF-8\""))
}

/// Makes an upload one that can neither replace a file nor tell that it is there: a taken name gets
/// a suffix. None if there is nothing to do.
async fn blind(mut request: DavRequest) -> HttpResult<Option<DavRequest>> {
    if request.head.headers.contains_key("content-range") {
        return Err(HttpError::forbidden("this link takes whole files only"));
    }
    if request.head.method == Method::PUT && request.has_trailing_slash() {
        return Err(HttpError::bad_request("a file's URL has no final slash"));
    }
    for name in ["if", "if-match", "if-unmodified-since", "lock-token"] {
        request.head.headers.remove(name);
    }
    request.head.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
    if request.fs.find(&request.path, Links::Keep).await?.is_some() {
        if request.head.method != Method::PUT {
            return Ok(None);
        }
        let name = request.path.name().to_owned();
        let (stem, extension) =
            name.split_at(name.rfind('.').filter(|&dot| dot > 0).unwrap_or(name.len()));
        request.path.pop();
        request.path.push(&format!("{stem} ({}){extension}", random::password(1)))?;
    }
    Ok(Some(request))
}
