//! The protocol of Nextcloud's and ownCloud's sync clients, as a layer over WebDAV.
//!
//! These clients delete their copy of whatever a listing leaves out. So nothing here turns a failure
//! into an empty or a shorter answer, and nothing is served without a login.

mod address;
mod discovery;
mod errors;
mod files;
mod fingerprint;
pub(crate) mod login;
pub(crate) mod oauth;
mod ocs;
mod permissions;
mod previews;
mod properties;
mod uploads;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use vfs_core::{VfsPath, fold_case};

pub(crate) use self::address::{ADDRESS, is_at_bare_address};
pub(crate) use self::discovery::status;
pub(crate) use self::errors::for_clients;
use self::fingerprint::Fingerprints;
use self::login::Approvals;
pub(crate) use self::ocs::{json, respond as ocs_response};
use self::previews::Pictures;
use self::uploads::Records;
pub(crate) use self::uploads::{Chunk as UploadChunk, Upload as UploadInChunks};
use crate::access::UserView;
use crate::dav::clients::compares_by_checksum;
use crate::dav::{Admission, DavRequest};
use crate::http::{HttpError, HttpResult, RequestBody};
use crate::state::Cluster;
use crate::stores::OpenStore;

/// How long a request waits for a mount that it can do without.
const MOUNT_TIMEOUT: Duration = Duration::from_secs(5);

/// What the sync clients' requests share, for as long as the server runs.
pub(crate) struct Cloud {
    pub approvals: Approvals,
    uploads: Records,
    fingerprints: Fingerprints,
    pictures: Pictures,
}

impl Cloud {
    /// Blocks.
    pub fn new(cluster: &impl Cluster) -> anyhow::Result<Self> {
        Ok(Self {
            approvals: Approvals::new(cluster),
            uploads: Records::new(cluster)?,
            fingerprints: Fingerprints::default(),
            pictures: Pictures::new(),
        })
    }
}

/// A store, at its folded path.
pub(crate) struct Mount {
    pub key: VfsPath,
    pub store: Arc<OpenStore>,
}

/// The user who has sent a request, with their tree.
pub(crate) struct User {
    pub cloud: Arc<Cloud>,
    pub name: Arc<str>,
    pub view: UserView,
    pub mounts: Vec<Mount>,
    /// The operator's part of every fingerprint.
    pub data_fingerprint: Option<String>,
}

impl User {
    /// The mount that holds a folded path; none for a folder that only leads to mounts.
    fn mount_of(&self, key: &VfsPath) -> Option<&Mount> {
        let above = self.mounts.iter().filter(|mount| key.starts_with(&mount.key));
        above.max_by_key(|mount| mount.key.depth())
    }

    /// The name in a URL must be the caller's. Whoever typed it may have used other letter case.
    fn check_name(&self, named: &str) -> HttpResult<()> {
        match fold_case(named) == fold_case(&self.name) {
            true => Ok(()),
            false => Err(HttpError::forbidden(format!(
                "the address names the user {named:?}, but the login is that of {:?}",
                self.name
            ))),
        }
    }
}

pub(crate) fn not_offered() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "this server has no such part of the sync protocol")
}

/// Answers a request that the login layer has admitted.
pub(crate) async fn answer(user: User, request: Request) -> HttpResult {
    let (mut head, body) = request.into_parts();
    let admission = head.extensions.get_mut::<Admission>();
    let admission = admission.ok_or_else(|| HttpError::internal("the route has no login layer"))?;
    let route = address::route_of(&admission.path);
    let segments: Vec<_> = route.segments().take(7).collect();
    let route_depth = match segments[..] {
        ["remote.php", "webdav", ..] => 2,
        ["remote.php", "dav", "files" | "uploads", name, ..] => {
            user.check_name(name).map(|()| 4)?
        }
        ["index.php", "apps", "files", "api", "v1", "thumbnail", ..] => 6,
        _ => route.depth(),
    };
    // From here on, WebDAV's handlers see the route as the prefix of their tree.
    let depth = admission.path.depth() - route.depth() + route_depth;
    admission.prefix = admission.prefix.concat(&admission.path.take(depth))?;
    // A folder's ETag does not follow links, so clients are shown none, and write through none.
    admission.path = admission.path.skip(depth).pinned();
    admission.fs = user.view.fs.clone();
    let mut request = DavRequest::from_request_parts(&mut head, &()).await?;
    // A client would delete such a file after it had uploaded it.
    request.settings.switches.hide_apple_files = false;
    // Sync clients ask for checksums with every listing, and do without them.
    request.awaits_checksums = compares_by_checksum(&request.head.headers);
    let body = RequestBody::from_request(Request::from_parts(head, body), &()).await?;
    match segments[..route_depth.min(segments.len())] {
        ["remote.php", "webdav"] | ["remote.php", "dav", "files", _] => {
            Box::pin(files::answer(user, request, body)).await
        }
        ["remote.php", "dav", "uploads", _] => Box::pin(uploads::answer(user, request, body)).await,
        ["ocs", "v1.php" | "v2.php", "cloud", "capabilities"] => {
            discovery::capabilities(&user, &request).await
        }
        ["ocs", "v1.php" | "v2.php", "cloud", "user"] => discovery::user(&user, &request).await,
        ["ocs", "v1.php" | "v2.php", "cloud", "users", name] => {
            user.check_name(name)?;
            discovery::user(&user, &request).await
        }
        ["index.php", "core", "preview" | "preview.png"] => {
            Box::pin(previews::by_query(&user, request)).await
        }
        ["index.php", "apps", "files", "api", "v1", "thumbnail"] => {
            Box::pin(previews::by_path(request)).await
        }
        _ => Err(not_offered()),
    }
}
