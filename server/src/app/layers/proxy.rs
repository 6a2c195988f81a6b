//! Where a request comes from and what it is for, behind whatever a proxy or an embedding
//! application has changed about it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{ConnectInfo, OriginalUri, Request, State};
use axum::http::header::{CONTENT_LENGTH, HOST};
use axum::http::request::Parts;
use axum::http::uri::{Authority, Scheme};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use vfs_core::VfsPath;

use super::trace::RequestLine;
use crate::app::{App, LiveConfig};
use crate::auth::network_of;
use crate::config::Settings;
use crate::http::memory::RequestMemory;
use crate::http::{self, ClientAddress, GuardedBody, HttpError, HttpResult, Occupant, Seat, url};
use crate::net::{Peer, Transport};
use crate::{cloud, dav};

/// The one page that a TLS port also serves in the clear, for `ourdav health`.
const HEALTH: &str = "/.ourdav/health";
/// The pages that are also served outside the prefix.
const UNPREFIXED: [&str; 2] = [HEALTH, "/.ourdav/metrics"];
/// A proxy may buffer an answer of up to this size.
const BUFFERED_BYTES: u64 = 1 << 20;

/// What the proxy layer has found out about a request, as an extension.
pub(in crate::app) struct Arrival {
    /// The configuration that holds for the whole request.
    pub live: Arc<LiveConfig>,
    pub address: Option<IpAddr>,
    /// The URL as the client sent it.
    pub uri: Uri,
    /// The URL path under which the tree is served.
    pub prefix: VfsPath,
    /// Beneath the prefix; or if the URL is not inside that, its whole path.
    pub path: VfsPath,
    pub is_inside: bool,
    /// Whether the client has used TLS, if only as far as a trusted proxy.
    pub has_tls: bool,
    /// The server's name and port, as the client gave them.
    pub host: Option<HeaderValue>,
}

/// Adds the [`Arrival`] and the [`RequestMemory`], and gives the router the path to match in place
/// of the URL.
pub(in crate::app) async fn locate(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> Response {
    // An application's router may be built outside any runtime.
    app.start().await;
    let (live, (mut head, body)) = (app.live(), request.into_parts());
    let received_bytes = &app.metrics.received_bytes;
    let body = http::watched(body, &head.headers, live.settings.stall_timeout, received_bytes);
    let peer = peer_of(&head);
    let address = client_address(&live.settings, peer, &head.headers);
    let holds_window = head.version == Version::HTTP_2 && !body.is_end_stream();
    let longest_wait = live.settings.stall_timeout;
    let memory = RequestMemory::new(&app.budget, network_of(address), longest_wait, holds_window);
    head.extensions.insert(memory.clone());
    address.map(|address| head.extensions.insert(ClientAddress(address)));
    let line = RequestLine::of(&head, address);
    let answer = async {
        Seat::claim_if_free(&head.extensions, Occupant::Address(network_of(address)))?;
        check_transport(&head)?;
        if head.method == Method::OPTIONS && head.uri.path() == "*" {
            return Ok(dav::capabilities().await);
        }
        if let Err(error) = arrive(live, peer, address, &mut head) {
            // The login layer answers with it, inside the CORS layer, so that a script can read it.
            head.extensions.insert(error);
            head.uri = Uri::from_static("/");
        }
        HttpResult::Ok(next.run(Request::from_parts(head, body)).await)
    };
    let mut response = answer.await.into_response();
    frame(&line.method, &mut response);
    if !memory.is_empty() {
        response = response.map(|body| Body::new(GuardedBody { body, guard: memory }));
    }
    response.extensions_mut().insert(line);
    response
}

fn arrive(
    live: Arc<LiveConfig>,
    peer: Peer,
    address: Option<IpAddr>,
    head: &mut Parts,
) -> HttpResult<()> {
    let prefix = restore_prefix(&live.settings, peer, head)?;
    let (path, is_inside) = url::decode_beneath(head.uri.path(), &prefix)?;
    let is_routed = !path.is_root() && (is_inside || UNPREFIXED.contains(&path.as_str()));
    let route = match (is_inside && cloud::is_at_bare_address(head, &path), is_routed) {
        (true, _) => format!("{}{}", cloud::ADDRESS, url::href_of(&path)),
        (false, true) => url::href_of(&path),
        (false, false) => "/".into(),
    };
    let (has_tls, host) = client_origin(&live.settings, peer, head);
    let uri = std::mem::replace(&mut head.uri, route.try_into().map_err(HttpError::bad_request)?);
    let arrival = Arrival { live, address, uri, prefix, path, is_inside, has_tls, host };
    head.extensions.insert(Arc::new(arrival));
    Ok(())
}

/// axum gives every empty response a length, and takes the body off HEAD only within its routes.
fn frame(method: &Method, response: &mut Response) {
    if matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        response.headers_mut().remove(CONTENT_LENGTH);
        return;
    }
    if method == Method::HEAD
        && let Some(length @ 1..) = response.body().size_hint().exact()
    {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
        *response.body_mut() = Body::empty();
    }
    forbid_buffering(method, response);
}

/// nginx would take up to 1 GiB of an answer at once, and then nothing until a slow client has read
/// all that, which looks like a stall from here.
fn forbid_buffering(method: &Method, response: &mut Response) {
    let stated =
        response.headers().get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    // The answer to a HEAD has lost its body by now, and must get the same headers.
    let known = response.body().size_hint().upper().filter(|_| method != Method::HEAD);
    if stated.or(known).is_none_or(|length| length > BUFFERED_BYTES) {
        response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    }
}

