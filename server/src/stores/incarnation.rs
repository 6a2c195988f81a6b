//! Tells a store from one that has taken its place.

use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use vfs_core::{Error, ErrorKind, FileId, Result, VfsPath};

use super::OpenStore;
use crate::state;

/// What differs between a store and a new one, or a copy that was restored in its place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Incarnation {
    pub root: Option<FileId>,
    /// When an embedded store's files were made. A copy has the identities of its original.
    pub made: Option<SystemTime>,
}

/// When the files of an embedded store were made. A store in PostgreSQL that was copied from one keeps
/// that as a state document, and so passes for the same store.
#[derive(Serialize, Deserialize)]
pub(crate) struct Origin {
    made: Option<SystemTime>,
}

impl Origin {
    pub const DOCUMENT: &str = "origin";

    pub async fn of_embedded(folder: &Path) -> Result<Self> {
        // Unlike the other files, the lock is never replaced.
        let lock = folder.join("lock");
        vfs_core::io::blocking(move || Ok(Self { made: lock.metadata()?.created().ok() })).await
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        state::decode(bytes).map_err(|error| {
            Error::from(ErrorKind::Corrupt).because(format!("the store's origin: {error:#}"))
        })
    }
}

impl OpenStore {
    pub async fn incarnation(&self) -> Result<Incarnation> {
        let root = match self.fs.identify(&VfsPath::root(), vfs_core::Assign::IfNeeded).await {
            Err(error) if error.kind() == vfs_core::ErrorKind::Unsupported => None,
            id => Some(id?),
        };
        let origin = match (self.db.as_ref().map(|db| db.cluster_state()), &self.real_folder) {
            (Some(Some(database)), _) => {
                let stored = database.read(Origin::DOCUMENT).await?;
                stored.map(|(_, bytes)| Origin::decode(&bytes)).transpose()?
            }
            (Some(None), Some(folder)) => Some(Origin::of_embedded(folder).await?),
            _ => None,
        };
        Ok(Incarnation { root, made: origin.and_then(|origin| origin.made) })
    }
}
