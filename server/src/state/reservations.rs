//! The room that changes under way have reserved under a quota, where every node sees it.

use std::time::Duration;

use vfs_core::{Result, VfsPath};
use vfs_db::{ClusterState, StoredNote};

const KIND: &str = "quota reservations";
/// How long the room of a node that has died stays reserved.
const LIFE: Duration = Duration::from_secs(60);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(15);

/// One node's reservation of bytes under a quota. Each is a row of its own, so no writer waits for
/// another. It must be withdrawn; otherwise it lasts until it expires.
pub(crate) struct SharedReservation {
    cluster: ClusterState,
    name: String,
    /// Tells apart the quotas that one folder can have.
    scope: u8,
    folder: VfsPath,
    bytes: u64,
}

impl SharedReservation {
    /// A reservation that no other node sees yet.
    pub fn new(cluster: &ClusterState, scope: u8, folder: &VfsPath, bytes: u64) -> Self {
        let (name, folder) = (uuid::Uuid::new_v4().to_string(), folder.folded());
        Self { cluster: cluster.clone(), name, scope, folder, bytes }
    }

    /// What the content of every reservation under the same quota ends with, after its bytes.
    fn quota(&self) -> Vec<u8> {
        [&[self.scope], self.folder.as_str().as_bytes()].concat()
    }

    pub async fn publish(&self) -> Result<()> {
        let note = StoredNote {
            name: self.name.clone(),
            path: self.folder.clone(),
            holder: String::new(),
            content: [&self.bytes.to_le_bytes()[..], &self.quota()].concat(),
            life: LIFE,
        };
        self.cluster.put_note(KIND, note).await
    }

    /// The bytes of all published reservations under the same quota, this one included.
    pub async fn total(&self) -> Result<u64> {
        let (notes, quota) =
            (self.cluster.notes_around(KIND, &self.folder, false).await?, self.quota());
        Ok(notes
            .iter()
            .filter_map(|(content, _)| content.split_first_chunk())
            .filter(|(_, rest)| *rest == quota)
            .fold(0, |total, (bytes, _)| total.saturating_add(u64::from_le_bytes(*bytes))))
    }

    /// Keeps the reservation from expiring while `work` runs.
    pub async fn keep_during<T>(&self, work: impl Future<Output = T>) -> T {
        let renew = async {
            loop {
                tokio::time::sleep(RENEWAL_INTERVAL).await;
                // A database that is away fails the work too.
                let _ = self.publish().await;
            }
        };
        tokio::select! {
            done = work => done,
            never = renew => never,
        }
    }

    /// If the database is away, the reservation is left to expire.
    pub async fn withdraw(&self) {
        let _ = self.cluster.remove_notes(KIND, vec![self.name.clone()]).await;
    }
}
