//! What a proxy, or an application that embeds the server, has changed about a request.

use std::net::{IpAddr, SocketAddr};

use axum::extract::OriginalUri;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use vfs_core::VfsPath;

use super::Peer;
use crate::http::{HttpError, HttpResult, url};
use crate::site::Policy;

fn is_proxy(policy: &Policy, address: IpAddr) -> bool {
    policy.trusted_proxies.iter().any(|network| network.contains(&address.to_canonical()))
}

fn is_trusted(policy: &Policy, peer: Peer) -> bool {
    match peer {
        Peer::Address(address) => is_proxy(policy, address),
        Peer::Local => true,
        Peer::Unknown => false,
    }
}

/// The nearest address that is not a trusted proxy's. What lies beyond it, anyone could have written.
pub(crate) fn client_address(policy: &Policy, peer: Peer, headers: &HeaderMap) -> Option<IpAddr> {
    let mut client =
        if let Peer::Address(address) = peer { Some(address.to_canonical()) } else { None };
    if is_trusted(policy, peer) {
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
            if !is_proxy(policy, address) {
                break;
            }
        }
    }
    client
}

/// Gives the request the URL that the client sent, and returns the prefix of the tree in it.
pub(crate) fn restore_prefix(policy: &Policy, peer: Peer, head: &mut Parts) -> HttpResult<VfsPath> {
    let mut outer = VfsPath::root();
    if let Some(OriginalUri(original)) =
        head.extensions.remove().filter(|OriginalUri(original)| *original != head.uri)
    {
        let (whole, rest) = (url::decode(original.path())?, url::decode(head.uri.path())?);
        (outer, head.uri) = (whole.take(whole.depth().saturating_sub(rest.depth())), original);
    }
    if is_trusted(policy, peer)
        && let Some(stripped) =
            head.headers.get("x-forwarded-prefix").and_then(|prefix| prefix.to_str().ok())
    {
        outer = url::decode(stripped)?.concat(&outer)?;
        let mut parts = head.uri.clone().into_parts();
        let rest = parts.path_and_query.as_ref().map_or("/", |rest| rest.as_str());
        parts.path_and_query = format!("{}{rest}", url::echo(stripped)).parse().ok();
        head.uri = Uri::from_parts(parts).map_err(HttpError::bad_request)?;
    }
    Ok(if outer.is_root() { policy.prefix.clone() } else { outer.concat(&policy.prefix)? })
}
