//! History under a quota: what comes back must fit.

use std::time::SystemTime;

use futures_util::TryStreamExt;
use vfs_core::history::{
    Activity, Erased, History, HistorySize, Pages, Purged, Restore, RestoreReport, Summary,
    TrashItem, Version,
};
use vfs_core::{Detail, ErrorKind, Existing, Extent, Links, Outcome, Result, VfsPath, async_trait};

use super::{Account, Change, ENTRY_BYTES, QuotaFs, Usage};

impl QuotaFs {
    /// Runs `work` if there is room for what restoring `path` adds. The account is then measured anew.
    async fn with_room_for<T>(
        &self,
        (account, path): (&Account, &VfsPath),
        restore: &Restore,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let plan = self.inner.history().restore(path, restore.clone().dry_run()).await?;
        let metadata = plan.added_entries.saturating_mul(ENTRY_BYTES);
        let change = Change {
            added: Usage { content: plan.added_bytes, metadata },
            removed: Usage::of_content(plan.removed_bytes),
            is_restore: true,
            is_unsized: true,
            ..Change::default()
        };
        let result = account.run_as_expected(change, work).await;
        account.doubt();
        result
    }

    /// Refuses the restore of a folder above the homes if it would overfill one of them.
    async fn check_homes_beneath(&self, top: &VfsPath, restore: &Restore) -> Result<()> {
        let Some(homes) = &self.limited_homes() else { return Ok(()) };
        if !homes.folded().starts_with(&top.folded()) {
            return Ok(());
        }
        let mut pages = match self.inner.list(homes, Detail::Basic).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            pages => pages?,
        };
        while let Some(page) = pages.try_next().await? {
            for entry in page {
                let home = homes.join(&entry.name)?;
                if restore.may_change(&home, Extent::Alone)
                    && let Some(account) = self.account(&home, Links::Keep).await?
                    && let Err(error) =
                        self.with_room_for((&account, &home), restore, async { Ok(()) }).await
                    && error.is_over_quota()
                {
                    return Err(error);
                }
            }
        }
        Ok(())
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl History for QuotaFs {
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        self.inner.history().summary(path).await
    }

    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        self.inner.history().size(folder).await
    }

    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        self.inner.history().would_keep(path).await
    }

    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        self.inner.history().versions(path).await
    }

    async fn versions_of_departed(&self, outer: &VfsPath) -> Result<Vec<Version>> {
        self.inner.history().versions_of_departed(outer).await
    }

    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        self.inner.history().trash(folder).await
    }

    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        self.inner.history().trash_item(item).await
    }

    async fn restore_item(
        &self,
        item: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        let restore = self.inner.history().restore_item(item, to, existing);
        self.bring(item, to, Extent::Tree, restore).await
    }

    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        self.inner.history().erase(items).await
    }

    async fn activity(
        &self,
        folder: &VfsPath,
        before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        self.inner.history().activity(folder, before).await
    }

    async fn restore(&self, path: &VfsPath, restore: Restore) -> Result<RestoreReport> {
        let work = self.inner.history().restore(path, restore.clone());
        if restore.is_dry_run {
            return work.await;
        }
        match self.account(path, Links::Keep).await? {
            Some(account) => self.with_room_for((&account, path), &restore, work).await,
            None => {
                self.check_homes_beneath(path, &restore).await?;
                self.outside(path, work).await
            }
        }
    }

    async fn purge_marks(&self) -> Result<Vec<u64>> {
        self.inner.history().purge_marks().await
    }

    async fn purge(&self, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
        self.inner.history().purge(path, is_dry_run).await
    }
}
