//! What the nodes that serve one tree have in common. A server that stands alone is a cluster of one.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use vfs_core::Durability;
use vfs_db::ClusterState;

use super::local_notes::LocalNotes;
use super::logs::LogsInMemory;
use super::{
    DERIVED_FOLDER, Derived, Documents, InMemory, Logs, Note, Notes, PathLocks, StateFolder,
};

/// The coordination among a tree's nodes. Nothing above this module knows how many there are.
pub(crate) trait Cluster: Send + Sync + 'static {
    /// Stored users, share links and the certificate.
    fn documents(&self) -> Arc<dyn Documents>;

    /// The audit trail's storage. Call it once.
    fn logs(&self) -> Arc<dyn Logs>;

    /// The notes of one kind, such as WebDAV locks. Blocks.
    fn notes<T: Note>(&self) -> anyhow::Result<Arc<dyn Notes<T>>>;

    /// Like [`notes`](Self::notes), for a kind that need not survive a restart.
    fn passing_notes<T: Note>(&self) -> Arc<dyn Notes<T>>;

    /// Path locks that keep out those of the same `realm` on every node. Call it once for each.
    fn path_locks(&self, realm: &'static str) -> PathLocks;

    /// The folder that holds the state, if one does.
    fn folder(&self) -> Option<&StateFolder>;

    /// This node's cache of derived facts. Call it once.
    fn derived(&self) -> Derived {
        let folder = self.folder().and_then(|folder| folder.path().ok());
        Derived::new(folder.map(|folder| folder.join(DERIVED_FOLDER)))
    }

    /// The database that holds the state, if other nodes may share it.
    fn database(&self) -> Option<ClusterState> {
        None
    }
}

/// A server that stands alone. Its state is in a folder, or else in memory.
#[derive(Default)]
pub(crate) struct SingleNode {
    /// With the lock that keeps a second server out.
    folder: Option<(StateFolder, File)>,
    /// Of notes. Users and share links are always synced.
    durability: Durability,
}

impl SingleNode {
    /// Blocks.
    pub fn in_folder(path: &Path, durability: Durability) -> anyhow::Result<Self> {
        let folder = StateFolder::open(path, Durability::Synced)?;
        let occupied = folder.occupy()?;
        Ok(Self { folder: Some((folder, occupied)), durability })
    }
}

impl Cluster for SingleNode {
    fn documents(&self) -> Arc<dyn Documents> {
        match self.folder() {
            Some(folder) => Arc::new(folder.clone()),
            None => Arc::new(InMemory::default()),
        }
    }

    fn logs(&self) -> Arc<dyn Logs> {
        match self.folder() {
            Some(folder) => Arc::new(folder.clone()),
            None => Arc::new(LogsInMemory::default()),
        }
    }

    fn notes<T: Note>(&self) -> anyhow::Result<Arc<dyn Notes<T>>> {
        let load = |folder| LocalNotes::load(folder, self.durability);
        Ok(Arc::new(self.folder().map_or_else(|| Ok(LocalNotes::in_memory()), load)?))
    }

    fn passing_notes<T: Note>(&self) -> Arc<dyn Notes<T>> {
        Arc::new(LocalNotes::in_memory())
    }

    fn path_locks(&self, _realm: &'static str) -> PathLocks {
        PathLocks::default()
    }

    fn folder(&self) -> Option<&StateFolder> {
        self.folder.as_ref().map(|(folder, _)| folder)
    }
}
