//! Backups as a server sees them: the schedule, the rules that they carry, and how the last ones went.
//!
//! The record of `ourdav backup STORE DIR` lies in the store, since that is all that the command is told.

mod gauges;
mod plan;
mod rules;
mod runner;
mod schedule;

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use vfs_db::DbFs;

pub(crate) use self::gauges::gauges;
pub(crate) use self::plan::Plan;
pub(crate) use self::rules::{RESTORED, Served, StoredRights};
pub(crate) use self::runner::{Occasion, Runner, Scheduled};
use super::MountedStore;
use crate::config::StoreSpec;
use crate::http::dates;
use crate::state::{self, Documents, StateFolder};

const DOCUMENT: &str = "backups";

/// Whether a backup takes the state document of this name as it is. The others are about one store
/// or server, and would not be true of its copy.
pub(crate) fn is_carried(name: &str) -> bool {
    ![DOCUMENT, schedule::DOCUMENT, rules::SERVED, RESTORED].contains(&name)
}

/// One run of a backup.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Run {
    /// When it began. What was there then is in the backup.
    #[serde(with = "dates::rfc3339")]
    pub time: Timestamp,
    pub destination: String,
    /// Why it failed, or what it had to leave out.
    pub problem: Option<String>,
    /// What needs a look, though the backup is whole.
    pub warning: Option<String>,
}

/// The state document of a store's backups.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Backups {
    /// The last run that had no problem.
    pub last_good: Option<Run>,
    /// The last run, if it had one.
    pub last_failed: Option<Run>,
}

impl Backups {
    fn note(&mut self, run: Run) {
        match run.problem {
            None => *self = Self { last_good: Some(run), last_failed: None },
            Some(_) => self.last_failed = Some(run),
        }
    }
}

/// Notes a run in the documents of its store. A damaged record is begun anew.
pub(crate) async fn record(documents: &dyn Documents, run: Run) -> anyhow::Result<()> {
    let mut change = |bytes: Option<Vec<u8>>| {
        let earlier = bytes.and_then(|bytes| state::decode::<Backups>(&bytes).ok());
        let mut runs = earlier.unwrap_or_default();
        runs.note(run.clone());
        Ok(state::encode(&runs))
    };
    documents.update(DOCUMENT, &mut change).await
}

/// The documents that lie in a store, for reading. None for a plain folder, and for PostgreSQL
/// without its open `db`.
pub(crate) fn documents_in(
    store: &StoreSpec,
    db: Option<&DbFs>,
) -> anyhow::Result<Option<Arc<dyn Documents>>> {
    Ok(match (store, db.and_then(DbFs::cluster_state)) {
        (_, Some(database)) => Some(Arc::new(database)),
        (StoreSpec::Embedded(folder), _) => Some(Arc::new(StateFolder::at(&folder.join("state"))?)),
        _ => None,
    })
}

/// None for storage that `ourdav backup` does not take.
pub(super) async fn of(mount: &MountedStore) -> anyhow::Result<Option<Backups>> {
    let Some(store) = &mount.spec else { return Ok(None) };
    let Some(documents) = documents_in(store, mount.store.db.as_ref())? else { return Ok(None) };
    let bytes = documents.read(DOCUMENT).await?;
    bytes.map_or_else(|| Ok(Backups::default()), |bytes| state::decode(&bytes)).map(Some)
}
