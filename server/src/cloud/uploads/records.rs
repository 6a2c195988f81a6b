//! The notes of the uploads in chunks that are under way.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, StageId, VfsPath};

use crate::auth::random;
use crate::cloud::User;
use crate::http::{HttpError, HttpResult};
use crate::state::{Cluster, Note, Notes, PathClaim, PathLockGuard, PathLocks};

const UPLOADS_PER_USER: usize = 1000;
const CHUNKS_PER_USER: usize = 20_000;
/// A chunk's note goes with its upload, or when its user next begins one. This is for a user who never
/// does.
const LONGEST_UPLOAD: Duration = Duration::from_secs(30 * 24 * 3600);

/// A folder that a client has made for the chunks of one file.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Upload {
    /// Beneath its owner's key, a hash of its name.
    key: VfsPath,
    user: Option<Arc<str>>,
    pub name: String,
    /// What its chunks are filed under. It differs from that of any earlier upload of this name.
    chunks_key: VfsPath,
    /// The resolved path that its chunks are staged for.
    pub target: VfsPath,
    /// The length of the file, if it was announced.
    pub total: Option<u64>,
    expires: SystemTime,
}

/// One chunk that has arrived whole.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chunk {
    key: VfsPath,
    user: Option<Arc<str>>,
    pub name: String,
    /// There is no such stage for an empty chunk.
    pub stage: StageId,
    pub size: u64,
    /// Its place in the file, if the client has told that.
    pub offset: Option<u64>,
    pub arrived: SystemTime,
}

impl Note for Upload {
    const KIND: &str = "chunked upload";
    const FOLDER: &str = "chunked";

    fn name(&self) -> String {
        hash(self.key.as_str())
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &self.user
    }

    fn expires(&self) -> Option<SystemTime> {
        Some(self.expires)
    }
}

impl Note for Chunk {
    const KIND: &str = "chunk";
    const FOLDER: &str = "chunks";

    fn name(&self) -> String {
        hash(self.key.as_str())
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &self.user
    }

    fn expires(&self) -> Option<SystemTime> {
        Some(self.arrived + LONGEST_UPLOAD)
    }
}

fn hash(text: &str) -> String {
    blake3::hash(text.as_bytes()).to_hex()[..32].to_owned()
}

fn beneath(key: &VfsPath, name: &str) -> VfsPath {
    key.join(&hash(name)).expect("a few hashes are a valid path")
}

/// A later account of the same name has another key.
fn key_of(user: &User) -> VfsPath {
    beneath(&VfsPath::root(), &format!("{} {}", user.view.epoch, user.name))
}

pub(super) fn absent() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "there is no such upload; it may have ended or expired")
}

fn too_many(limit: usize, what: &str) -> HttpError {
    let cause = format!("a user has at most {limit} {what} waiting; finish or delete some uploads");
    HttpError::new(StatusCode::INSUFFICIENT_STORAGE, cause)
}

impl Upload {
    pub fn chunk(&self, name: &str, stage: StageId, offset: Option<u64>) -> Chunk {
        let (key, user) = (beneath(&self.chunks_key, name), self.user.clone());
        Chunk { key, user, name: name.into(), stage, size: 0, offset, arrived: SystemTime::now() }
    }
}

/// Every upload in chunks, on all nodes. The content of each chunk is a stage in the storage.
pub(in crate::cloud) struct Records {
    uploads: Arc<dyn Notes<Upload>>,
    chunks: Arc<dyn Notes<Chunk>>,
    locks: PathLocks,
}

/// An upload that no other request can change meanwhile.
pub(super) struct Held<'a> {
    records: &'a Records,
    upload: Arc<Upload>,
    _lock: PathLockGuard,
}

impl Records {
    /// Blocks.
    pub fn new(cluster: &impl Cluster) -> anyhow::Result<Self> {
        let locks = cluster.path_locks("chunks");
        Ok(Self { uploads: cluster.notes()?, chunks: cluster.notes()?, locks })
    }

    pub(super) async fn of(&self, user: &User) -> HttpResult<Vec<Arc<Upload>>> {
        self.uploads.around(&key_of(user), true, SystemTime::now()).await
    }

    async fn at(&self, key: &VfsPath) -> HttpResult<Option<Arc<Upload>>> {
        Ok(self.uploads.around(key, false, SystemTime::now()).await?.pop())
    }

    pub(super) async fn find(&self, user: &User, name: &str) -> HttpResult<Arc<Upload>> {
        self.at(&beneath(&key_of(user), name)).await?.ok_or_else(absent)
    }

