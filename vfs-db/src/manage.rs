//! What an operator does to an open store. All of it is safe beside reads and writes.

use std::path::Path;
use std::sync::Arc;

use vfs_core::history::{History, Restore};
use vfs_core::{Durability, Result, VfsPath};

use crate::catalog::Purpose;
use crate::catalog::rows::{Horizons, Identity, LastRepair, Policy, Single};
use crate::embedded::{self, Opening};
use crate::history::{snapshots, thinning};
use crate::ourdb::Disk;
use crate::store::chunk_store::Effort;
use crate::store::{Store, blocking};
use crate::upkeep::{backup, check, collect, dump, repair, stats};
use crate::{
    BackupReport, CheckReport, DbFs, HistoryUse, RestoreReport, Retention, SnapshotInfo, Stats,
    When,
};

impl DbFs {
    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Store>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        blocking(move || work(&store)).await
    }

    /// What the store holds.
    pub async fn stats(&self) -> Result<Stats> {
        self.with_store(|store| stats::stats(store)).await
    }

    /// Fails if the store cannot take writes now, for a reason other than being full.
    pub async fn check_health(&self) -> Result<()> {
        self.with_store(|store| {
            store.catalog.check_health().and_then(|()| store.chunks.check_health())
        })
        .await
    }

    /// Verifies every checksum, hash and reference. `progress` is told of the bytes read, which
    /// come to about twice [`Stats::stored_bytes`].
    pub async fn check(
        &self,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<CheckReport> {
        self.with_store(move |store| Ok(store.as_collector(|| check::check(store, &progress))?.0))
            .await
    }

    /// Checks, rebuilds what can be rebuilt, and checks again. It discards nothing readable:
    /// what has lost its name appears in `/lost+found`.
    pub async fn repair(
        &self,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<CheckReport> {
        self.with_store(move |store| repair::repair(store, false, || Ok(()), &progress)).await
    }

    /// Expires history and gives its space back now, more thoroughly than the background does.
    pub async fn collect(&self) -> Result<()> {
        self.with_store(|store| collect::collect(store, Effort::Thorough)).await
    }

    /// Stores the rules by which history expires. A new store has the default ones.
    pub async fn set_retention(&self, retention: Retention) -> Result<()> {
        let policy = Policy::from(retention);
        let set = move |edit: &mut crate::tree::Edit| {
            if edit.transaction.claim_single::<Policy>().ok() != Some(policy) {
                // A lower limit on versions must look at every name again.
                edit.transaction
                    .put_single(&Horizons { counted: 0, ..edit.transaction.claim_single()? })?;
                edit.transaction.put_single(&policy)?;
            }
            Ok(())
        };
        self.store.edit(Purpose::Upkeep, set).await?;
        self.with_store(|store| store.read_policy()).await
    }

    /// Stores which folder holds the users' homes, if one does. Under a limit in bytes, the history
    /// in a home gives way only to that home's. Elsewhere, it gives way only to that of the user who
    /// replaced or deleted the file. No allowance counts or takes the history from before the first call.
    pub async fn set_homes(&self, homes: Option<VfsPath>) -> Result<()> {
        let homes = homes.map(|homes| homes.folded());
        self.with_store(|store| thinning::owners::set_homes(store, homes)).await
    }

    /// Drops history beneath the resolved path `folder` until it takes at most `allowance` bytes,
    /// beginning with what lived briefest. It spares what was live a day ago, what snapshots hold, and
    /// everything if history is kept forever. This reads through the store's recent changes.
    pub async fn thin_history(&self, folder: &VfsPath, allowance: u64) -> Result<HistoryUse> {
        self.run(folder, move |store, folder| thinning::fit_allowance(store, folder, allowance))
            .await
    }

    /// Takes a snapshot, in constant time. Without a name, it is named after the time.
    pub async fn create_snapshot(&self, name: Option<&str>) -> Result<SnapshotInfo> {
        let name = name.map(String::from);
        self.store
            .edit(Purpose::Upkeep, move |edit| snapshots::create(edit, name.as_deref(), false))
            .await
            .map(Into::into)
    }

    /// The snapshots, oldest first.
    pub async fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        self.with_store(|store| {
            Ok(snapshots::all(&*store.catalog.view()?)?.into_iter().map(Into::into).collect())
        })
        .await
    }

    /// Deletes a snapshot. What only it held then expires as usual.
    pub async fn delete_snapshot(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.store.edit(Purpose::Upkeep, move |edit| snapshots::delete(edit, &name)).await
    }

    /// Returns `path` to an earlier state. That is itself part of history, and one transaction unless
    /// more than 5,000 paths differ.
    pub async fn restore(&self, path: &VfsPath, when: When) -> Result<RestoreReport> {
        History::restore(self, path, Restore::to(when)).await
    }

    /// What [`restore`](Self::restore) would do.
    pub async fn plan_restore(&self, path: &VfsPath, when: When) -> Result<RestoreReport> {
        History::restore(self, path, Restore::to(when).dry_run()).await
    }

    /// Erases the history of `path` and of all beneath it, from snapshots too, and rewrites the
    /// store without its bytes. Content that is live, has history under another path, or is being
    /// downloaded stays. Returns how many earlier states were erased.
    pub async fn purge(&self, path: &VfsPath) -> Result<u64> {
        Ok(History::purge(self, path, false).await?.entries)
    }

    /// Makes `folder` a consistent copy of this store, with its history, copying only the content
    /// that an earlier backup there lacks or holds damaged. If interrupted, that earlier backup stays whole.
    /// `progress` is told of bytes, which come to [`Stats::stored_bytes`].
    pub async fn backup(
        &self,
        folder: impl AsRef<Path>,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<BackupReport> {
        let folder = folder.as_ref().to_owned();
        self.with_store(move |store| {
            let target = embedded::open_folder(&folder, Durability::Synced, Opening::OrCreate);
            backup::backup(store, &target.map_err(backup::in_target)?, &progress)
        })
        .await
    }

    /// Gives `sink` the store as it is now, with its history. Blocks.
    #[doc(hidden)]
    pub fn dump(&self, sink: &mut dyn dump::DumpSink) -> Result<dump::Dumped> {
        dump::dump(&self.store, sink)
    }

    /// Notes that a dump is safely stored, so that erasing can warn of it. Blocks.
    #[doc(hidden)]
    pub fn note_dump(&self, dumped: &dump::Dumped) {
        backup::note(&self.store, dumped.taken);
    }

    /// Two texts, of which a store shares at least one with its past and with its restored copies,
    /// and none with any other store. Blocks.
    #[doc(hidden)]
    pub fn marks(&self) -> Result<[String; 2]> {
        dump::marks(&*self.store.catalog.view()?)
    }

    /// A text that differs in a backup of the store, and after each repair that has found damage.
    #[doc(hidden)]
    pub async fn lineage(&self) -> Result<String> {
        self.with_store(|store| {
            let view = store.catalog.view()?;
            let id = u128::from_le_bytes(view.single::<Identity>()?.id);
            let repair = view.get::<LastRepair>(LastRepair::KEY)?.map_or(0, |last| last.mark);
            Ok(format!("{id:x} {repair:x}"))
        })
        .await
    }

    /// Like [`backup`](Self::backup), onto any [`Disk`].
    #[doc(hidden)]
    pub async fn backup_to(
        &self,
        disk: Arc<dyn Disk>,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<BackupReport> {
        self.with_store(move |store| {
            backup::backup(
                store,
                &embedded::open(disk, Durability::Synced, Opening::OrCreate)?,
                &progress,
            )
        })
        .await
    }
}
