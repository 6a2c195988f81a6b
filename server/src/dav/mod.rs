//! WebDAV (RFC 4918) over any [`vfs_core::Vfs`].

mod checksums;
pub(crate) mod clients;
pub(crate) mod deep_etags;
mod eviction;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod headers;
pub(crate) mod limits;
mod links;
pub(crate) mod locks;
mod media;
pub(crate) mod members;
mod methods;
mod overriding;
mod preconditions;
mod properties;
mod request;
pub(crate) mod restoring;
mod saves;
pub(crate) mod search;
mod unstoppable;
mod uploads;
mod whole;
pub(crate) mod xml;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::ALLOW;
use futures_util::FutureExt;
use vfs_core::VfsPath;

use self::checksums::Hashing;
use self::clients::CaselessNames;
pub(crate) use self::headers::conditions::is_current;
pub(crate) use self::headers::describe::revalidated;
use self::locks::{Lock, Locks};
pub(crate) use self::media::{media_type, type_of_file};
pub(crate) use self::methods::get::GetOutcome;
pub(crate) use self::methods::options::{METHODS, capabilities};
pub(crate) use self::methods::propfind::answer_with as propfind;
pub(crate) use self::methods::put::stage as stage_chunk;
pub(crate) use self::methods::transfer::{Follower, destination};
pub(crate) use self::properties::{Annotator, MULTISTATUS_END, MULTISTATUS_START, Selection};
pub(crate) use self::request::{Admission, Caller, DavRequest};
use self::saves::Saves;
pub(crate) use self::unstoppable::Unstoppable;
use self::uploads::Uploads;
pub(crate) use self::uploads::{Attempt, check_file_size, target_of as upload_target};
pub(crate) use self::whole::read_whole;
use crate::audit::Audit;
use crate::http::{HttpError, HttpResult, RequestBody};
use crate::state::{Cluster, Derived, Note, PathClaim, PathLocks};

/// What the requests to one tree share, for as long as the server runs.
pub(crate) struct Dav {
    pub audit: Audit,
    pub locks: Locks,
    pub uploads: Uploads,
    pub derived: Derived,
    hashing: Arc<Hashing>,
    saves: Saves,
    caseless_names: CaselessNames,
    follower: Arc<dyn Follower>,
    path_locks: PathLocks,
    /// The kinds of notes that most changes ask for while they hold their paths.
    kinds_read_with_locks: &'static [&'static str],
}

impl Dav {
    /// Blocks.
    pub fn new(cluster: &impl Cluster, follower: Arc<dyn Follower>) -> anyhow::Result<Self> {
        let derived = cluster.derived();
        Ok(Self {
            hashing: Hashing::new(derived.clone()),
            derived,
            audit: Audit::new(cluster.logs()),
            locks: Locks(cluster.notes()?),
            uploads: Uploads::new(cluster)?,
            saves: Saves::new(cluster),
            caseless_names: CaselessNames::new(),
            follower,
            path_locks: cluster.path_locks("requests"),
            kinds_read_with_locks: &[Lock::KIND, Attempt::KIND],
        })
    }

    /// Waits for the changes under way in this process.
    pub async fn settle(&self) {
        self.path_locks.lock_on_this_node(vec![PathClaim::tree(VfsPath::root())]).await;
    }
}

/// Answers GET and HEAD, except that RFC 4918 §9.4 leaves a collection's content to the caller.
pub(crate) async fn get(request: DavRequest) -> HttpResult<GetOutcome> {
    match uploads::target_of(&request.path) {
        Some(file) => Box::pin(uploads::answer(request, file)).await.map(GetOutcome::Answer),
        None => methods::get::answer(request).await,
    }
}

/// Answers every method but GET and HEAD.
pub(crate) async fn answer(request: DavRequest, body: RequestBody) -> HttpResult {
    use methods::*;
    let upload_of = uploads::target_of(&request.path);
    let changing = match (request.head.method.as_str(), upload_of) {
        (_, Some(file)) => return Unstoppable::new(uploads::answer(request, file).boxed()).await,
        ("OPTIONS", _) => return Ok(options::answer(&request).await),
        ("PROPFIND", _) => return propfind::answer(request, body).await,
        ("REPORT", _) => return Box::pin(report::answer(request, body)).await,
        ("SEARCH", _) => return Box::pin(methods::search::answer(request, body)).await,
        ("PUT" | "PATCH", _) => put::answer(request, body).boxed(),
        ("DELETE", _) => delete::answer(request).boxed(),
        ("MKCOL", _) => mkcol::answer(request, body).boxed(),
        ("COPY" | "MOVE", _) => transfer::answer(request).boxed(),
        ("PROPPATCH", _) => proppatch::answer(request, body).boxed(),
        ("LOCK", _) => lock::answer(request, body).boxed(),
        ("UNLOCK", _) => unlock::answer(request).boxed(),
        (other, _) => {
            let cause = format!("the method {other} is not supported");
            let is_known = matches!(other, "POST" | "TRACE" | "CONNECT");
            let status =
                if is_known { StatusCode::METHOD_NOT_ALLOWED } else { StatusCode::NOT_IMPLEMENTED };
            return Err(HttpError::new(status, cause).with_header(ALLOW, options::METHODS));
        }
    };
    Unstoppable::new(changing).await.map_err(|error| match error.status {
        StatusCode::METHOD_NOT_ALLOWED => error.with_header(ALLOW, options::METHODS_ON_ANY_ENTRY),
        _ => error,
    })
}
