//! Tells a store from one that has taken its place, and may lack some of its files.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use vfs_core::{Assign, Error, ErrorKind, Result, VfsPath};
use vfs_db::ClusterState;

use super::OpenStore;
use crate::state;

/// Where a store in PostgreSQL was copied from. It keeps that as a state document, and so passes for the
/// embedded store that it has grown out of.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Origin {
    /// When the embedded store's files were made.
    made: Option<SystemTime>,
    /// The lineage of the database at the time of the copy.
    database: Option<String>,
}

/// When an embedded store's files were made. That tells a copy, which has the identities of its original.
async fn time_made(folder: &Path) -> Result<Option<SystemTime>> {
    // Unlike the other files, the lock is never replaced.
    let lock = folder.join("lock");
    vfs_core::io::blocking(move || Ok(lock.metadata()?.created().ok())).await
}

impl Origin {
    pub const DOCUMENT: &str = "origin";

    pub async fn of_copy(embedded: &Path, into: &ClusterState) -> Result<Self> {
        Ok(Self { made: time_made(embedded).await?, database: Some(into.lineage().await?) })
    }

    async fn stored_in(database: &ClusterState) -> Result<Self> {
        let Some((_, bytes)) = database.read(Self::DOCUMENT).await? else {
            return Ok(Self::default());
        };
        state::decode(&bytes).map_err(|error| {
            Error::from(ErrorKind::Corrupt).because(format!("the store's origin: {error:#}"))
        })
    }
}

impl OpenStore {
    /// A text that differs in a new store, in a copy that was restored in its place, and after a repair.
    pub async fn incarnation(&self) -> Result<String> {
        let root = match self.fs.identify(&VfsPath::root(), Assign::IfNeeded).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => String::new(),
            id => id?.to_string(),
        };
        let Some(db) = &self.db else { return Ok(root) };
        let (made, database) = match (db.cluster_state(), &self.real_folder) {
            (Some(database), _) => {
                let (origin, now) =
                    (Origin::stored_in(&database).await?, database.lineage().await?);
                (origin.made, Some(now).filter(|now| origin.database.as_ref() != Some(now)))
            }
            (None, Some(folder)) => (time_made(folder).await?, None),
            (None, None) => (None, None),
        };
        let made = made.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        let (store, database) = (db.lineage().await?, database.unwrap_or_default());
        Ok(format!("{root} {} {store} {database}", made.as_nanos()))
    }
}
