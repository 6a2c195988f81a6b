//! Where the protocol is served: beneath the reserved name, and to its own clients at the bare address.

use axum::http::header::USER_AGENT;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method};
use vfs_core::VfsPath;

/// Beneath the server's prefix.
pub(crate) const ADDRESS: &str = "/.ourdav/cloud";
/// Both desktop clients descend from a program of this name.
const DESKTOP_AGENT: &str = "mirall/";
const PHONE_AGENTS: [&str; 4] =
    ["Nextcloud-android", "Nextcloud-iOS", "ownCloud-android", "ownCloudApp"];

pub(super) fn agent(headers: &HeaderMap) -> &str {
    let agent = headers.get(USER_AGENT).map(|agent| str::from_utf8(agent.as_bytes()));
    agent.and_then(Result::ok).unwrap_or_default()
}

pub(super) fn is_desktop_client(headers: &HeaderMap) -> bool {
    agent(headers).contains(DESKTOP_AGENT)
}

fn is_sync_client(headers: &HeaderMap) -> bool {
    is_desktop_client(headers) || PHONE_AGENTS.iter().any(|name| agent(headers).contains(name))
}

/// Whether a request for a path of the tree is meant for the protocol instead. To everybody but a sync
/// client, a file of such a name stays a file.
pub(crate) fn is_at_bare_address(head: &Parts, path: &VfsPath) -> bool {
    let query = head.uri.query();
    let is_login = match path.as_str() {
        // The client names its device as the agent here. No file takes such a request.
        "/index.php/login/v2" => head.method == Method::POST && query.is_none(),
        // A browser asks this on the client's behalf.
        "/index.php/apps/oauth2/authorize" => {
            query.is_some_and(|it| it.contains("code_challenge="))
        }
        _ => false,
    };
    let is_of_protocol = match path.segments().next() {
        Some(name) => {
            matches!(name, "status.php" | "ocs" | "remote.php" | "index.php" | ".well-known")
        }
        // If this asks for a password, Nextcloud's client does not offer the login flow.
        None => matches!(head.method, Method::GET | Method::HEAD),
    };
    is_login || (is_of_protocol && is_sync_client(&head.headers))
}

/// A request's path beneath the protocol's address, whichever of the two it was sent to.
pub(super) fn route_of(path: &VfsPath) -> VfsPath {
    path.skip(if path.reserved_at() == Some(0) { 2 } else { 0 })
}
