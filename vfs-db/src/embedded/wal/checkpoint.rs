//! Background checkpoints: a frozen memtable is written into the catalog's file while later commits
//! go on.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use vfs_core::Result;

use super::instance::Instance;
use super::journal::{Journal, Start};
use super::memtable::{self, Memtable};
use super::read_txn::ReadTxn;
use super::start::set_start;
use crate::embedded::catalog::tables::{contain, failure};
use crate::embedded::chunk_log::ChunkLog;

/// A smaller memtable is written so quickly that the commit thread does that itself.
const LEAST_BACKGROUND_BYTES: usize = 32 << 10;

/// The work of writing one frozen memtable into the catalog's file.
pub(crate) struct Checkpoint {
    instance: Arc<Instance>,
    rows: Memtable,
    /// Where a replay must begin once this checkpoint is durable.
    start: Option<Start>,
    /// Dropping this wakes whoever waits for the checkpoint.
    _under_way: Sender<()>,
}

impl Checkpoint {
    /// Syncs the chunk log, then commits the rows. After a failure they stay in memory and in the
    /// journal.
    pub fn run(self, log: &ChunkLog) -> Result<()> {
        let instance = &self.instance;
        contain(|| {
            let transaction = instance.begin_over(&[&self.rows])?;
            if self.start.is_some() {
                set_start(&transaction, self.start)?;
            }
            let stored = instance.save(|| {
                log.sync()?;
                transaction.commit().map_err(failure)
            })?;
            instance.show(|latest| stored.with_active(latest.active.clone()));
            Ok(())
        })
    }
}

impl Instance {
    /// Freezes the memtable for a checkpoint, if it or the journal is half full, or if a checkpoint
    /// is due and large enough. `None` also while a memtable is still frozen.
    pub fn begin_checkpoint(self: &Arc<Self>, is_due: bool) -> Option<Checkpoint> {
        let (mut journal, latest) = (self.journal.lock(), self.view());
        let least_bytes = if is_due { LEAST_BACKGROUND_BYTES } else { memtable::MOST_BYTES / 2 };
        let are_enough = latest.active.bytes() >= least_bytes
            || journal.as_ref().is_some_and(Journal::is_half_full);
        if !are_enough || latest.is_checkpointing() {
            return None;
        }
        let start = match &mut *journal {
            Some(journal) => Some(journal.begin_checkpoint()?),
            None => None,
        };
        let (_under_way, ended) = channel();
        *self.checkpoint.lock() = Some(ended);
        self.show(ReadTxn::with_active_frozen);
        Some(Checkpoint { instance: self.clone(), rows: latest.active.clone(), start, _under_way })
    }
}
