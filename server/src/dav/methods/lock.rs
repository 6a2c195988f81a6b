//! LOCK.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use axum::response::Response;
use uuid::Uuid;
use vfs_core::{Entry, ErrorKind, Links, Precondition, VfsExt, WriteOptions};

use crate::dav::headers::describe::add_validators;
use crate::dav::headers::{Depth, depth, parse_timeout};
use crate::dav::locks::{Lock, TOKEN_SCHEME};
use crate::dav::preconditions::{Effect, Preconditions, locked};
use crate::dav::xml::{self, Element};
use crate::dav::{DavRequest, limits};
use crate::http::markup::{XML_DECLARATION, XML_TYPE};
use crate::http::{HttpError, HttpResult, RequestBody, typed};

pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    let timeout = request.parsed("Timeout", "Second-N or Infinite", parse_timeout)?;
    let timeout =
        timeout.unwrap_or(limits::DEFAULT_LOCK_TIMEOUT).max(request.client.shortest_lock());
    match xml::read(&request, &mut body, "lockinfo").await? {
        Some(root_element) => create(&request, &root_element, timeout).await,
        None => refresh(&request, timeout).await,
    }
}

async fn create(request: &DavRequest, root_element: &Element, timeout: Duration) -> HttpResult {
    let (is_shared, owner) = read_request(root_element)?;
    let is_deep = match depth(request)? {
        Depth::One => return Err(HttpError::bad_request("a lock has Depth 0 or infinity")),
        depth => depth == Depth::Infinity,
    };
    let preconditions = Preconditions::hold(request, [(&request.path, Effect::Lock)]).await?;
    let subject = &preconditions.subjects[0];
    let current = request.fs.find(&request.path, Links::Follow).await?;
    preconditions.check(current.as_ref()).await?;
    if let Some(other) = subject.locks.conflict(&subject.key, is_deep, is_shared) {
        return Err(locked(request, other, "no-conflicting-lock"));
    }

    let now = SystemTime::now();
    let lock = Arc::new(Lock {
        token: format!("{TOKEN_SCHEME}{}", Uuid::new_v4()),
        root: request.path.clone(),
        key: subject.key.clone(),
        is_on_collection: current.as_ref().is_some_and(Entry::is_dir),
        is_deep,
        is_shared,
        user: request.user.clone(),
        owner,
        expires: now + timeout,
    });
    request.dav.locks.add(lock.clone(), now).await?;
    let mut response = discovery(request, &lock, now);
    if current.is_none() {
        match create_empty(request).await {
            Ok(entry) => add_validators(response.headers_mut(), &entry),
            Err(error) => return request.dav.locks.remove(vec![lock]).await.and(Err(error)),
        }
        *response.status_mut() = StatusCode::CREATED;
    }
    let token = format!("<{}>", lock.token).try_into().map_err(HttpError::internal)?;
    response.headers_mut().insert("lock-token", token);
    Ok(response)
}

/// Whether the lock is to be shared, and its owner as XML.
fn read_request(root_element: &Element) -> HttpResult<(bool, Option<String>)> {
    let says =
        |field, value| root_element.child(field).is_some_and(|field| field.child(value).is_some());
    let is_shared = says("lockscope", "shared");
    if is_shared == says("lockscope", "exclusive") || !says("locktype", "write") {
        let cause = "lockinfo needs a lockscope, exclusive or shared, and the locktype write";
        return Err(HttpError::bad_request(cause));
    }
    let limit = limits::LOCK_OWNER_BYTES;
    let owner = root_element.child("owner").map(|owner| {
        let too_large =
            || HttpError::too_large(format!("a lock's owner has at most {limit} bytes"));
        owner.detached_content(&[root_element], limit).ok_or_else(too_large)
    });
    Ok((is_shared, owner.transpose()?))
}

/// RFC 4918 §7.3: locking an unmapped URL makes an empty file.
async fn create_empty(request: &DavRequest) -> HttpResult<Entry> {
    if request.has_trailing_slash() {
        return Err(request
            .path
            .error(ErrorKind::Conflict, "make the folder before locking it")
            .into());
    }
    let mut options = WriteOptions::default();
    options.author = request.user.as_deref().map(String::from);
    Ok(request
        .fs
        .write(&request.path, options)
        .await?
        .commit(Precondition::Absent, None)
        .await?
        .entry)
}

async fn refresh(request: &DavRequest, timeout: Duration) -> HttpResult {
    if !["if", "lock-token"].iter().any(|name| request.head.headers.contains_key(*name)) {
        return Err(HttpError::bad_request(
            "LOCK needs a lockinfo body, or an If header to refresh",
        ));
    }
    let root = {
        let preconditions =
            Preconditions::preview(request, [(&request.path, Effect::Edit)]).await?;
        preconditions
            .check_preconditions(request.fs.find(&request.path, Links::Follow).await?.as_ref())
            .await?;
        submitted(request, &preconditions)?.key.clone()
    };
    // Held at the lock's root, which may lie above the requested path.
    let preconditions = Preconditions::hold(request, [(&root, Effect::Edit)]).await?;
    let now = SystemTime::now();
    let lock =
        Arc::new(Lock { expires: now + timeout, ..submitted(request, &preconditions)?.clone() });
    request.dav.locks.replace(lock.clone()).await?;
    Ok(discovery(request, &lock, now))
}

fn submitted<'a>(
    request: &DavRequest,
    preconditions: &'a Preconditions<'_, 1>,
) -> HttpResult<&'a Lock> {
    let subject = &preconditions.subjects[0];
    match subject.locks.covering(&subject.key).find(|lock| preconditions.submits(lock)) {
        Some(lock) if lock.user == request.user => Ok(lock),
        Some(_) => Err(HttpError::forbidden("the lock belongs to another user")),
        None => Err(HttpError::precondition_failed("no lock with this token covers the resource")
            .with_condition("lock-token-matches-request-uri", None)),
    }
}

/// Shows only this lock: Finder takes its token from the body.
fn discovery(request: &DavRequest, lock: &Lock, now: SystemTime) -> Response {
    let mut out = format!("{XML_DECLARATION}<D:prop xmlns:D=\"DAV:\"><D:lockdiscovery>");
    lock.write_active(&mut out, request, now);
    typed(StatusCode::OK, XML_TYPE, out + "</D:lockdiscovery></D:prop>")
}
