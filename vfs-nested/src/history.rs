//! The history of the mounts, with outer paths. A folder's includes that of the mounts beneath it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use vfs_core::history::{
    Activity, Erased, History, HistorySize, NoHistory, Pages, Purged, Restore, RestoreReport,
    Summary, TrashItem, Version,
};
use vfs_core::{
    Entry, ErrorKind, Existing, Extent, Links, Outcome, Result, Vfs, VfsExt, VfsPath, async_trait,
};

use crate::NestedFs;
use crate::listing::MOUNT_TIMEOUT;
use crate::merge::newest_first;
use crate::mount::{Access, Mount};
use crate::table::MountTable;

impl NestedFs {
    /// The mount and inner path for a question about `path` alone.
    async fn holder(&self, path: &VfsPath, links: Links) -> Result<(Arc<Mount>, VfsPath)> {
        let (table, resolved) = self.readable(path, links).await?;
        let path = resolved.as_ref().unwrap_or(path);
        match table.mount_of(path) {
            Some(mount) => Ok((mount.clone(), mount.inner(path))),
            None => Err(path.error(ErrorKind::Unsupported, "nothing is mounted there")),
        }
    }

    /// The answers of the mounts that hold a part of `folder`. Those without history are left out,
    /// unless none has any.
    async fn gather<T, F: Future<Output = Result<T>>>(
        &self,
        folder: &VfsPath,
        ask: impl Fn(Arc<Mount>, VfsPath) -> F,
    ) -> Result<Vec<(Arc<Mount>, T)>> {
        let (table, resolved) = self.readable(folder, Links::Follow).await?;
        let folder = resolved.as_ref().unwrap_or(folder);
        let (mut answers, mut refusal) = (Vec::new(), None);
        for mount in table.spanned_by(folder) {
            match ask(mount.clone(), mount.inner(folder)).await {
                Ok(answer) => answers.push((mount, answer)),
                Err(e) if matches!(e.kind(), ErrorKind::Unsupported | ErrorKind::NotFound) => {
                    refusal = Some(mount.outer_error(e))
                }
                Err(error) => return Err(mount.outer_error(error)),
            }
        }
        match refusal {
            _ if !answers.is_empty() => Ok(answers),
            Some(refusal) => Err(refusal),
            None => NoHistory.summary(folder).await.map(|_| answers),
        }
    }

    /// One list of the mounts' lists. `outer` gives a record its outer paths, or drops it.
    fn merge<T: Send + 'static>(
        &self,
        lists: Vec<(Arc<Mount>, Pages<T>)>,
        outer: fn(&MountTable, &Arc<Mount>, T) -> Result<Option<T>>,
        time: fn(&T) -> SystemTime,
    ) -> Pages<T> {
        let translate = |(mount, pages): (Arc<Mount>, Pages<T>)| {
            let table = self.table();
            let pages = pages.map(move |page| {
                let records = page.map_err(|e| mount.outer_error(e))?.into_iter();
                records.filter_map(|record| outer(&table, &mount, record).transpose()).collect()
            });
            pages.boxed()
        };
        newest_first(lists.into_iter().map(translate).collect(), time)
    }

    /// What a file held on other mounts before it came to `path`, or to a path of its `own` versions.
    async fn versions_abroad(
        &self,
        path: &VfsPath,
        home: &Arc<Mount>,
        own: &[Version],
    ) -> Result<Vec<Version>> {
        let (table, path) = (self.table(), self.resolve(path, Links::Follow).await?);
        let live = self.find(&path, Links::Keep).await?;
        let earlier = own.iter().filter(|it| !it.is_of_earlier_file).map(|it| &it.entry);
        let states: Vec<&Entry> = earlier.chain(&live).collect();
        let paths: BTreeSet<&VfsPath> =
            states.iter().map(|it| it.origin.as_ref().unwrap_or(&path)).collect();
        let mut found = Vec::new();
        for mount in table.all().iter().filter(|mount| mount.key != home.key) {
            for outer in &paths {
                // A mount that is away must not hide the versions that the others have.
                let Ok(versions) = mount.fs.history().versions_of_departed(outer).await else {
                    continue;
                };
                // A move keeps the size and the time, which tells the file from a later namesake.
                let has_arrived =
                    versions.first().is_some_and(|Version { entry: last, .. }| {
                        states.iter().any(|it| (it.size, it.modified) == (last.size, last.modified))
                    });
                for version in versions.into_iter().skip(1).filter(|_| has_arrived) {
                    let mut version = outer_version(mount, version)?;
                    version.entry.moved_to = Some(path.clone());
                    found.push(version);
                }
            }
        }
        Ok(found)
    }
}

fn outer_version(mount: &Mount, mut version: Version) -> Result<Version> {
    version.path = mount.outer(&version.path)?;
    mount.make_origin_outer(&mut version.entry).map(|()| version)
}

/// None if another mount hides the place where it belongs.
fn outer_item(
    table: &MountTable,
    mount: &Arc<Mount>,
    mut item: TrashItem,
) -> Result<Option<TrashItem>> {
    (item.path, item.belongs_at) = (mount.outer(&item.path)?, mount.outer(&item.belongs_at)?);
    item.is_writable &= mount.access == Access::ReadWrite;
    mount.make_origin_outer(&mut item.entry)?;
    Ok(table.is_in(mount, &item.belongs_at).then_some(item))
}

