//! The caller's tree: WebDAV's own handlers, with the headers that sync clients need besides.

use axum::http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::Response;
use vfs_core::{ErrorKind, Links, Vfs, VfsPath};

use super::address::is_desktop_client;
use super::properties::{Properties, id_text};
use super::{User, ocs, previews};
use crate::access::bookmarks::identity_at;
use crate::dav::{self, DavRequest, GetOutcome};
use crate::http::{HttpError, HttpResult, RequestBody, typed};

pub(super) async fn answer(user: User, request: DavRequest, body: RequestBody) -> HttpResult {
    let (fs, path) = (request.fs.clone(), request.path.clone());
    let answer = match request.head.method.as_str() {
        "PROPFIND" => dav::propfind(request, body, Some(Box::new(Properties(user)))).await,
        "GET" | "HEAD" => read(request).await,
        "PUT" | "MKCOL" => store(request, body).await,
        "COPY" | "MOVE" => transfer(request, body).await,
        _ => dav::answer(request, body).await,
    };
    // After a 405 to its MKCOL, a client would take a link for its own folder.
    if let Err(HttpError {
        status: StatusCode::CONFLICT | StatusCode::METHOD_NOT_ALLOWED, ..
    }) = answer
    {
        refuse_links(&*fs, &path).await?;
    }
    answer
}

async fn refuse_links(fs: &dyn Vfs, path: &VfsPath) -> HttpResult<()> {
    match fs.resolve(&path.clone().pinned(), Links::Follow).await {
        Err(error) if error.kind() == ErrorKind::Conflict => Err(HttpError::forbidden(format!(
            "{path} is a symbolic link on the server, or lies behind one, and those are not synced"
        ))),
        _ => Ok(()),
    }
}

/// The path that a request's `Destination` names.
pub(super) async fn destination(request: &DavRequest) -> HttpResult<VfsPath> {
    let path = dav::destination(request).await?.pinned();
    refuse_links(&*request.fs, &path).await.map(|()| path)
}

async fn read(request: DavRequest) -> HttpResult {
    if ocs::parameter(&request.head.uri, "preview").is_some() {
        return Box::pin(previews::of_file(&request, &request.path)).await;
    }
    Ok(match dav::get(request).await? {
        GetOutcome::Answer(response) => with_own_etag(response),
        GetOutcome::Collection(_) => {
            let text = "This is a folder, as sync clients address it.\n";
            typed(StatusCode::OK, "text/plain; charset=utf-8", text)
        }
    })
}

/// Answers a PUT or MKCOL.
pub(super) async fn store(mut request: DavRequest, body: RequestBody) -> HttpResult {
    let (headers, is_put) = (&mut request.head.headers, request.head.method == Method::PUT);
    // A desktop client names the version of every file that it means to replace. Without one it takes
    // the name for free, and would overwrite what somebody has put there since its listing.
    let names_version = headers.contains_key(IF_MATCH) || headers.contains_key("if");
    if is_put && is_desktop_client(headers) && !names_version {
        headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
    }
    let (fs, path) = (request.fs.clone(), request.path.clone());
    Ok(with_id(with_own_etag(dav::answer(request, body).await?), &*fs, &path).await)
}

async fn transfer(mut request: DavRequest, body: RequestBody) -> HttpResult {
    let (fs, path) = (request.fs.clone(), destination(&request).await?);
    // It moves only to names that it takes for free.
    if is_desktop_client(&request.head.headers) {
        request.head.headers.entry("overwrite").or_insert(HeaderValue::from_static("F"));
    }
    Ok(with_id(dav::answer(request, body).await?, &*fs, &path).await)
}

/// Repeats the ETag in a header that no proxy rewrites.
fn with_own_etag(mut response: Response) -> Response {
    if let Some(etag) = response.headers().get(ETAG).cloned() {
        response.headers_mut().insert("oc-etag", etag);
    }
    response
}

/// Names what has been put at `path`. The change stands even if that fails.
async fn with_id(mut response: Response, fs: &dyn Vfs, path: &VfsPath) -> Response {
    if let Ok(id) = identity_at(fs, path).await
        && let Ok(text) = id_text(id, path).try_into()
    {
        response.headers_mut().insert("oc-fileid", text);
    }
    response
}
