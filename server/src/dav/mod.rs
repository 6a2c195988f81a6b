//! WebDAV (RFC 4918) over any [`vfs_core::Vfs`].

pub(crate) mod clients;
pub(crate) mod headers;
pub(crate) mod limits;
mod links;
pub(crate) mod locks;
mod media;
pub(crate) mod members;
pub(crate) mod methods;
mod preconditions;
mod properties;
mod request;
mod unstoppable;
mod uploads;
pub(crate) mod xml;

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::ALLOW;
use futures_util::FutureExt;
use vfs_core::VfsPath;
use vfs_db::ClusterState;

use self::locks::{Locks, OwnLocks, SharedLocks};
pub(crate) use self::media::media_type;
pub(crate) use self::request::DavRequest;
use self::unstoppable::Unstoppable;
use self::uploads::Uploads;
use crate::http::{HttpError, HttpResult, RequestBody};
use crate::reply::Reply;
use crate::state::{LocalNotes, PathClaim, PathLocks};

/// What the requests to one tree share, for as long as the server runs.
pub(crate) struct Dav {
    pub locks: Locks,
    path_locks: PathLocks,
    pub uploads: Uploads,
}

/// What a reload may change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub switches: clients::Switches,
    pub max_upload_bytes: Option<u64>,
    /// How long a staged upload waits for its next piece.
    pub upload_expiry: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let upload_expiry = Duration::from_secs(24 * 3600);
        Self { switches: Default::default(), max_upload_bytes: None, upload_expiry }
    }
}

impl Dav {
    pub fn alone(locks: OwnLocks, uploads: LocalNotes) -> Self {
        let uploads = Uploads::new(Arc::new(uploads));
        Self { locks: Locks::Own(locks), path_locks: PathLocks::default(), uploads }
    }

    /// For one of several nodes.
    pub fn sharing(cluster_state: ClusterState) -> Self {
        Self {
            locks: Locks::Shared(SharedLocks(cluster_state.clone())),
            path_locks: PathLocks::new(Some(&cluster_state), "requests"),
            uploads: Uploads::new(Arc::new(cluster_state)),
        }
    }

    /// Waits for the changes under way in this process.
    pub async fn settle(&self) {
        self.path_locks.lock_on_this_node(vec![PathClaim::tree(VfsPath::root())]).await;
    }
}

pub(crate) async fn answer(request: DavRequest, body: RequestBody) -> HttpResult<Reply> {
    use methods::*;
    if let Some(file) = uploads::target_of(&request.path) {
        return Unstoppable::new(uploads::answer(request, file).boxed()).await.map(Reply::Any);
    }
    let changing = match request.head.method.as_str() {
        "OPTIONS" => return Ok(options::answer(&request).await.into()),
        "GET" | "HEAD" => return get::answer(request).await,
        "PROPFIND" => {
            let question = propfind::PropfindRequest::read(&request, body).await?;
            return propfind::answer(request, question).await.map(Reply::Any);
        }
        "REPORT" => return Box::pin(report::answer(request, body)).await.map(Reply::Any),
        "PUT" | "PATCH" => put::answer(request, body).boxed(),
        "DELETE" => delete::answer(request).boxed(),
        "MKCOL" => mkcol::answer(request, body).boxed(),
        "COPY" | "MOVE" => transfer::answer(request).boxed(),
        "PROPPATCH" => proppatch::answer(request, body).boxed(),
        "LOCK" => lock::answer(request, body).boxed(),
        "UNLOCK" => unlock::answer(request).boxed(),
        other => {
            let cause = format!("the method {other} is not supported");
            let is_known = matches!(other, "POST" | "TRACE" | "CONNECT");
            let status =
                if is_known { StatusCode::METHOD_NOT_ALLOWED } else { StatusCode::NOT_IMPLEMENTED };
            return Err(HttpError::new(status, cause).with_header(ALLOW, options::METHODS));
        }
    };
    Unstoppable::new(changing).await.map(Reply::Any).map_err(|error| match error.status {
        StatusCode::METHOD_NOT_ALLOWED => error.with_header(ALLOW, options::METHODS_ON_ANY_ENTRY),
        _ => error,
    })
}
