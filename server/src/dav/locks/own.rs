use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use vfs_core::VfsPath;

use super::{Lock, LockSet};
use crate::http::{HttpError, HttpResult};
use crate::state::{self, StateFolder};

const PURGE_INTERVAL: Duration = Duration::from_secs(10);

/// The locks of a server that stands alone: in memory and, with a state folder, in one file each.
#[derive(Default)]
pub(crate) struct OwnLocks {
    table: RwLock<Table>,
    folder: Option<StateFolder>,
}

#[derive(Default)]
struct Table {
    set: LockSet,
    held_by: HashMap<Option<Arc<str>>, usize>,
    purged: Option<SystemTime>,
}

impl Table {
    fn insert(&mut self, lock: Arc<Lock>) {
        self.remove(&lock);
        *self.held_by.entry(lock.user.clone()).or_default() += 1;
        self.set.insert(lock);
    }

    fn remove(&mut self, lock: &Lock) {
        if self.set.remove(lock) {
            self.held_by.entry(lock.user.clone()).and_modify(|count| *count -= 1);
        }
    }
}

impl OwnLocks {
    pub fn load(folder: StateFolder) -> anyhow::Result<Self> {
        let mut table = Table::default();
        for name in folder.names()? {
            match folder
                .read(&name)
                .map_err(Into::into)
                .and_then(|bytes| bytes.map(|bytes| state::decode::<Lock>(&bytes)).transpose())
            {
                Ok(lock) => lock.into_iter().for_each(|lock| table.insert(lock.into())),
                Err(error) => tracing::warn!("ignoring a lock: {error:#}"),
            }
        }
        Ok(Self { table: RwLock::new(table), folder: Some(folder) })
    }

    pub fn is_empty(&self) -> bool {
        self.table.read().set.is_empty()
    }

    pub fn around(&self, key: &VfsPath, with_descendants: bool, now: SystemTime) -> LockSet {
        let all = &self.table.read().set;
        let beneath = with_descendants.then(|| all.beneath(key)).into_iter().flatten();
        all.along(key).chain(beneath).filter(|lock| lock.expires > now).cloned().collect()
    }

    /// What the limits count. Now and then, it first removes the expired ones.
    pub async fn count_beside(&self, lock: &Lock, now: SystemTime) -> HttpResult<[usize; 3]> {
        let expired = {
            let mut table = self.table.write();
            let is_due = table.purged.is_none_or(|last| last + PURGE_INTERVAL < now);
            table.purged = if is_due { Some(now) } else { table.purged };
            let all = table.set.iter().take_while(|_| is_due);
            all.filter(|lock| lock.expires <= now).cloned().collect()
        };
        self.remove(expired).await?;
        let Table { set, held_by, .. } = &*self.table.read();
        let of_user = held_by.get(&lock.user).copied().unwrap_or(0);
        Ok([held_by.values().sum(), of_user, set.at(lock.key.as_str()).count()])
    }

    pub async fn replace(&self, lock: Arc<Lock>) -> HttpResult<()> {
        let stored = lock.clone();
        self.store(move |folder| folder.write(&stored.document_name(), &state::encode(&*stored)))
            .await?;
        self.table.write().insert(lock);
        Ok(())
    }

    pub async fn remove(&self, locks: Vec<Arc<Lock>>) -> HttpResult<()> {
        if locks.is_empty() {
            return Ok(());
        }
        locks.iter().for_each(|lock| self.table.write().remove(lock));
        self.store(move |folder| folder.remove(locks.iter().map(|lock| lock.document_name()))).await
    }

    async fn store(
        &self,
        change: impl FnOnce(StateFolder) -> std::io::Result<()> + Send + 'static,
    ) -> HttpResult<()> {
        let Some(folder) = self.folder.clone() else { return Ok(()) };
        let stored =
            tokio::task::spawn_blocking(|| change(folder)).await.map_err(HttpError::internal)?;
        stored.map_err(|error| match error.kind() {
            std::io::ErrorKind::StaleNetworkFileHandle => HttpError::of_state(error.into()),
            std::io::ErrorKind::StorageFull => vfs_core::Error::from(error).into(),
            _ => HttpError::internal(format!("cannot store locks: {error}")),
        })
    }
}
