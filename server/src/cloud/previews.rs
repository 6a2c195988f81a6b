//! The routes at which the clients ask for thumbnails.

use axum::http::StatusCode;
use quick_cache::sync::Cache;
use vfs_core::{Entry, VfsPath};

use super::discovery::check_is_read;
use super::properties::{id_text, numeric_id};
use super::{User, ocs};
use crate::access::bookmarks::identity_at;
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult};
use crate::thumbnails;

const USUAL_SIDE: u32 = 256;
/// For the paths of the pictures that were listed last.
const REMEMBERED_BYTES: u64 = 8 << 20;

/// Where the pictures that this node has listed were, by numeric id. No storage can look that id up.
pub(super) struct Pictures(Cache<u64, VfsPath, ByLength>);

/// Weighs a remembered path by the memory that it takes.
#[derive(Clone)]
struct ByLength;

impl quick_cache::Weighter<u64, VfsPath> for ByLength {
    fn weight(&self, _: &u64, path: &VfsPath) -> u64 {
        64 + path.as_str().len() as u64
    }
}

impl Pictures {
    pub fn new() -> Self {
        Self(Cache::with_weighter(1 << 16, REMEMBERED_BYTES, ByLength))
    }

    pub fn note(&self, id: u64, path: &VfsPath) {
        self.0.insert(id, path.clone());
    }

    /// None unless the caller finds that very file there.
    async fn find(&self, request: &DavRequest, id: u64) -> Option<VfsPath> {
        let path = self.0.get(&id)?;
        let identity = identity_at(&*request.fs, &path).await.ok()?;
        (numeric_id(&id_text(identity, &path)) == id).then_some(path)
    }
}

pub(super) fn exists_for(entry: &Entry) -> bool {
    !entry.is_dir() && thumbnails::has_thumbnail(&entry.name)
}

fn none(cause: &str) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, cause)
}

async fn thumbnail(request: &DavRequest, path: &VfsPath, sides: [Option<&str>; 2]) -> HttpResult {
    check_is_read(request)?;
    let side = sides.into_iter().filter_map(|side| side?.parse().ok()).max();
    let answer = thumbnails::answer(request, path, side.unwrap_or(USUAL_SIDE)).await;
    // The protocol has this status for a file without a preview.
    answer.map_err(|error| match error.status {
        StatusCode::UNSUPPORTED_MEDIA_TYPE => none(&error.cause),
        _ => error,
    })
}

/// With the size in the query.
pub(super) async fn of_file(request: &DavRequest, path: &VfsPath) -> HttpResult {
    let [x, y] = ["x", "y"].map(|name| ocs::parameter(&request.head.uri, name));
    thumbnail(request, path, [x.as_deref(), y.as_deref()]).await
}

/// `core/preview`, with `file` or `fileId` in the query.
pub(super) async fn by_query(user: &User, request: DavRequest) -> HttpResult {
    let [file, id] = ["file", "fileId"].map(|name| ocs::parameter(&request.head.uri, name));
    let path = match (file, id.and_then(|id| id.parse().ok())) {
        (Some(file), _) => VfsPath::new(&file)?,
        (None, Some(id)) => (user.cloud.pictures.find(&request, id).await)
            .ok_or_else(|| none("no picture with this fileId has been listed lately"))?,
        (None, None) => return Err(HttpError::bad_request("a preview needs a file or a fileId")),
    };
    of_file(&request, &path).await
}

/// `thumbnail/WIDTH/HEIGHT/PATH`.
pub(super) async fn by_path(request: DavRequest) -> HttpResult {
    let sides = [0, 1].map(|index| request.path.segments().nth(index));
    thumbnail(&request, &request.path.skip(2), sides).await
}
