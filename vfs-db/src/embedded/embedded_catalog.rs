//! The [`Catalog`] contract over the embedded engine and its two threads.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;

use vfs_core::{Durability, Result, VfsPath};

use super::committer::Committer;
use super::engine::Engine;
use super::wal::checkpoint::Checkpoint;
use crate::catalog::{Catalog, CatalogTable, Generations, Job, Keys, View};

/// How many rows the aliases filter reads from one view.
const SURVEYED_ROWS: usize = 4096;

/// The sending end of the committer's queue.
type Submissions = Sender<Box<dyn Job>>;

/// The catalog of an embedded store. Dropping it makes a last checkpoint and joins its threads.
pub(super) struct EmbeddedCatalog {
    engine: Arc<Engine>,
    /// The committer's queue, its thread and the checkpoint thread.
    running: Option<(Submissions, [JoinHandle<()>; 2])>,
}

impl EmbeddedCatalog {
    pub fn start(engine: Arc<Engine>, durability: Durability) -> Result<Self> {
        let ((jobs, queue), (checkpoints, begun)) = (channel(), channel::<Checkpoint>());
        let committer = Committer::new(engine.clone(), durability, checkpoints)?;
        let log = engine.log.clone();
        let run_checkpoints = move || {
            for error in begun.iter().filter_map(|checkpoint| checkpoint.run(&log).err()) {
                tracing::error!(%error, "a checkpoint failed");
            }
        };
        let checkpoint =
            std::thread::Builder::new().name("checkpoint".into()).spawn(run_checkpoints)?;
        let thread = std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || committer.run(&queue))?;
        Ok(Self { engine, running: Some((jobs, [thread, checkpoint])) })
    }
}

impl Drop for EmbeddedCatalog {
    fn drop(&mut self) {
        if let Some((jobs, threads)) = self.running.take() {
            drop(jobs);
            let _ = threads.map(JoinHandle::join);
        }
    }
}

impl Catalog for EmbeddedCatalog {
    fn view(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(self.engine.view()?))
    }

    fn submit(&self, job: Box<dyn Job>) {
        // A job that cannot be sent is dropped, which its sender notices.
        let _ = self.running.as_ref().map(|(jobs, _)| jobs.send(job));
    }

    fn generations(&self) -> Option<&Generations> {
        Some(&self.engine.generations)
    }

    fn has_one_writer(&self) -> bool {
        true
    }

    fn carries_chunks(&self) -> bool {
        true
    }

    fn is_plain(&self, path: &VfsPath) -> bool {
        self.engine.aliases.is_plain(path)
    }

    /// Each page comes from a new view, so that none is held for long. The rows that are written
    /// meanwhile are noted by their commits.
    fn learn_aliases(&self, go_on: &dyn Fn() -> Result<()>) -> Result<()> {
        let (aliases, mut keys) = (&self.engine.aliases, Keys::all());
        while !aliases.is_complete() {
            go_on()?;
            let mut last = None;
            self.engine.view()?.scan_raw(
                CatalogTable::Entries,
                &keys,
                SURVEYED_ROWS,
                &mut |key, value| {
                    aliases.note(key, value);
                    last = Some(key.to_vec());
                    Ok(())
                },
            )?;
            last.map_or_else(|| aliases.complete(), |last| keys.pass(&last));
        }
        Ok(())
    }

    fn verify(&self) -> Result<Option<String>> {
        let flaw =
            "catalog.engine has damaged pages; stop any server, and run `ourdav check --repair`";
        Ok((!self.engine.usable(false)?.has_sound_pages()?).then(|| flaw.into()))
    }

    fn erase_traces(&self) -> Result<()> {
        self.engine.rewrite()
    }

    fn size(&self) -> Result<u64> {
        self.engine.size()
    }

    fn check_health(&self) -> Result<()> {
        self.engine.check_health()
    }
}
