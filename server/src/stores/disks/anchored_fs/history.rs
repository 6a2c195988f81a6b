//! History is unavailable while its disk is, so that an absent one does not pass for an empty trash.

use std::time::SystemTime;

use vfs_core::history::{
    Activity, Erased, History, HistorySize, Pages, Purged, Restore, RestoreReport, Summary,
    TrashItem, Version,
};
use vfs_core::{Existing, Extent, Links, Outcome, Result, VfsPath, async_trait};

use super::{AnchoredFs, anchored};

impl AnchoredFs {
    /// Runs `work` on the history of `path`, or with `Extent::Tree` of all beneath it too.
    async fn on_history<T>(
        &self,
        path: &VfsPath,
        extent: Extent,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.check_disks(path, Links::Follow, extent).await?;
        anchored(&self.anchor, work).await
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl History for AnchoredFs {
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        self.read(self.inner.history().summary(path)).await
    }

    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        self.on_history(folder, Extent::Alone, self.inner.history().size(folder)).await
    }

    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        self.read(self.inner.history().would_keep(path)).await
    }

    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        self.on_history(path, Extent::Alone, self.inner.history().versions(path)).await
    }

    async fn versions_of_departed(&self, outer: &VfsPath) -> Result<Vec<Version>> {
        self.read(self.inner.history().versions_of_departed(outer)).await
    }

    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        self.on_history(folder, Extent::Alone, self.inner.history().trash(folder)).await
    }

    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        self.read(self.inner.history().trash_item(item)).await
    }

    async fn restore_item(
        &self,
        item: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        self.check_disks(to, Links::Keep, Extent::Tree).await?;
        anchored(&self.anchor, self.inner.history().restore_item(item, to, existing)).await
    }

    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        anchored(&self.anchor, self.inner.history().erase(items)).await
    }

    async fn activity(
        &self,
        folder: &VfsPath,
        before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        self.on_history(folder, Extent::Alone, self.inner.history().activity(folder, before)).await
    }

    async fn restore(&self, path: &VfsPath, restore: Restore) -> Result<RestoreReport> {
        self.on_history(path, Extent::Tree, self.inner.history().restore(path, restore)).await
    }

    async fn purge_marks(&self) -> Result<Vec<u64>> {
        self.read(self.inner.history().purge_marks()).await
    }

    async fn purge(&self, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
        self.on_history(path, Extent::Tree, self.inner.history().purge(path, is_dry_run)).await
    }
}
