//! What a client asks before it syncs: what the server is, what it can do, and who has logged in.

use axum::http::header::ALLOW;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use serde_json::{Value, json};
use vfs_core::{RESERVED_NAME, Space, VfsPath};

use super::{User, ocs, uploads};
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult};

/// The release of Nextcloud whose protocol this follows. Clients choose their login by it.
const PROTOCOL_VERSION: u32 = 31;
/// Half of what Cloudflare lets through in one request.
const LARGEST_CHUNK: u64 = 50_000_000;
/// The protocol's figure for "no limit".
const UNLIMITED: i64 = -3;

fn status_fields() -> Value {
    json!({
        "installed": true,
        "maintenance": false,
        "needsDbUpgrade": false,
        "version": format!("{PROTOCOL_VERSION}.0.0.0"),
        "versionstring": format!("{PROTOCOL_VERSION}.0.0"),
        "edition": "",
        "productname": "ourdav",
        "extendedSupport": false,
    })
}

/// `status.php`, which needs no login.
pub(crate) fn status() -> Response {
    ocs::json(&status_fields())
}

pub(super) fn check_is_read(request: &DavRequest) -> HttpResult<()> {
    match request.head.method {
        Method::GET | Method::HEAD => Ok(()),
        _ => Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "this can only be read")
            .with_header(ALLOW, "GET, HEAD")),
    }
}

/// Some features count as present unless they are denied, so those are named too.
pub(super) async fn capabilities(user: &User, request: &DavRequest) -> HttpResult {
    check_is_read(request)?;
    let has_chunks = uploads::are_possible(user).await;
    let data = json!({
        "version": {
            "major": PROTOCOL_VERSION,
            "minor": 0,
            "micro": 0,
            "string": format!("{PROTOCOL_VERSION}.0.0"),
            "edition": "",
            "extendedSupport": false,
        },
        "capabilities": {
            "core": { "webdav-root": "remote.php/webdav", "status": status_fields() },
            "dav": {
                "chunking": if has_chunks { "1.0" } else { "" },
                // The folder in which the chunks wait may have gone, closed or filled up.
                "httpErrorCodesThatResetFailingChunkedUploads": [400, 403, 409, 507],
            },
            "checksums": { "supportedTypes": ["SHA1", "MD5"], "preferredUploadType": "SHA1" },
            "files": {
                "bigfilechunking": has_chunks,
                "chunked_upload": { "max_size": LARGEST_CHUNK },
                "blacklisted_files": [RESERVED_NAME],
                "forbidden_filenames": [RESERVED_NAME],
                "privateLinks": false,
                "undelete": false,
                "versioning": false,
            },
            "files_sharing": {
                "api_enabled": false,
                "public": { "enabled": false },
                "resharing": false,
                "user": { "profile_picture": false },
            },
        },
    });
    Ok(ocs::respond(&request.head.uri, &request.head.headers, data))
}

pub(super) async fn user(user: &User, request: &DavRequest) -> HttpResult {
    check_is_read(request)?;
    // A mount that is away must not keep the others from being synced.
    let space = request.fs.space(user.view.home().unwrap_or(&VfsPath::root())).await.ok();
    let data = json!({
        "id": user.name,
        "enabled": true,
        "display-name": user.name,
        "displayname": user.name,
        "email": null,
        "quota": quota(space.unwrap_or(Space::new(0, None))),
    });
    Ok(ocs::respond(&request.head.uri, &request.head.headers, data))
}

fn quota(Space { used, available, .. }: Space) -> Value {
    let Some(free) = available else {
        let none = UNLIMITED;
        return json!({ "used": used, "free": none, "total": none, "quota": none, "relative": 0 });
    };
    let total = used.saturating_add(free);
    let percent = (used as f64 / total.max(1) as f64 * 10_000.0).round() / 100.0;
    json!({ "used": used, "free": free, "total": total, "quota": total, "relative": percent })
}
