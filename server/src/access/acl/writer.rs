//! Checks an upload's rights again while it runs and before it commits.

use std::time::SystemTime;

use vfs_core::{
    Bytes, ErrorKind, Links, Precondition, Result, VfsPath, Writer, Written, async_trait,
};

use super::AclFs;
use crate::config::Right;

/// A writer that commits only if its path still leads where it did. Otherwise the request's locks and
/// preconditions would be checked on another file than the one that is written.
pub(super) struct AclWriter {
    pub fs: AclFs,
    pub typed: VfsPath,
    pub resolved: VfsPath,
    pub inner: Box<dyn Writer>,
}

impl AclWriter {
    async fn check_path(&mut self) -> Result<()> {
        let now = self.fs.admit(&self.typed, Links::Follow, Right::Write).await?.path;
        match now.folded() == self.resolved.folded() {
            true => Ok(()),
            false => Err(self.typed.error(ErrorKind::Conflict, "a link on the way has changed")),
        }
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Writer for AclWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        if let Some(shared) = &self.fs.shared {
            shared.check_transfer(&self.resolved, Right::Write).await?;
        }
        self.inner.write(data).await
    }

    async fn commit(
        mut self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        self.check_path().await?;
        self.inner.commit(precondition, modified).await
    }

    async fn suspend(mut self: Box<Self>) -> Result<()> {
        self.check_path().await?;
        self.inner.suspend().await
    }
}
