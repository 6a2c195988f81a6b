//! Tells a store from one that has taken its place.

use std::time::SystemTime;

use vfs_core::{FileId, Result, VfsPath};

use super::OpenStore;

/// What differs between a store and a new one, or a copy that was restored in its place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Incarnation {
    pub root: Option<FileId>,
    /// When an embedded store's files were made. A copy has the identities of its original.
    pub made: Option<SystemTime>,
}

impl OpenStore {
    pub async fn incarnation(&self) -> Result<Incarnation> {
        let root = match self.fs.identify(&VfsPath::root(), vfs_core::Assign::IfNeeded).await {
            Err(error) if error.kind() == vfs_core::ErrorKind::Unsupported => None,
            id => Some(id?),
        };
        // Unlike the other files, the lock is never replaced.
        let lock = self.db.as_ref().and(self.real_folder.as_ref()).map(|it| it.join("lock"));
        let Some(lock) = lock else { return Ok(Incarnation { root, made: None }) };
        let made = vfs_core::io::blocking(move || Ok(lock.metadata()?.created().ok())).await?;
        Ok(Incarnation { root, made })
    }
}
