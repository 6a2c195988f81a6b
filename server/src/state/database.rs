//! Documents in PostgreSQL, where every node sees them.

use vfs_core::async_trait;
use vfs_db::ClusterState;

use super::{Change, Documents};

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
