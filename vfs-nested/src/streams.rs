//! Readers and writers whose errors name the outer path.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::{Bytes, Entry, Precondition, Reader, Result, Writer, Written, async_trait};

use crate::mount::Mount;

/// A reader of a mounted filesystem.
pub(crate) struct MountedReader {
    mount: Arc<Mount>,
    inner: Box<dyn Reader>,
    /// The entry, where it differs from the inner one.
    outer_entry: Option<Entry>,
}

impl MountedReader {
    pub fn wrap(mount: &Arc<Mount>, inner: Box<dyn Reader>) -> Result<Box<dyn Reader>> {
        if mount.prefix.is_root() {
            return Ok(inner);
        }
        let mut outer_entry = inner.entry().origin.is_some().then(|| inner.entry().clone());
        outer_entry.iter_mut().try_for_each(|entry| mount.make_origin_outer(entry))?;
        Ok(Box::new(Self { mount: mount.clone(), inner, outer_entry }))
    }
}

#[deny(clippy::missing_trait_methods)]
#[async_trait]
impl Reader for MountedReader {
    fn entry(&self) -> &Entry {
        self.outer_entry.as_ref().unwrap_or_else(|| self.inner.entry())
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        self.inner.read(offset, most).await.map_err(|e| self.mount.outer_error(e))
    }
}

/// A writer of a mounted filesystem.
pub(crate) struct MountedWriter(pub Arc<Mount>, pub Box<dyn Writer>);

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Writer for MountedWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.1.write(data).await.map_err(|e| self.0.outer_error(e))
    }

    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        self.1.commit(precondition, modified).await.map_err(|e| self.0.outer_error(e))
    }

    async fn suspend(self: Box<Self>) -> Result<()> {
        self.1.suspend().await.map_err(|e| self.0.outer_error(e))
    }
}
