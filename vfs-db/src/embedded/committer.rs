//! Group commit: the jobs that are waiting run as one transaction. They share one sync of the
//! journal, and one of the chunk log if any of them has stored chunks there.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use vfs_core::{Durability, Result};

use super::catalog::tables::contain;
use super::engine::Engine;
use super::wal::checkpoint::Checkpoint;
use super::wal::instance::{CommitMode, PendingRows, Spill};
use super::wal::last_commit::LastCommit;
use super::wal::write_txn::WriteTxn;
use crate::catalog::{Job, Purpose};

/// The most jobs in one commit, which bounds how long the first of them waits.
const BATCH_JOBS: usize = 256;
/// With this many uploads in a batch, another thread syncs the chunk log while their jobs run.
/// Fewer jobs take less time than starting that thread.
const EARLY_SYNC_UPLOADS: usize = 6;
/// Without syncs, commits become durable this long after they are made. The store stays whole
/// whenever it crashes; only those commits are lost.
const UNSYNCED_TIME: Duration = Duration::from_millis(200);
/// With syncs, a checkpoint begins at most this long after a commit.
const JOURNALED_TIME: Duration = Duration::from_secs(1);
/// How soon a checkpoint is tried again, if the previous one is still running when it falls due.
const BUSY_CHECKPOINT_TIME: Duration = Duration::from_millis(10);

/// The jobs of one group commit.
type Batch = Vec<Box<dyn Job>>;

/// The state of the commit thread, which is the catalog's only writer.
pub(super) struct Committer {
    engine: Arc<Engine>,
    durability: Durability,
    /// When the next checkpoint must begin. `None` while the catalog's file has every commit.
    due: Option<Instant>,
    checkpoints: Sender<Checkpoint>,
    last_commit: LastCommit,
}

impl Committer {
    pub fn new(
        engine: Arc<Engine>,
        durability: Durability,
        checkpoints: Sender<Checkpoint>,
    ) -> Result<Self> {
        let last_commit = LastCommit::new(engine.disk.clone(), &engine.view()?);
        Ok(Self { engine, durability, due: None, checkpoints, last_commit })
    }

    pub fn run(mut self, queue: &Receiver<Box<dyn Job>>) {
        loop {
            let first = match self.due {
                Some(due) => queue.recv_timeout(due.saturating_duration_since(Instant::now())),
                None => queue.recv().map_err(Into::into),
            };
            if let Err(RecvTimeoutError::Disconnected) = first {
                return self.close();
            }
            let has_space = self.engine.space.allows_journal();
            let mut batch = Batch::new();
            for job in first.into_iter().chain(queue.try_iter()).take(BATCH_JOBS) {
                match if has_space { Ok(()) } else { self.admit(job.purpose()) } {
                    Ok(()) => batch.push(job),
                    Err(error) => job.finish(Err(error)),
                }
            }
            let is_due = self.due.is_some_and(|due| due <= Instant::now());
            let has_upkeep = batch.iter().any(|job| job.purpose() == Purpose::Upkeep);
            let is_in_background = has_space && !has_upkeep && self.begin_checkpoint(is_due);
            let mode = match self.durability {
                _ if has_upkeep || (is_due && !is_in_background) => CommitMode::Catalog,
                _ if batch.is_empty() => continue,
                Durability::Synced if has_space => CommitMode::Journal,
                Durability::Synced => CommitMode::Catalog,
                _ => CommitMode::Memory,
            };
            self.settle(batch, mode);
        }
    }

    /// Passes a checkpoint to the background thread, if one is worth it. True if that thread now
    /// has one, so that this thread need not checkpoint.
    fn begin_checkpoint(&mut self, is_due: bool) -> bool {
        let instance = self.engine.current();
        let delay = match instance.begin_checkpoint(is_due) {
            Some(checkpoint) => {
                let _ = self.checkpoints.send(checkpoint);
                self.checkpoint_delay()
            }
            None if is_due && instance.has_checkpoint() => BUSY_CHECKPOINT_TIME,
            None => return false,
        };
        self.due = Some(Instant::now() + delay);
        true
    }

    fn close(mut self) {
        if self.engine.disk.check_writable().is_ok()
            && (self.due.is_some() || self.engine.current().has_journal())
        {
            self.settle(Batch::new(), CommitMode::Closing);
        }
        if self.engine.disk.check_writable().is_err() {
            // redb would write as it closes, and mark the file as sound.
            self.engine.current().retire();
        }
    }

    fn admit(&self, purpose: Purpose) -> Result<()> {
        match purpose {
            Purpose::Upload | Purpose::PartOfUpload | Purpose::Change => {
                self.engine.space.check_change()
            }
            Purpose::SmallUpload => self.engine.space.check_content(0),
            Purpose::Removal | Purpose::Upkeep => {
                self.engine.space.prepare_removal();
                Ok(self.engine.disk.check_writable()?)
            }
        }
    }