fn peer_of(head: &Parts) -> Peer {
    match (head.extensions.get::<Transport>(), head.extensions.get::<ConnectInfo<SocketAddr>>()) {
        (Some(transport), _) => transport.peer,
        (None, Some(address)) => Peer::Address(address.ip()),
        (None, None) => Peer::Unknown,
    }
}

/// Checks TLS, and `Host` as RFC 9112 §3.2 asks. A request that an application makes up needs none.
fn check_transport(head: &Parts) -> HttpResult<()> {
    let transport = head.extensions.get::<Transport>();
    let mut hosts = head.headers.get_all(HOST).into_iter();
    let cause = match (hosts.next(), hosts.next()) {
        _ if transport.is_some_and(|it| it.lacks_tls) && head.uri.path() != HEALTH => {
            "this port speaks TLS; use https://"
        }
        (None, _) if transport.is_some() && head.version == Version::HTTP_11 => {
            "the Host header is missing"
        }
        (Some(_), Some(_)) => "the Host header is given twice",
        (Some(host), None) if !is_host(host.as_bytes()) => {
            "the Host header must be a name or address, with an optional port"
        }
        _ => return Ok(()),
    };
    Err(HttpError::bad_request(cause))
}

/// An empty one is allowed, for a target that has no authority.
fn is_host(text: &[u8]) -> bool {
    let is_bare = |authority: Authority| match authority.as_str().strip_prefix(authority.host()) {
        _ if authority.host().is_empty() || text.contains(&b'@') => false,
        Some("" | ":") => true,
        Some(port) => {
            port.bytes().skip(1).all(|byte| byte.is_ascii_digit()) && authority.port().is_some()
        }
        None => false,
    };
    text.is_empty() || Authority::try_from(text).is_ok_and(is_bare)
}

fn is_proxy(settings: &Settings, address: IpAddr) -> bool {
    settings.trusted_proxies.iter().any(|network| network.contains(&address.to_canonical()))
}

fn is_trusted(settings: &Settings, peer: Peer) -> bool {
    match peer {
        Peer::Address(address) => is_proxy(settings, address),
        Peer::Local => true,
        Peer::Unknown => false,
    }
}

/// The nearest address that is not a trusted proxy's. What lies beyond it, anyone could have written.
fn client_address(settings: &Settings, peer: Peer, headers: &HeaderMap) -> Option<IpAddr> {
    let mut client =
        if let Peer::Address(address) = peer { Some(address.to_canonical()) } else { None };
    if is_trusted(settings, peer) {
        let lists = headers
            .get_all("x-forwarded-for")
            .into_iter()
            .map(|list| list.to_str().unwrap_or_default());
        for hop in lists.flat_map(|list| list.split(',')).rev().map(str::trim) {
            let Ok(address) =
                hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()))
            else {
                break;
            };
            client = Some(address);
            if !is_proxy(settings, address) {
                break;
            }
        }
    }
    client
}

/// Whether the client has used TLS, and the host that it has asked for.
fn client_origin(settings: &Settings, peer: Peer, head: &Parts) -> (bool, Option<HeaderValue>) {
    let is_forwarded = is_trusted(settings, peer);
    // Each proxy appends its own value, so the first is the client's.
    let forwarded = |name: &str| {
        let list = is_forwarded.then(|| head.headers.get(name))??;
        list.to_str().ok()?.split(',').next().map(str::trim)
    };
    let has_tls = match head.extensions.get::<Transport>() {
        Some(transport) => transport.has_tls,
        None => head.uri.scheme() == Some(&Scheme::HTTPS),
    };
    let is_https = |scheme: &str| scheme.eq_ignore_ascii_case("https");
    let named = forwarded("x-forwarded-host").or(head.uri.authority().map(Authority::as_str));
    let host = named.and_then(|it| it.parse().ok()).or_else(|| head.headers.get(HOST).cloned());
    (forwarded("x-forwarded-proto").map_or(has_tls, is_https), host)
}

/// Gives the request the URL that the client sent, and returns the prefix of the tree in it.
fn restore_prefix(settings: &Settings, peer: Peer, head: &mut Parts) -> HttpResult<VfsPath> {
    let mut outer = VfsPath::root();
    if let Some(OriginalUri(original)) =
        head.extensions.remove().filter(|OriginalUri(original)| *original != head.uri)
    {
        let (whole, rest) = (url::decode(original.path())?, url::decode(head.uri.path())?);
        (outer, head.uri) = (whole.take(whole.depth().saturating_sub(rest.depth())), original);
    }
    if is_trusted(settings, peer)
        && let Some(stripped) =
            head.headers.get("x-forwarded-prefix").and_then(|prefix| prefix.to_str().ok())
    {
        outer = url::decode(stripped)?.concat(&outer)?;
        let mut parts = head.uri.clone().into_parts();
        let rest = parts.path_and_query.as_ref().map_or("/", |rest| rest.as_str());
        parts.path_and_query = format!("{}{rest}", url::echo(stripped)).parse().ok();
        head.uri = Uri::from_parts(parts).map_err(HttpError::bad_request)?;
    }
    Ok(if outer.is_root() { settings.prefix.clone() } else { outer.concat(&settings.prefix)? })
}
