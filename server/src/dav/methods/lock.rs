use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use axum::response::Response;
use vfs_core::{Entry, ErrorKind, Links, Precondition, VfsExt, WriteOptions};

use crate::body::RequestBody;
use crate::dav::guard::{Effect, Guard, locked};
use crate::dav::headers::fields::Validators;
use crate::dav::headers::{Depth, depth, parse_timeout};
use crate::dav::locks::{Lock, TOKEN_SCHEME};
use crate::dav::xml::{self, Element};
use crate::dav::{Call, limits};
use crate::markup::{XML_DECLARATION, XML_TYPE};
use crate::problem::{Answer, Problem, typed};
use crate::random;

pub(crate) async fn answer(call: Call, mut body: RequestBody) -> Answer {
    let timeout = call.parsed("Timeout", "Second-N or Infinite", parse_timeout)?;
    let timeout = timeout.unwrap_or(limits::DEFAULT_LOCK_TIMEOUT).max(call.client.shortest_lock());
    match xml::read(&call, &mut body, "lockinfo").await? {
        Some(request) => create(&call, &request, timeout).await,
        None => refresh(&call, timeout).await,
    }
}

async fn create(call: &Call, request: &Element, timeout: Duration) -> Answer {
    let (is_shared, owner) = read_request(request)?;
    let is_deep = match depth(call)? {
        Depth::One => return Err(Problem::bad_request("a lock has Depth 0 or infinity")),
        depth => depth == Depth::Infinity,
    };
    let guard = Guard::hold(call, [(&call.path, Effect::Lock)]).await?;
    let subject = &guard.subjects[0];
    let current = call.fs.find(&call.path, Links::Follow).await?;
    guard.check(current.as_ref()).await?;
    if let Some(other) = subject.locks.conflict(&subject.key, is_deep, is_shared) {
        return Err(locked(call, other, "no-conflicting-lock"));
    }

    let now = SystemTime::now();
    let lock = Arc::new(Lock {
        token: format!("{TOKEN_SCHEME}{}", random::uuid()),
        root: call.path.clone(),
        key: subject.key.clone(),
        is_on_collection: current.as_ref().is_some_and(Entry::is_dir),
        is_deep,
        is_shared,
        user: call.user.clone(),
        owner,
        expires: now + timeout,
    });
    call.dav.locks.add(lock.clone(), now).await?;
    let mut response = discovery(call, &lock, now);
    if current.is_none() {
        match create_empty(call).await {
            Ok(entry) => Validators::of(&entry).add_to(response.headers_mut()),
            Err(problem) => return call.dav.locks.remove(vec![lock]).await.and(Err(problem)),
        }
        *response.status_mut() = StatusCode::CREATED;
    }
    let token = format!("<{}>", lock.token).try_into().map_err(Problem::internal)?;
    response.headers_mut().insert("lock-token", token);
    Ok(response)
}

/// Whether the lock is to be shared, and its owner as XML.
fn read_request(request: &Element) -> Answer<(bool, Option<String>)> {
    let says =
        |field, value| request.child(field).is_some_and(|field| field.child(value).is_some());
    let is_shared = says("lockscope", "shared");
    if is_shared == says("lockscope", "exclusive") || !says("locktype", "write") {
        let cause = "lockinfo needs a lockscope, exclusive or shared, and the locktype write";
        return Err(Problem::bad_request(cause));
    }
    let limit = limits::LOCK_OWNER_BYTES;
    let owner = request.child("owner").map(|owner| {
        let too_large = || Problem::too_large(format!("a lock's owner has at most {limit} bytes"));
        owner.detached_content(&[request], limit).ok_or_else(too_large)
    });
    Ok((is_shared, owner.transpose()?))
}

/// RFC 4918 §7.3: locking an unmapped URL makes an empty file.
async fn create_empty(call: &Call) -> Answer<Entry> {
    if call.has_trailing_slash() {
        return Err(call
            .path
            .error(ErrorKind::Conflict, "make the folder before locking it")
            .into());
    }
    let mut options = WriteOptions::default();
    options.author = call.user.as_deref().map(String::from);
    Ok(call.fs.write(&call.path, options).await?.commit(Precondition::Absent, None).await?.entry)
}

async fn refresh(call: &Call, timeout: Duration) -> Answer {
    if !["if", "lock-token"].iter().any(|name| call.head.headers.contains_key(*name)) {
        return Err(Problem::bad_request("LOCK needs a lockinfo body, or an If header to refresh"));
    }
    let root = {
        let guard = Guard::preview(call, [(&call.path, Effect::Edit)]).await?;
        guard.check_preconditions(call.fs.find(&call.path, Links::Follow).await?.as_ref()).await?;
        submitted(call, &guard)?.key.clone()
    };
    // Held at the lock's root, which may lie above the requested path.
    let guard = Guard::hold(call, [(&root, Effect::Edit)]).await?;
    let now = SystemTime::now();
    let lock = Arc::new(Lock { expires: now + timeout, ..submitted(call, &guard)?.clone() });
    call.dav.locks.replace(lock.clone(), now).await?;
    Ok(discovery(call, &lock, now))
}

fn submitted<'a>(call: &Call, guard: &'a Guard<'_, 1>) -> Answer<&'a Lock> {
    let subject = &guard.subjects[0];
    match subject.locks.covering(&subject.key).find(|lock| guard.submits(lock)) {
        Some(lock) if lock.user == call.user => Ok(lock),
        Some(_) => Err(Problem::forbidden("the lock belongs to another user")),
        None => Err(Problem::precondition_failed("no lock with this token covers the resource")
            .with_condition("lock-token-matches-request-uri", None)),
    }
}

/// Shows only this lock: Finder takes its token from the body.
fn discovery(call: &Call, lock: &Lock, now: SystemTime) -> Response {
    let mut out = format!("{XML_DECLARATION}<D:prop xmlns:D=\"DAV:\"><D:lockdiscovery>");
    lock.write_active(&mut out, call, now);
    typed(StatusCode::OK, XML_TYPE, out + "</D:lockdiscovery></D:prop>")
}
