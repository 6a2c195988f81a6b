//! Logs in memory, for a server without a state folder.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use vfs_core::async_trait;

use super::{Line, Log, Logs};

/// Memory is dearer than disk, so this stands in for each log's own limit.
const MOST_BYTES: u64 = 256 << 10;

/// By log, each line with the time at which it was appended.
#[derive(Default)]
pub(in crate::state) struct LogsInMemory(Mutex<HashMap<&'static str, VecDeque<(Instant, Line)>>>);

#[async_trait]
impl Logs for LogsInMemory {
    async fn append(&self, log: Log, lines: Vec<Vec<u8>>) -> anyhow::Result<()> {
        let mut all = self.0.lock();
        let kept = all.entry(log.name).or_default();
        let mut end = kept.back().map_or(0, |(_, (start, line))| start + line.len() as u64 + 1);
        for line in lines {
            let start = end;
            end += line.len() as u64 + 1;
            kept.push_back((Instant::now(), (start, line)));
        }
        while kept.pop_front_if(|(_, (start, _))| *start + MOST_BYTES < end).is_some() {}
        Ok(())
    }

    async fn before(&self, log: Log, position: u64) -> anyhow::Result<Vec<Line>> {
        let all = self.0.lock();
        let lines = all.get(log.name).into_iter().flatten().rev().map(|(_, line)| line);
        Ok(lines.filter(|(start, _)| *start < position).cloned().collect())
    }

    async fn expire(&self, log: Log, age: Duration) -> anyhow::Result<()> {
        if let Some(kept) = self.0.lock().get_mut(log.name) {
            kept.retain(|(appended, _)| appended.elapsed() <= age);
        }
        Ok(())
    }
}
