//! The History contract over a store.

use std::time::SystemTime;

use vfs_core::backend::check_changeable;
use vfs_core::history::{
    Activity, Erased, History, HistorySize, Pages, Purged, Restore, RestoreReport, Summary,
    TrashItem, Version,
};
use vfs_core::{Detail, Existing, Links, Outcome, Result, Vfs, VfsPath, async_trait};

use crate::catalog::rows::{Horizons, LastPurge, Policy, Single, Totals};
use crate::catalog::{Purpose, View};
use crate::history::activity::ActivityPager;
use crate::history::trash::{self, TrashPager};
use crate::history::{erase, purge, restore, revive, sequence_of, size, versions};
use crate::store::blocking;
use crate::store::chunk_store::Effort;
use crate::tree::{Moment, Tree};
use crate::upkeep::collect::collect;
use crate::{DbFs, clock, listing, stepwise};

fn resolved(view: &dyn View, folder: &VfsPath) -> Result<VfsPath> {
    Ok(Tree::at(view, Moment::Now).locate(folder, Links::Follow)?.path)
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl History for DbFs {
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        self.run(path, |store, _| {
            let (view, mut summary) = (store.catalog.view()?, Summary::default());
            summary.retention = view.single::<Policy>()?.into();
            summary.bytes = view.single::<Totals>()?.history_bytes;
            let horizon = view.single::<Horizons>()?.history;
            summary.since = Some(clock::timeline(&*view)?.time_of(horizon));
            Ok(summary)
        })
        .await
    }

    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        self.run(folder, |store, folder| {
            let folder = resolved(&*store.catalog.view()?, folder)?;
            size::beneath(store, &folder)
        })
        .await
    }

    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        let (rules, bytes) = (self.summary(path).await?.retention, self.usage(path).await?);
        Ok(rules.keeps_history() && rules.bytes.is_none_or(|most| bytes <= most))
    }

    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        self.run(path, |store, path| versions::all(&*store.catalog.view()?, path)).await
    }

    async fn versions_of_departed(&self, outer: &VfsPath) -> Result<Vec<Version>> {
        self.run(outer, |store, outer| versions::of_departed(&*store.catalog.view()?, outer)).await
    }

    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        self.run(folder, |store, path| {
            let view = store.catalog.view()?;
            let folder = resolved(&*view, path)?;
            let mut pager = TrashPager::new(folder.clone(), Detail::Basic);
            listing::pages(store, &*view, path, move |view| {
                let (items, has_more) = pager.items(view)?;
                Ok((trash::records(view, &folder, items)?, has_more))
            })
        })
        .await
    }

    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        self.run(item, |store, path| {
            let view = store.catalog.view()?;
            let (folder, item) = trash::find_by_path(&*view, path)?;
            Ok(trash::records(&*view, &folder, vec![item])?.remove(0))
        })
        .await
    }

    async fn restore_item(
        &self,
        item: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        check_changeable(to)?;
        self.run(item, |store, item| revive::renew_members(store, item)).await?;
        let item = item.clone();
        let (outcome, mut folders) = self
            .change(Purpose::Change, to, move |edit, to| revive::begin(edit, &item, to, existing))
            .await?;
        while !folders.is_empty() {
            folders = self
                .change(Purpose::Change, to, move |edit, to| {
                    revive::resume(edit, to, folders.clone())
                })
                .await?;
        }
        Ok(outcome)
    }

    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        let (store, items) = (self.store.clone(), items.to_vec());
        blocking(move || erase::erase(&store, &items)).await
    }

    async fn activity(
        &self,
        folder: &VfsPath,
        before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        self.run(folder, move |store, path| {
            let view = store.catalog.view()?;
            let mut pager = ActivityPager::new(&*view, &resolved(&*view, path)?, before)?;
            listing::pages(store, &*view, path, move |view| pager.page(view))
        })
        .await
    }

    async fn restore(&self, path: &VfsPath, restore: Restore) -> Result<RestoreReport> {
        if !restore.is_dry_run {
            let restored = stepwise::restore(self.editor(), path, restore).await;
            return restored.map_err(|error| error.or_at(path));
        }
        self.run(path, move |store, path| {
            let view = store.catalog.view()?;
            Ok(restore::plan(&*view, path, &restore, sequence_of(&*view, &restore.when)?)?.report)
        })
        .await
    }

    async fn purge_marks(&self) -> Result<Vec<u64>> {
        self.run(&VfsPath::root(), |store, _| {
            let last = store.catalog.view()?.get::<LastPurge>(LastPurge::KEY)?;
            Ok(Vec::from_iter(last.map(|last| last.mark)))
        })
        .await
    }

    async fn purge(&self, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
        self.run(path, move |store, path| {
            let purged = purge::purge(store, path, is_dry_run)?;
            if !is_dry_run {
                store.caches.clear();
                collect(store, Effort::Erase)?;
                store.catalog.erase_traces()?;
            }
            Ok(purged)
        })
        .await
    }
}
