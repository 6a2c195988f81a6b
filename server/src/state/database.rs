//! A cluster's state in PostgreSQL, where every node sees it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use vfs_core::{Durability, VfsPath, async_trait};
use vfs_db::{ClusterState, StoredNote};

use super::{
    Change, Cluster, Documents, Logs, Note, NoteCounts, Notes, PathLocks, StateFolder, decode,
    encode,
};
use crate::http::{HttpError, HttpResult};

/// The life of a note that has no end. The table wants a time for each.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

impl Cluster for ClusterState {
    fn documents(&self) -> Arc<dyn Documents> {
        Arc::new(self.clone())
    }

    fn logs(&self) -> Arc<dyn Logs> {
        Arc::new(self.clone())
    }

    fn notes<T: Note>(&self) -> anyhow::Result<Arc<dyn Notes<T>>> {
        Ok(Arc::new(self.clone()))
    }

    fn passing_notes<T: Note>(&self) -> Arc<dyn Notes<T>> {
        Arc::new(self.clone())
    }

    fn path_locks(&self, realm: &'static str) -> PathLocks {
        PathLocks::across_nodes(self.clone(), realm)
    }

    fn folder(&self) -> Option<&StateFolder> {
        None
    }

    fn database(&self) -> Option<ClusterState> {
        Some(self.clone())
    }
}

fn holder(note: &impl Note) -> &str {
    note.user().as_deref().unwrap_or_default()
}

/// Those of the `found` notes, each given with its end, that are about `key`.
pub(super) fn decode_around<'a, T: Note>(
    found: impl Iterator<Item = (&'a [u8], SystemTime)>,
    key: &VfsPath,
    with_descendants: bool,
) -> HttpResult<Vec<Arc<T>>> {
    let mut notes = Vec::new();
    for (content, end) in found {
        let mut note: T = decode(content).map_err(HttpError::of_state)?;
        if key.starts_with(note.key()) || (with_descendants && note.key().starts_with(key)) {
            note.set_expires(end);
            notes.push(note.into());
        }
    }
    Ok(notes)
}

/// They are always synced, and expire by the database's clock.
#[async_trait]
impl<T: Note> Notes<T> for ClusterState {
    fn may_have_any(&self) -> bool {
        true
    }

    /// A damaged one makes `around` fail instead.
    fn is_unreadable(&self, _like: &T) -> bool {
        false
    }

    async fn around(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        now: SystemTime,
    ) -> HttpResult<Vec<Arc<T>>> {
        let found = self.notes_around(T::KIND, key, with_descendants).await?;
        let found = found.iter().map(|(content, life)| (&content[..], now + *life));
        decode_around(found, key, with_descendants)
    }

    async fn count_beside(&self, note: &T, _now: SystemTime) -> HttpResult<NoteCounts> {
        let [all, of_user, at_key] = self.count_notes(T::KIND, holder(note), note.key()).await?;
        Ok(NoteCounts { all, of_user, at_key })
    }

    async fn put(&self, note: Arc<T>, _durability: Durability) -> HttpResult<()> {
        let left = |end: SystemTime| end.duration_since(SystemTime::now()).unwrap_or_default();
        let stored = StoredNote {
            name: note.name(),
            path: note.key().clone(),
            holder: holder(&*note).to_owned(),
            content: encode(&*note),
            life: note.expires().map_or(FOREVER, left),
        };
        Ok(self.put_note(T::KIND, stored).await?)
    }

    async fn remove(&self, notes: Vec<Arc<T>>, _durability: Durability) -> HttpResult<()> {
        if notes.is_empty() {
            return Ok(());
        }
        Ok(self.remove_notes(T::KIND, notes.iter().map(|note| note.name()).collect()).await?)
    }
}

#[async_trait]
impl Documents for ClusterState {
    async fn names(&self) -> anyhow::Result<Vec<String>> {
        Ok(ClusterState::names(self).await?)
    }

    async fn revision(&self, name: &str) -> anyhow::Result<u128> {
        Ok(ClusterState::revision(self, name).await? as u128)
    }

    async fn read(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(ClusterState::read(self, name).await?.map(|(_, content)| content))
    }

    async fn update(&self, name: &str, change: Change<'_>) -> anyhow::Result<()> {
        loop {
            let (revision, content) = ClusterState::read(self, name).await?.unzip();
            if self.replace(name, revision.unwrap_or(0), change(content)?).await? {
                return Ok(());
            }
        }
    }
}
