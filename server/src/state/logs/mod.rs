//! Logs: lines that are only appended, and of which the oldest are dropped.

mod database;
mod folder;
mod memory;

use std::time::Duration;

use vfs_core::{Durability, async_trait};

pub(super) use self::memory::LogsInMemory;

/// One of the logs, with the rules that it is kept by.
#[derive(Clone, Copy)]
pub(crate) struct Log {
    /// Fit for a folder's name.
    pub name: &'static str,
    /// The oldest lines beyond this size are dropped.
    pub most_bytes: u64,
    /// Even an unsynced line survives a kill.
    pub durability: Durability,
}

/// A line without its line break, and its position. Later lines of a log have higher positions.
pub(crate) type Line = (u64, Vec<u8>);

/// Where logs are kept. Other processes may append at any time.
#[async_trait]
pub(crate) trait Logs: Send + Sync {
    /// No line may hold a line break.
    async fn append(&self, log: Log, lines: Vec<Vec<u8>>) -> anyhow::Result<()>;

    /// The next few lines before `position`, newest first; none only if there is no earlier line.
    async fn before(&self, log: Log, position: u64) -> anyhow::Result<Vec<Line>>;

    /// Drops lines that are older than `age`. Some may stay for another day.
    async fn expire(&self, log: Log, age: Duration) -> anyhow::Result<()>;
}