fn outer_activity(
    table: &MountTable,
    mount: &Arc<Mount>,
    mut activity: Activity,
) -> Result<Option<Activity>> {
    activity.path = mount.outer(&activity.path)?;
    activity.from = activity.from.map(|from| mount.outer(&from)).transpose()?;
    mount.make_origin_outer(&mut activity.entry)?;
    Ok(table.is_in(mount, &activity.path).then_some(activity))
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl History for NestedFs {
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        let (mount, inner) = self.holder(path, Links::Follow).await?;
        mount.fs.history().summary(&inner).await.map_err(|e| mount.outer_error(e))
    }

    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        let ask = |mount: Arc<Mount>, inner| async move { mount.fs.history().size(&inner).await };
        let mut whole = HistorySize::default();
        for (mount, size) in self.gather(folder, ask).await? {
            for (within, bytes) in size.by_folder {
                whole.add(folder, &mount.outer(&within)?, bytes);
            }
        }
        Ok(whole)
    }

    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        let (mount, inner) = self.holder(path, Links::Keep).await?;
        mount.fs.history().would_keep(&inner).await.map_err(|e| mount.outer_error(e))
    }

    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        let (mount, inner) = self.holder(path, Links::Follow).await?;
        let own = mount.fs.history().versions(&inner).await.map_err(|e| mount.outer_error(e))?;
        let own = own.into_iter().map(|version| outer_version(&mount, version));
        let mut versions = own.collect::<Result<Vec<_>>>()?;
        if self.table().all().len() > 1 {
            let abroad = self.versions_abroad(path, &mount, &versions).await?;
            versions.extend(abroad);
        }
        Ok(versions)
    }

    /// An outer path means nothing to the mounts of a table that is itself mounted.
    async fn versions_of_departed(&self, _outer: &VfsPath) -> Result<Vec<Version>> {
        Ok(Vec::new())
    }

    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        let ask = |mount: Arc<Mount>, inner| async move { mount.fs.history().trash(&inner).await };
        Ok(self.merge(self.gather(folder, ask).await?, outer_item, |item| item.deleted))
    }

    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        let (mount, inner) = self.holder(item, Links::Keep).await?;
        let found = mount.fs.history().trash_item(&inner).await;
        outer_item(&self.table(), &mount, found.map_err(|e| mount.outer_error(e))?)?
            .ok_or_else(|| item.error(ErrorKind::NotFound, "another mount hides its place"))
    }

    /// An item that goes to another mount is copied, and stays in the trash.
    async fn restore_item(
        &self,
        item: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        let (source, inner) = self.holder(item, Links::Keep).await?;
        let (target, inner_to) = self.destination(to).await?;
        if source.key != target.key {
            self.trash_item(item).await?;
            return self.copy(item, to, existing, Extent::Tree).await;
        }
        let restored = source.fs.history().restore_item(&inner, &inner_to, existing).await;
        restored.map_err(|e| source.outer_error(e))
    }

    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        let (table, mut erased) = (self.table(), Erased::default());
        items.iter().try_for_each(|item| table.writable_mount_of(item).map(drop))?;
        for mount in table.all() {
            let own = items.iter().filter(|item| table.is_in(mount, item));
            let own: Vec<_> = own.map(|item| mount.inner(item)).collect();
            if !own.is_empty() {
                erased.add(mount.fs.history().erase(&own).await.map_err(|e| mount.outer_error(e))?);
            }
        }
        Ok(erased)
    }

    async fn activity(
        &self,
        folder: &VfsPath,
        before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        let ask = |mount: Arc<Mount>, inner| async move {
            mount.fs.history().activity(&inner, before).await
        };
        Ok(self.merge(self.gather(folder, ask).await?, outer_activity, |it| it.time))
    }

    async fn restore(&self, path: &VfsPath, restore: Restore) -> Result<RestoreReport> {
        let (table, resolved) = self.readable(path, Links::Keep).await?;
        table.restore(resolved.as_ref().unwrap_or(path), restore).await
    }

    /// A mount that cannot tell is left out, so that it holds up no other.
    async fn purge_marks(&self) -> Result<Vec<u64>> {
        let (table, mut marks) = (self.table(), Vec::new());
        for mount in table.all() {
            let own = tokio::time::timeout(MOUNT_TIMEOUT, mount.fs.history().purge_marks()).await;
            marks.extend(own.into_iter().flatten().flatten());
        }
        Ok(marks)
    }

    /// It concerns the one mount that holds `path`.
    async fn purge(&self, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
        let (mount, inner) = self.table().changeable(path, Links::Keep).await?;
        let purged = mount.fs.history().purge(&inner, is_dry_run).await;
        let mut purged = purged.map_err(|e| mount.outer_error(e))?;
        let paths = purged.paths.iter().map(|(path, count)| Ok((mount.outer(path)?, *count)));
        purged.paths = paths.collect::<Result<_>>()?;
        Ok(purged)
    }
}
