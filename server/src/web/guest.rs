//! Requests by share link. They run with the maker's present rights, narrowed to what was shared.

use std::sync::Arc;

use axum::http::header::{IF_NONE_MATCH, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, Method, StatusCode};
use vfs_core::{Links, VfsExt};

use super::Visitor;
use super::shares::{Mode, Share};
use crate::access::{Permitted, Right, Rights};
use crate::auth::{Credentials, Identity};
use crate::dav::Call;
use crate::gate::Gate;
use crate::problem::{Answer, Problem, empty};
use crate::random;
use crate::reply::Reply;
use crate::service::{Service, Visit};

fn gone() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "this link has expired, was revoked, or leads to nothing")
}

pub(super) async fn answer(service: &Service, mut visit: Visit) -> Answer {
    let (token, rest, site) =
        (visit.path.take(3).name().to_owned(), visit.path.skip(3), visit.site.clone());
    let share = service
        .shares
        .find(&token)
        .await?
        .filter(|_| site.policy.allows_shares && rest.reserved_at().is_none())
        .ok_or_else(gone)?;
    if site.authenticator.is_none() && site.accounts.hash_of(&share.maker).await?.is_none() {
        return Err(gone());
    }
    check_password(service, &mut visit, &token, &share).await?;

    let makers_view = site.view_of(&Some(Identity::new(&share.maker)), &service.links).await?;
    let is_upload_only = share.mode == Mode::Upload;
    let rights = Rights::only(
        &share.path,
        if is_upload_only { Right::Write } else { Right::Read },
        !share.is_folder,
    );
    // A limited view passes the server's gate itself, and nothing may queue there twice.
    let links = if makers_view.is_unlimited { service.links.clone() } else { Gate::default() };
    let fs = Arc::new(Permitted::new(makers_view.fs, rights, links));
    match fs.find(&share.path, Links::Follow).await {
        Ok(Some(entry)) if entry.is_dir() == share.is_folder => {}
        Err(error) if error.kind() == vfs_core::ErrorKind::Unavailable => return Err(error.into()),
        _ => return Err(gone()),
    }
    let top =
        if share.is_folder { share.path.clone() } else { share.path.parent().ok_or_else(gone)? };
    visit.path = top.concat(&rest)?;
    let (call, body) = service
        .call(
            visit,
            fs,
            Some(share.maker.into()),
            Visitor::Guest { top: top.clone(), is_upload_only },
        )
        .await?;

    let answer = match (is_upload_only, call.head.method.as_str()) {
        (false, "GET" | "HEAD" | "POST" | "PROPFIND" | "OPTIONS") => {
            super::answer(service, call, body).await.map(Reply::into_response)
        }
        (true, "GET") if rest.is_root() => super::folder_page(call).await,
        (true, "PUT" | "MKCOL") if !rest.is_root() => match blind(call).await? {
            Some(call) => crate::dav::answer(call, body).await.map(Reply::into_response),
            None => Ok(empty(StatusCode::CREATED)),
        },
        (true, _) => Err(Problem::forbidden("this link is for uploading only")),
        (false, _) => Err(Problem::forbidden("this link is for reading only")),
    };
    // Where the shared thing lies is not the guest's business.
    answer.map_err(|problem| match problem.status {
        StatusCode::LOCKED => Problem::new(problem.status, "it is locked"),
        StatusCode::CONFLICT if is_upload_only => {
            Problem::new(problem.status, "make its folder first")
        }
        _ if top.is_root() => problem,
        _ => problem.without(top.as_str()),
    })
}

async fn check_password(
    service: &Service,
    visit: &mut Visit,
    token: &str,
    share: &Share,
) -> Answer<()> {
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
    let problem =
        Problem::new(StatusCode::UNAUTHORIZED, "this link needs its password; any name will do");
    Err(problem
        .with_header(WWW_AUTHENTICATE, "Basic realm=\"Shared link (any name)\", charset=\"UTF-8\""))
}

/// Makes an upload one that can neither replace a file nor tell that it is there: a taken name gets
/// a suffix. None if there is nothing to do.
async fn blind(mut call: Call) -> Answer<Option<Call>> {
    if call.head.headers.contains_key("content-range") {
        return Err(Problem::forbidden("this link takes whole files only"));
    }
    if call.head.method == Method::PUT && call.has_trailing_slash() {
        return Err(Problem::bad_request("a file's URL has no final slash"));
    }
    for name in ["if", "if-match", "if-unmodified-since", "lock-token"] {
        call.head.headers.remove(name);
    }
    call.head.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
    if call.fs.find(&call.path, Links::Keep).await?.is_some() {
        if call.head.method != Method::PUT {
            return Ok(None);
        }
        let name = call.path.name().to_owned();
        let (stem, extension) =
            name.split_at(name.rfind('.').filter(|&dot| dot > 0).unwrap_or(name.len()));
        call.path.pop();
        call.path.push(&format!("{stem} ({}){extension}", random::password(1)))?;
    }
    Ok(Some(call))
}
