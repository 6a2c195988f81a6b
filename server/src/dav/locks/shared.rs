use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::VfsPath;
use vfs_db::{ClusterState, Note};

use super::{Lock, LockSet};
use crate::http::{HttpError, HttpResult};
use crate::state;

const KIND: &str = "lock";

/// Locks that hold on every node. They expire by the database's clock.
pub(crate) struct SharedLocks(pub ClusterState);

fn holder(lock: &Lock) -> &str {
    lock.user.as_deref().unwrap_or_default()
}

impl SharedLocks {
    pub async fn around(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        now: SystemTime,
    ) -> HttpResult<LockSet> {
        let mut locks = Vec::new();
        for (content, life) in self.0.notes_around(KIND, key, with_descendants).await? {
            let lock: Lock = state::decode(&content).map_err(HttpError::of_state)?;
            if key.starts_with(&lock.key) || (with_descendants && lock.key.starts_with(key)) {
                locks.push(Arc::new(Lock { expires: now + life, ..lock }));
            }
        }
        Ok(locks.into_iter().collect())
    }

    pub async fn count_beside(&self, lock: &Lock) -> HttpResult<[usize; 3]> {
        Ok(self.0.count_notes(KIND, holder(lock), &lock.key).await?)
    }

    pub async fn replace(&self, lock: &Lock, now: SystemTime) -> HttpResult<()> {
        let note = Note {
            name: lock.document_name(),
            path: lock.key.clone(),
            holder: holder(lock).to_owned(),
            content: state::encode(lock),
            life: lock.expires.duration_since(now).unwrap_or_default(),
        };
        Ok(self.0.put_note(KIND, note).await?)
    }

    pub async fn remove(&self, locks: &[Arc<Lock>]) -> HttpResult<()> {
        Ok(self
            .0
            .remove_notes(KIND, locks.iter().map(|lock| lock.document_name()).collect())
            .await?)
    }
}
