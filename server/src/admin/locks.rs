//! Lists WebDAV locks, and breaks those that a client has left behind.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use vfs_core::{Links, VfsPath};

use super::Storage;
use super::people::not_found;
use crate::audit::Action;
use crate::dav::locks::Lock;
use crate::http::{HttpResult, dates};
use crate::state::short_hash;

/// A lock without its token, which can be enough to unlock it.
#[derive(Serialize, Deserialize)]
pub(crate) struct LockInfo {
    pub id: String,
    pub path: VfsPath,
    /// None for an anonymous caller.
    pub user: Option<Arc<str>>,
    /// It also covers all beneath a folder.
    #[serde(rename = "deep")]
    pub is_deep: bool,
    #[serde(rename = "shared")]
    pub is_shared: bool,
    #[serde(with = "dates::rfc3339")]
    pub expires: Timestamp,
}

fn describe(lock: &Lock) -> LockInfo {
    LockInfo {
        id: short_hash(lock.token.as_bytes()),
        path: lock.key.clone(),
        user: lock.user.clone(),
        is_deep: lock.is_deep && lock.is_on_collection,
        is_shared: lock.is_shared,
        expires: dates::timestamp(lock.expires),
    }
}

impl Storage<'_> {
    /// What locks on a path are filed under. A lock can be on a path where nothing is.
    async fn key_of(&self, path: &VfsPath) -> VfsPath {
        self.tree.resolve(path, Links::Follow).await.as_ref().unwrap_or(path).folded()
    }

    /// The locks at and beneath a path, in order.
    pub async fn locks(&self, path: &VfsPath) -> HttpResult<Vec<LockInfo>> {
        let locks = self.dav.locks_within(&self.key_of(path).await).await?;
        Ok(locks.iter().map(|lock| describe(lock)).collect())
    }

    /// Breaks the lock with an id, or all on a path, and tells which those were.
    pub async fn break_locks(&self, id_or_path: &str) -> HttpResult<Vec<LockInfo>> {
        let key = match id_or_path.starts_with('/') {
            true => Some(self.key_of(&id_or_path.parse()?).await),
            false => None,
        };
        let mut broken = Vec::new();
        for lock in self.dav.locks_within(&key.clone().unwrap_or_else(VfsPath::root)).await? {
            let info = describe(&lock);
            let is_meant = key.as_ref().map_or(info.id == id_or_path, |key| *key == lock.key);
            if is_meant && self.dav.break_lock(&lock).await? {
                let detail = format!("held by {}", info.user.as_deref().unwrap_or("anonymous"));
                self.people.record(Action::LockBroken, info.path.as_str(), &detail).await;
                broken.push(info);
            }
        }
        if broken.is_empty() {
            return Err(not_found(format!("there is no lock {id_or_path:?}; it may have ended")));
        }
        Ok(broken)
    }
}
