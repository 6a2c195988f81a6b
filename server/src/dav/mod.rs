//! WebDAV (RFC 4918) over any [`vfs_core::Vfs`].

mod call;
pub(crate) mod clients;
mod guard;
pub(crate) mod headers;
pub(crate) mod limits;
mod links;
pub(crate) mod locks;
mod media;
pub(crate) mod members;
pub(crate) mod methods;
mod properties;
mod unstoppable;
mod uploads;
pub(crate) mod xml;

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::ALLOW;
use futures_util::FutureExt;
use vfs_core::VfsPath;
use vfs_db::Commons;

pub(crate) use self::call::Call;
use self::locks::{Locks, OwnLocks, SharedLocks};
pub(crate) use self::media::media_type;
use self::unstoppable::Unstoppable;
use self::uploads::Uploads;
use crate::body::RequestBody;
use crate::gate::{Claim, Gate};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::state::LocalNotes;

/// What the requests to one tree share, for as long as the server runs.
pub(crate) struct Dav {
    pub locks: Locks,
    gate: Gate,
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
        Self { locks: Locks::Own(locks), gate: Gate::default(), uploads }
    }

    /// For one of several nodes.
    pub fn sharing(commons: Commons) -> Self {
        Self {
            locks: Locks::Shared(SharedLocks(commons.clone())),
            gate: Gate::new(Some(&commons), "requests"),
            uploads: Uploads::new(Arc::new(commons)),
        }
    }

    /// Waits for the changes under way in this process.
    pub async fn settle(&self) {
        self.gate.enter_here(vec![Claim::tree(VfsPath::root())]).await;
    }
}

pub(crate) async fn answer(call: Call, body: RequestBody) -> Answer<Reply> {
    use methods::*;
    if let Some(file) = uploads::target_of(&call.path) {
        return Unstoppable::new(uploads::answer(call, file).boxed()).await.map(Reply::Any);
    }
    let changing = match call.head.method.as_str() {
        "OPTIONS" => return Ok(options::answer(&call).await.into()),
        "GET" | "HEAD" => return get::answer(call).await,
        "PROPFIND" => {
            let question = propfind::Question::read(&call, body).await?;
            return propfind::answer(call, question).await.map(Reply::Any);
        }
        "REPORT" => return Box::pin(report::answer(call, body)).await.map(Reply::Any),
        "PUT" | "PATCH" => put::answer(call, body).boxed(),
        "DELETE" => delete::answer(call).boxed(),
        "MKCOL" => mkcol::answer(call, body).boxed(),
        "COPY" | "MOVE" => transfer::answer(call).boxed(),
        "PROPPATCH" => proppatch::answer(call, body).boxed(),
        "LOCK" => lock::answer(call, body).boxed(),
        "UNLOCK" => unlock::answer(call).boxed(),
        other => {
            let cause = format!("the method {other} is not supported");
            let is_known = matches!(other, "POST" | "TRACE" | "CONNECT");
            let status =
                if is_known { StatusCode::METHOD_NOT_ALLOWED } else { StatusCode::NOT_IMPLEMENTED };
            return Err(Problem::new(status, cause).with_header(ALLOW, options::METHODS));
        }
    };
    Unstoppable::new(changing).await.map(Reply::Any).map_err(|problem| match problem.status {
        StatusCode::METHOD_NOT_ALLOWED => problem.with_header(ALLOW, options::METHODS_ON_ANY_ENTRY),
        _ => problem,
    })
}
