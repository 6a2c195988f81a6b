//! When each store was last backed up. The record lies in the store, since that is all that
//! `ourdav backup` is told.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::MountedStore;
use crate::config::StoreSpec;
use crate::http::dates;
use crate::state::{self, Documents, StateFolder};

pub(crate) const DOCUMENT: &str = "backups";

/// One run of a backup.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Run {
    /// When it began. What was there then is in the backup.
    #[serde(with = "dates::rfc3339")]
    pub time: Timestamp,
    pub destination: String,
    /// Why it failed, or what it had to leave out.
    pub problem: Option<String>,
}

/// The state document of a store's backups.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Backups {
    /// The last run that had no problem.
    pub last_good: Option<Run>,
    /// The last run, if it had one.
    pub last_failed: Option<Run>,
}

/// Notes a run in the documents of its store. A damaged record is begun anew.
pub(crate) async fn record(documents: &dyn Documents, run: Run) -> anyhow::Result<()> {
    let mut change = |bytes: Option<Vec<u8>>| {
        let earlier = bytes.and_then(|bytes| state::decode::<Backups>(&bytes).ok());
        Ok(state::encode(&match run.problem {
            None => Backups { last_good: Some(run.clone()), last_failed: None },
            Some(_) => Backups { last_failed: Some(run.clone()), ..earlier.unwrap_or_default() },
        }))
    };
    documents.update(DOCUMENT, &mut change).await
}

/// None for storage that `ourdav backup` does not take.
pub(super) async fn of(mount: &MountedStore) -> anyhow::Result<Option<Backups>> {
    let database = mount.store.db.as_ref().and_then(|db| db.cluster_state());
    let documents: Arc<dyn Documents> = match (&mount.spec, database) {
        (_, Some(database)) => Arc::new(database),
        (Some(StoreSpec::Embedded(folder)), _) => Arc::new(StateFolder::at(&folder.join("state"))?),
        _ => return Ok(None),
    };
    let bytes = documents.read(DOCUMENT).await?;
    bytes.map_or_else(|| Ok(Backups::default()), |bytes| state::decode(&bytes)).map(Some)
}
