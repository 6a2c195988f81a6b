//! What the nodes have added under a quota in a plain folder, which only a walk would show them.

use std::collections::HashMap;
use std::time::Duration;

use uuid::Uuid;
use vfs_core::{Result, VfsPath};
use vfs_db::{ClusterState, StoredNote};

const KIND: &str = "quota growth";
/// Far longer than a node trusts a walk.
const LIFE: Duration = Duration::from_secs(24 * 3600);

/// The running sums of the bytes that each node has added under one quota. Each sum is a row of its
/// own, so no node waits for another.
pub(crate) struct SharedGrowth {
    cluster: ClusterState,
    folder: VfsPath,
    /// Tells apart the quotas that one folder can have.
    scope: u8,
    node: Uuid,
    /// Held while it is stored, so that a smaller sum never replaces a larger one.
    own: tokio::sync::Mutex<u64>,
    others: parking_lot::Mutex<HashMap<[u8; 16], u64>>,
}

impl SharedGrowth {
    pub fn new(cluster: &ClusterState, scope: u8, folder: &VfsPath) -> Self {
        let (cluster, folder, (own, others)) =
            (cluster.clone(), folder.folded(), Default::default());
        Self { cluster, folder, scope, node: Uuid::new_v4(), own, others }
    }

    /// What the content of every sum under the same quota ends with.
    fn quota(&self) -> Vec<u8> {
        [&[self.scope], self.folder.as_str().as_bytes()].concat()
    }

    /// Tells the other nodes of `bytes` more. After a failure, the next call tells of them too.
    pub async fn announce(&self, bytes: u64) -> Result<()> {
        let mut own = self.own.lock().await;
        *own = own.saturating_add(bytes);
        let note = StoredNote {
            name: self.node.to_string(),
            path: self.folder.clone(),
            holder: String::new(),
            content: [&own.to_le_bytes()[..], self.node.as_bytes(), &self.quota()].concat(),
            life: LIFE,
        };
        self.cluster.put_note(KIND, note).await
    }

    /// Returns once all that the others have announced has been given to `book`, each byte once.
    pub async fn learn(&self, book: impl Fn(u64)) -> Result<()> {
        let (notes, quota) =
            (self.cluster.notes_around(KIND, &self.folder, false).await?, self.quota());
        let mut others = self.others.lock();
        for (content, _) in &notes {
            if let Some((sum, rest)) = content.split_first_chunk()
                && let Some((node, rest)) = rest.split_first_chunk()
                && rest == quota
                && node != self.node.as_bytes()
            {
                let (sum, known) = (u64::from_le_bytes(*sum), others.entry(*node).or_default());
                if sum > *known {
                    book(sum - std::mem::replace(known, sum));
                }
            }
        }
        Ok(())
    }
}
