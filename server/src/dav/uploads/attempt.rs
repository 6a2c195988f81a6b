//! The durable record of uploads that have begun and not finished.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use vfs_core::{Durability, ETag, Entry, StageId, VfsPath};

use crate::dav::limits;
use crate::http::HttpResult;
use crate::state::{Note, Notes};

/// One user's unfinished upload to one path. It has no expiry: for as long as its client may come
/// back, the rest of it must not be taken for an edit.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Attempt {
    /// The resolved and folded path.
    pub key: VfsPath,
    pub user: Option<Arc<str>>,
    /// The length of the new content, if it was announced.
    pub total: Option<u64>,
    /// The ETag of the file that was there when it began.
    pub old: Option<String>,
    pub begun: SystemTime,
    /// None for an upload in one request.
    pub staging: Option<Staging>,
}

/// What an [`Attempt`] in pieces has besides.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Staging {
    /// The client's `Upload-Id`.
    pub label: Option<String>,
    /// None once it has been cancelled.
    pub stage: Option<StageId>,
    /// Its first piece had a precondition, so it may replace no other version than the `old` one.
    pub is_conditional: bool,
}

impl Attempt {
    pub fn new(
        key: VfsPath,
        user: Option<Arc<str>>,
        total: Option<u64>,
        old: Option<ETag>,
    ) -> Self {
        let old = old.map(|etag| etag.to_string());
        Self { key, user, total, old, begun: SystemTime::now(), staging: None }
    }

    pub fn stage(&self) -> Option<StageId> {
        self.staging.as_ref()?.stage
    }

    pub fn label(&self) -> Option<&str> {
        self.staging.as_ref()?.label.as_deref()
    }

    pub fn is_conditional(&self) -> bool {
        self.staging.as_ref().is_some_and(|staging| staging.is_conditional)
    }

    /// Whether `current` is the file that was there when it began.
    pub fn began_over(&self, current: Option<&Entry>) -> bool {
        self.old == current.map(|entry| entry.etag.to_string())
    }
}

impl Note for Attempt {
    const KIND: &str = "upload";
    const FOLDER: &str = "uploads";

    /// An upload that begins again has the name of the one before, and so takes its place.
    fn name(&self) -> String {
        let label = self.staging.as_ref().map(|staging| &staging.label);
        let identity = serde_json::json!([self.key, self.user, self.total, label, label.is_some()]);
        blake3::hash(identity.to_string().as_bytes()).to_hex()[..32].to_owned()
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &self.user
    }
}

/// Every [`Attempt`], on all nodes.
pub(super) struct Attempts(pub Arc<dyn Notes<Attempt>>);

impl Attempts {
    /// A user's attempts at `key`, the latest first.
    pub async fn at(&self, key: &VfsPath, user: &Option<Arc<str>>) -> HttpResult<Vec<Attempt>> {
        self.latest_first(key, false, |attempt| attempt.key == *key && attempt.user == *user).await
    }

    /// Whether the record of a user's unnamed upload of `total` bytes is damaged. Its name still
    /// tells that there was one.
    pub fn has_damaged(&self, key: &VfsPath, user: &Option<Arc<str>>, total: u64) -> bool {
        let whole = Attempt::new(key.clone(), user.clone(), Some(total), None);
        let staging = Some(Staging { label: None, stage: None, is_conditional: false });
        self.0.is_unreadable(&whole) || self.0.is_unreadable(&Attempt { staging, ..whole })
    }

    /// The oldest tenth of a user's attempts, if there is no room for a `new` one.
    pub async fn excess_beside(&self, new: &Attempt) -> HttpResult<Vec<Attempt>> {
        if self.0.count_beside(new, SystemTime::now()).await?.of_user < limits::UPLOADS_PER_USER {
            return Ok(Vec::new());
        }
        let all = self.latest_first(&VfsPath::root(), true, |it| it.user == new.user).await?;
        Ok(all.into_iter().skip(limits::UPLOADS_PER_USER / 10 * 9).collect())
    }

    pub async fn latest_first(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        is_wanted: impl Fn(&Attempt) -> bool,
    ) -> HttpResult<Vec<Attempt>> {
        let around = self.0.around(key, with_descendants, SystemTime::now()).await?;
        let mut attempts: Vec<_> =
            around.into_iter().filter(|it| is_wanted(it)).map(Arc::unwrap_or_clone).collect();
        attempts.sort_by_key(|attempt| std::cmp::Reverse(attempt.begun));
        Ok(attempts)
    }

    pub async fn put(&self, attempt: &Attempt, durability: Durability) -> HttpResult<()> {
        self.0.put(attempt.clone().into(), durability).await
    }

    /// Not synced: an attempt that a power loss brings back only makes an edit ask for more headers.
    pub async fn remove(&self, attempts: &[Attempt]) -> HttpResult<()> {
        self.0.remove(attempts.iter().cloned().map(Arc::new).collect(), Durability::Unsynced).await
    }
}