    /// Commits a batch, and then answers its jobs. Refusals wait for the commit too, because one
    /// may rest on another job's write.
    fn settle(&mut self, mut batch: Batch, mode: CommitMode) {
        let mut outcomes = vec![Ok(()); batch.len()];
        // Large uploads pause for commits that a client waits for, but not for their own.
        let is_awaited = !matches!(&batch[..], [job] if job.purpose() == Purpose::PartOfUpload);
        let mut commit = || contain(|| self.commit(&mut batch, &mut outcomes, mode));
        let committed = if is_awaited { self.engine.log.pacer.urgently(commit) } else { commit() };
        // A mere checkpoint changes no row, and so invalidates no cached entry.
        if !batch.is_empty() {
            self.engine.generations.end_commit();
        }
        if let Err(error) = &committed {
            // Commits that were only in the memtable may be lost with the failed one.
            self.engine.generations.forget_all();
            tracing::error!(%error, "a commit failed");
        }
        let delay = self.checkpoint_delay();
        self.due = match committed {
            // If no change comes, an empty commit releases the space that was set aside.
            Ok(true) => self.engine.space.is_set_aside().then(|| Instant::now() + delay),
            Ok(false) => self.due.or_else(|| Some(Instant::now() + delay)),
            // Reopening the catalog replays the journal, and a damaged catalog cannot be
            // checkpointed.
            Err(_) if !self.engine.is_writable() => None,
            Err(_) => self.due.map(|_| Instant::now() + delay),
        };
        for (job, outcome) in batch.into_iter().zip(outcomes) {
            job.finish(committed.clone().and(outcome));
        }
        if committed.is_ok() {
            self.engine.log.catch_up_if_due();
        }
    }

    fn checkpoint_delay(&self) -> Duration {
        if self.durability == Durability::Synced { JOURNALED_TIME } else { UNSYNCED_TIME }
    }

    /// Tells whether the catalog's file now holds every commit.
    fn commit(
        &self,
        batch: &mut Batch,
        outcomes: &mut [Result<()>],
        mode: CommitMode,
    ) -> Result<bool> {
        let _alone = self.engine.writing.lock();
        let is_upload = |purpose: &_| matches!(purpose, Purpose::Upload | Purpose::PartOfUpload);
        let uploads = batch.iter().map(|job| job.purpose()).filter(is_upload).count();
        let needs_log = mode != CommitMode::Memory && uploads > 0;
        let sync_log = || if needs_log { self.engine.log.sync() } else { Ok(()) };
        if !needs_log || uploads < EARLY_SYNC_UPLOADS {
            return self.run_jobs(batch, outcomes, mode, sync_log);
        }
        std::thread::scope(|scope| {
            let syncing = std::thread::Builder::new().spawn_scoped(scope, sync_log);
            let wait =
                || syncing.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(sync_log);
            self.run_jobs(batch, outcomes, mode, wait)
        })
    }

    fn run_jobs(
        &self,
        batch: &mut Batch,
        outcomes: &mut [Result<()>],
        mode: CommitMode,
        sync_log: impl FnOnce() -> std::io::Result<()>,
    ) -> Result<bool> {
        'attempt: loop {
            let instance = self.engine.usable(true)?;
            instance.check_sound()?;
            let spill = Spill::new();
            let write_txn =
                WriteTxn::new(&instance, &spill, Some((self.engine.commit_context(), mode)));
            for (job, outcome) in
                batch.iter_mut().zip(&mut *outcomes).filter(|(_, outcome)| outcome.is_ok())
            {
                let writes = write_txn.writes.get();
                *outcome = job.run(&write_txn);
                if outcome.is_err() && write_txn.writes.get() != writes {
                    // The job failed after some writes. The others run again in a new transaction,
                    // without it.
                    continue 'attempt;
                }
            }
            let catches_up =
                mode == CommitMode::Closing || (mode == CommitMode::Catalog && self.due.is_some());
            if write_txn.writes.get() == 0 && !catches_up {
                return Ok(self.due.is_none());
            }
            let sequence = write_txn.last_sequence()?;
            let (active, changes) = write_txn.finish()?;
            match mode {
                CommitMode::Journal => self.engine.space.promise(changes.later_bytes()),
                _ if batch.is_empty() => self.engine.space.redeem(),
                _ => self.engine.space.renew(),
            }
            sync_log()?;
            self.engine.upgrade()?;
            let rows = PendingRows { active, spill };
            let has_all =
                instance.commit(&self.engine.disk, &self.engine.log, rows, &changes, mode)?;
            if has_all || mode == CommitMode::Journal {
                // The commit is durable even if the note cannot be written.
                let _ = self.last_commit.note(sequence);
            }
            return Ok(has_all);
        }
    }
}
