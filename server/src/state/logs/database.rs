//! Logs in PostgreSQL, where every node appends to the same ones.

use std::time::Duration;

use vfs_core::async_trait;
use vfs_db::ClusterState;

use super::{Line, Log, Logs};

#[async_trait]
impl Logs for ClusterState {
    async fn append(&self, log: Log, lines: Vec<Vec<u8>>) -> anyhow::Result<()> {
        Ok(self.append_lines(log.name, lines, log.most_bytes).await?)
    }

    async fn before(&self, log: Log, position: u64) -> anyhow::Result<Vec<Line>> {
        Ok(self.lines_before(log.name, position).await?)
    }

    async fn expire(&self, log: Log, age: Duration) -> anyhow::Result<()> {
        Ok(self.expire_lines(log.name, age).await?)
    }
}
