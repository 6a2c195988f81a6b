//! Copies a whole embedded store into PostgreSQL, row for row. So history, snapshots, identities,
//! ETags and sync tokens all stay as they are.
//!
//! That takes many transactions, so the target refuses to open from the first until the last. A run
//! that was cut short is made again, and sends only the content that is missing.

mod content;
mod rows;

use std::sync::Arc;

use vfs_core::{Error, ErrorKind, Result};

use super::backup::BackupReport;
use crate::catalog::rows::{Event, Horizons, Identity, Row, Totals, leading_number};
use crate::catalog::{Keys, View};
use crate::history::snapshots;
use crate::postgres::{
    self, ClusterState, ImportLock, ImportRecord, PostgresStore, unfinished_import,
};
use crate::store::{Store, blocking};

/// An import into a store in PostgreSQL: [`copy`](Self::copy), bring the server's state, and then
/// [`finish`](Self::finish). Nothing else may use the source meanwhile.
#[derive(Clone)]
pub struct Import {
    source: Arc<Store>,
    target: Arc<Store>,
    lock: Arc<ImportLock>,
    state: ClusterState,
}

/// The last commit that a user has made, as far as events, snapshots and purges show.
fn last_change(view: &dyn View) -> Result<u64> {
    let event = view.first::<Event>(&Keys::all().reversed())?.map(|(key, _)| leading_number(&key));
    let snapshot = snapshots::all(view)?.last().map(|snapshot| snapshot.taken.sequence);
    Ok(view.single::<Horizons>()?.feed.max(event.max(snapshot).unwrap_or(0)))
}

/// Whether a store is empty, or holds only what imports have brought.
fn is_untouched(view: &dyn View, record: &ImportRecord) -> Result<bool> {
    Ok(match record.last_change {
        _ if record.unfinished.is_some() => true,
        Some(imported) => last_change(view)? <= imported,
        None => {
            view.first::<Event>(&Keys::all())?.is_none()
                && view.single::<Totals>()?.chunks == 0
                && view.page::<Row>(&Keys::all(), 2)?.len() == 1
        }
    })
}

impl Import {
    /// Whether some store could be imported there. Blocks.
    pub(crate) fn is_possible(address: &PostgresStore) -> Result<bool> {
        let (target, _, lock) = postgres::open_to_import(address)?;
        let view = target.catalog.view()?;
        is_untouched(&*view, &lock.record()?)
    }

    /// None if the target holds anything that an import would destroy. Blocks.
    pub(crate) fn open(source: Arc<Store>, address: &PostgresStore) -> Result<Option<Self>> {
        let (target, state, lock) = postgres::open_to_import(address)?;
        let import = Self { source, target: target.into(), lock: lock.into(), state };
        Ok(import.may_replace()?.then_some(import))
    }

    /// Whether the target is empty, or holds only an earlier import of the source or of its backup.
    fn may_replace(&self) -> Result<bool> {
        let source = self.source.catalog.view()?.single::<Identity>()?.id;
        let (record, view) = (self.lock.record()?, self.target.catalog.view()?);
        let held = view.single::<Identity>()?;
        let newest = self.source.catalog.view()?.last_stamp()?.sequence;
        let fits = match (record.unfinished, record.last_change) {
            (Some(id), _) if id != source => return Err(unfinished_import()),
            // An older state of the source must not take the place of a newer one.
            (None, Some(imported)) => {
                (held.id == source || held.source == Some(source)) && imported <= newest
            }
            _ => true,
        };
        Ok(fits && is_untouched(&*view, &record)?)
    }

    /// The documents, notes and logs of the target.
    pub fn cluster_state(&self) -> &ClusterState {
        &self.state
    }

    /// Closes the target to all others, and copies the store. `progress` is told of the bytes of
    /// content, copied or not.
    pub async fn copy(
        &self,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<BackupReport> {
        let import = self.clone();
        blocking(move || import.source.as_collector(|| import.copy_store(&progress))).await
    }

    fn copy_store(&self, progress: vfs_core::Progress) -> Result<BackupReport> {
        let (source, target) = (&*self.source, &*self.target);
        if let Some(flaw) = source.catalog.verify()? {
            return Err(Error::from(ErrorKind::Corrupt).because(flaw));
        }
        let id = |store: &Store| Ok::<_, Error>(store.catalog.view()?.single::<Identity>()?.id);
        self.lock.begin(target, [id(target)?, id(source)?], || match self.may_replace()? {
            true => Ok(()),
            false => Err(Error::from(ErrorKind::Conflict).because("it has just been written to")),
        })?;
        target.as_collector(|| {
            let report = content::copy(source, target, progress)?;
            let view = source.catalog.view()?;
            rows::remove_surplus(&*view, target)?;
            rows::copy(&*view, target)?;
            rows::settle_totals(&*view, target).map(|()| report)
        })
    }

    /// Removes the target's notes and logs, to make way for those of the source's server.
    pub async fn clear_notes_and_logs(&self) -> Result<()> {
        let lock = self.lock.clone();
        blocking(move || lock.clear_notes_and_logs()).await
    }

    /// Lets the target be opened.
    pub async fn finish(self) -> Result<()> {
        blocking(move || {
            let view = self.source.catalog.view()?;
            self.lock.finish(view.last_stamp()?, last_change(&*view)?)
        })
        .await
    }
}
