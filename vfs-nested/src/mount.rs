//! One mount, and the translation between outer paths and those of the mounted filesystem.

use std::sync::Arc;

use vfs_core::{Entry, Error, ErrorKind, Result, Stage, Subtree, Vfs, VfsPath};

/// Whether a mount can be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// It can.
    ReadWrite,
    /// Every change is [`ErrorKind::Forbidden`].
    ReadOnly,
}

/// A filesystem mounted at a prefix.
#[derive(Clone)]
pub(crate) struct Mount {
    pub prefix: VfsPath,
    /// The folded prefix, which matches every Unicode spelling.
    pub key: VfsPath,
    pub depth: usize,
    pub fs: Arc<dyn Vfs>,
    pub access: Access,
}

impl Mount {
    pub fn new(prefix: &VfsPath, fs: Arc<dyn Vfs>, access: Access) -> Result<Self> {
        if prefix.reserved_at().is_some() {
            return Err(prefix.error(ErrorKind::Forbidden, "'.ourdav' is reserved"));
        }
        Ok(Self { prefix: prefix.clone(), key: prefix.folded(), depth: prefix.depth(), fs, access })
    }

    /// The path inside this mount.
    pub fn inner(&self, path: &VfsPath) -> VfsPath {
        path.skip(self.depth)
    }

    /// The inverse of [`inner`](Self::inner).
    pub fn outer(&self, inner: &VfsPath) -> Result<VfsPath> {
        self.prefix.concat(inner)
    }

    /// An error of the mounted filesystem, with its path as the caller knows it.
    pub fn outer_error(&self, error: Error) -> Error {
        match error.path().map(|inner| self.outer(inner)) {
            Some(Ok(outer)) => error.at(&outer),
            _ => error.at(&self.prefix),
        }
    }

    /// A subtree of the mounted filesystem, with a tag that tells whether it can be changed here.
    pub fn mark(&self, subtree: Subtree) -> Subtree {
        if self.access == Access::ReadOnly { subtree.marked(b"read-only") } else { subtree }
    }

    /// The staged uploads within `path`, which is in this mount or above it.
    pub async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        let mut stages =
            self.fs.stages(&self.inner(path)).await.map_err(|e| self.outer_error(e))?;
        for stage in &mut stages {
            stage.target = self.outer(&stage.target)?;
        }
        Ok(stages)
    }

    /// Gives an entry of a history view its paths as the caller knows them.
    pub fn make_origin_outer(&self, entry: &mut Entry) -> Result<()> {
        entry.origin = entry.origin.as_ref().map(|origin| self.outer(origin)).transpose()?;
        if !std::mem::take(&mut entry.has_left_mount) {
            entry.moved_to = entry.moved_to.as_ref().map(|path| self.outer(path)).transpose()?;
        }
        Ok(())
    }
}