    pub(super) async fn chunks(&self, upload: &Upload) -> HttpResult<Vec<Arc<Chunk>>> {
        self.chunks.around(&upload.chunks_key, true, SystemTime::now()).await
    }

    pub(super) async fn begin(
        &self,
        user: &User,
        name: &str,
        (target, total): (VfsPath, Option<u64>),
        life: Duration,
    ) -> HttpResult<()> {
        self.forget_expired(user).await?;
        let (owner, now) = (key_of(user), SystemTime::now());
        let upload = Upload {
            key: beneath(&owner, name),
            user: Some(user.name.clone()),
            name: name.into(),
            chunks_key: beneath(&owner, &random::password(5)),
            target,
            total,
            expires: now + life.min(LONGEST_UPLOAD),
        };
        let _lock = self.locks.lock(vec![PathClaim::tree(upload.key.clone())]).await?;
        if self.at(&upload.key).await?.is_some() {
            return Err(HttpError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this upload exists already",
            ));
        }
        if self.uploads.count_beside(&upload, now).await?.of_user >= UPLOADS_PER_USER {
            return Err(too_many(UPLOADS_PER_USER, "uploads"));
        }
        self.uploads.put(upload.into(), Durability::Synced).await
    }

    /// Removes the notes of chunks whose upload has expired. Their stages expire by themselves.
    async fn forget_expired(&self, user: &User) -> HttpResult<()> {
        // In this order, an upload that begins meanwhile loses nothing.
        let mut chunks = self.chunks.around(&key_of(user), true, SystemTime::now()).await?;
        let uploads = self.of(user).await?;
        let live: HashSet<_> = uploads.iter().map(|upload| &upload.chunks_key).collect();
        chunks.retain(|chunk| chunk.key.parent().is_none_or(|upload| !live.contains(&upload)));
        self.chunks.remove(chunks, Durability::Unsynced).await
    }

    pub(super) async fn check_room_for(&self, chunk: &Chunk) -> HttpResult<()> {
        let counts = self.chunks.count_beside(chunk, SystemTime::now()).await?;
        match counts.of_user.saturating_sub(counts.at_key) < CHUNKS_PER_USER {
            true => Ok(()),
            false => Err(too_many(CHUNKS_PER_USER, "chunks")),
        }
    }

    /// Fails if the upload has ended since it was read.
    pub(super) async fn hold(&self, upload: &Upload) -> HttpResult<Held<'_>> {
        let _lock = self.locks.lock(vec![PathClaim::tree(upload.key.clone())]).await?;
        let current = self.at(&upload.key).await?.filter(|it| it.chunks_key == upload.chunks_key);
        Ok(Held { records: self, upload: current.ok_or_else(absent)?, _lock })
    }
}

impl Held<'_> {
    pub async fn chunks(&self) -> HttpResult<Vec<Arc<Chunk>>> {
        self.records.chunks(&self.upload).await
    }

    async fn chunk(&self, name: &str) -> HttpResult<Option<Arc<Chunk>>> {
        let key = beneath(&self.upload.chunks_key, name);
        Ok(self.records.chunks.around(&key, false, SystemTime::now()).await?.pop())
    }

    /// Keeps the upload for another `life`, and gives the chunk whose place the new one has taken.
    pub async fn add(
        &self,
        chunk: Chunk,
        total: Option<u64>,
        life: Duration,
    ) -> HttpResult<Option<Arc<Chunk>>> {
        let replaced = self.chunk(&chunk.name).await?;
        let (total, expires) =
            (self.upload.total.or(total), SystemTime::now() + life.min(LONGEST_UPLOAD));
        let upload = Upload { total, expires, ..Upload::clone(&self.upload) };
        self.records.uploads.put(upload.into(), Durability::Synced).await?;
        self.records.chunks.put(chunk.into(), Durability::Synced).await.map(|()| replaced)
    }

    pub async fn remove(&self, name: &str) -> HttpResult<Option<Arc<Chunk>>> {
        let chunk = self.chunk(name).await?;
        self.records.chunks.remove(Vec::from_iter(chunk.clone()), Durability::Synced).await?;
        Ok(chunk)
    }

    /// Not synced: an upload that a power loss brings back lacks its stages, and so counts as empty.
    pub async fn end(self, chunks: Vec<Arc<Chunk>>) -> HttpResult<()> {
        self.records.uploads.remove(vec![self.upload.clone()], Durability::Unsynced).await?;
        self.records.chunks.remove(chunks, Durability::Unsynced).await
    }
}
