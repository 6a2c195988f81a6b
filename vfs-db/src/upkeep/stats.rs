use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use vfs_core::Result;
use vfs_core::history::Retention;

use crate::catalog::rows::{Folder, Horizons, Policy, ROOT, Totals};
use crate::clock;
use crate::history::snapshots;
use crate::store::Store;

/// A summary of what a store holds. Reading it takes the same time for any size of store.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// Live files.
    pub files: u64,
    /// Live folders, without the root.
    pub folders: u64,
    /// The sizes of the live files, added up.
    pub logical_bytes: u64,
    /// The sizes of the replaced and deleted files that history holds, added up.
    pub history_bytes: u64,
    /// The part of `history_bytes` that has expired but for snapshots.
    pub snapshot_bytes: u64,
    /// Earlier states of entries.
    pub history_entries: u64,
    /// The earliest time that can be restored.
    pub history_since: SystemTime,
    /// Snapshots.
    pub snapshots: u64,
    /// Distinct chunks.
    pub chunks: u64,
    /// Their bytes: live content and history together, after deduplication.
    pub stored_bytes: u64,
    /// The catalog and the chunk store, with what is not yet compacted.
    pub disk_bytes: u64,
    /// The rules in force.
    pub retention: Retention,
}

pub(crate) fn stats(store: &Store) -> Result<Stats> {
    let disk_bytes = store.catalog.size()? + store.chunks.size()?;
    let view = store.catalog.view()?;
    let (live, totals) = (
        view.get::<Folder>(&ROOT.to_be_bytes())?.map(|root| root.beneath).unwrap_or_default(),
        view.single::<Totals>()?,
    );
    Ok(Stats {
        files: live.files,
        folders: live.folders,
        logical_bytes: live.bytes,
        history_bytes: totals.history_bytes,
        snapshot_bytes: totals.held_bytes,
        history_entries: totals.past_rows,
        history_since: clock::timeline(&*view)?.time_of(view.single::<Horizons>()?.history),
        snapshots: snapshots::all(&*view)?.len() as u64,
        chunks: totals.chunks,
        stored_bytes: totals.chunk_bytes,
        disk_bytes,
        retention: view.single::<Policy>()?.into(),
    })
}
