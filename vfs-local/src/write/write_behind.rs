//! Writes a large upload out while it arrives, and drops it from the page cache. It then neither
//! pushes out what others read, nor leaves much for their syncs to wait for.

use std::sync::Arc;

use tokio::task::JoinHandle;
use vfs_core::io::CACHED_UPLOAD_BYTES;
use vfs_core::io::EAGER_STEP_BYTES;
use vfs_core::io::finished;
use vfs_core::{Position, Result};

use crate::root::Root;
use crate::sys::os;
use crate::write::temp_file::TempFile;

/// The background writing of one upload, in steps that run one at a time.
pub(crate) struct WriteBehind {
    syncs: bool,
    /// True for a partial write, whose commit reads the bytes again.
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

    /// Starts the next step if the file has grown enough. With syncs on, an upload that is a whole step
    /// ahead of the disk waits here.
    pub async fn follow(&mut self, root: &Arc<Root>, temp_file: &TempFile) -> Result<()> {
        if temp_file.length < CACHED_UPLOAD_BYTES {
            return Ok(());
        }
        let lead = temp_file.length.saturating_sub(self.stepped_at);
        let must_wait = self.syncs && lead >= root.pacer.step_bytes();
        let is_busy = self.task.as_ref().is_some_and(|task| !task.is_finished());
        if !must_wait && (is_busy || lead < EAGER_STEP_BYTES) {
            return Ok(());
        }
        self.settle().await?;
        let Ok(file) = temp_file.file.try_clone() else { return Ok(()) };
        let Self { syncs, keeps_pages, .. } = *self;
        let root = root.clone();
        let step = move || {
            if syncs {
                root.pacer.step(|| file.sync_data())?;
            }
            if !keeps_pages {
                os::write_behind(&file);
            }
            Ok(())
        };
        self.task = Some(tokio::task::spawn_blocking(step));
        self.stepped_at = temp_file.length;
        Ok(())
    }

    /// Waits for the step under way. This must come before the commit: the kernel reports a failed write
    /// to one sync only, and that may be the step's.
    pub async fn settle(&mut self) -> Result<()> {
        match self.task.take().filter(|_| self.syncs) {
            Some(task) => finished(task).await,
            None => Ok(()),
        }
    }
}
