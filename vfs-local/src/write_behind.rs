//! Writes a large upload out while it arrives, and drops it from the page cache.

use std::sync::Arc;

use tokio::task::JoinHandle;
use vfs_core::io::CACHED_UPLOAD_BYTES;
use vfs_core::io::EAGER_STEP_BYTES;
use vfs_core::{Position, Result};

use crate::root::Root;
use crate::runtime::finished;
use crate::staged::Staged;
use crate::sys;

pub(crate) struct WriteBehind {
    syncs: bool,
    /// The bytes of a partial write are read again by its commit.
    keeps_pages: bool,
    /// The step under way.
    task: Option<JoinHandle<Result<()>>>,
    /// The file's length when the last step began.
    stepped_at: u64,
}

impl WriteBehind {
    pub fn new(syncs: bool, position: Position) -> Self {
        let keeps_pages = position != Position::Whole;
        Self { syncs, keeps_pages, task: None, stepped_at: CACHED_UPLOAD_BYTES - EAGER_STEP_BYTES }
    }

    /// Called whenever the file has grown. One that is to be synced waits once it is a whole step
    /// ahead of the step under way.
    pub async fn follow(&mut self, root: &Arc<Root>, staged: &Staged) -> Result<()> {
        if staged.length < CACHED_UPLOAD_BYTES {
            return Ok(());
        }
        let lead = staged.length.saturating_sub(self.stepped_at);
        let must_wait = self.syncs && lead >= root.pacer.step_bytes();
        let is_busy = self.task.as_ref().is_some_and(|task| !task.is_finished());
        if !must_wait && (is_busy || lead < EAGER_STEP_BYTES) {
            return Ok(());
        }
        self.settle().await?;
        let Ok(file) = staged.file.try_clone() else { return Ok(()) };
        let Self { syncs, keeps_pages, .. } = *self;
        let root = root.clone();
        let step = move || {
            if syncs {
                root.pacer.step(|| file.sync_data())?;
            }
            if !keeps_pages {
                sys::write_behind(&file);
            }
            Ok(())
        };
        self.task = Some(tokio::task::spawn_blocking(step));
        self.stepped_at = staged.length;
        Ok(())
    }

    /// Must come before the commit: the kernel reports a failed write to one sync only.
    pub async fn settle(&mut self) -> Result<()> {
        match self.task.take().filter(|_| self.syncs) {
            Some(task) => finished(task).await,
            None => Ok(()),
        }
    }
}
