//! The public methods for history: turning it on, its rules, and the [`History`] contract.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::backend::locate;
use vfs_core::history::{
    Activity, Erased, History, HistorySize, Pages, Purged, Restore, RestoreReport, Retention,
    Summary, TrashItem, Version,
};
use vfs_core::{ErrorKind, Existing, Links, Outcome, Result, VfsPath, async_trait};

use crate::archive::Recorder;
use crate::history::{Past, activity, erasing, restore, returning, trash, upkeep, versions};
use crate::{HistoryUse, LocalFs};

impl LocalFs {
    /// Keeps versions and trash from now on, in `.ourdav/history`, which the first change makes. A thread
    /// applies the rules for as long as the folder is open.
    ///
    /// Without `retention`, the rules are those stored in the folder, or else the default ones. Unless
    /// they limit its bytes, history takes at most a tenth of the disk. [`Retention::OFF`] erases it all.
    pub async fn keep_history(&self, retention: Option<Retention>) -> Result<()> {
        self.run_with(&VfsPath::root(), move |past, by, _| {
            by.archives.begin(retention);
            Ok(upkeep::start(past)?)
        })
        .await
    }

    /// The rules of history, if any is kept. Their `bytes` are only those that were given.
    pub fn retention(&self) -> Option<Retention> {
        self.by.archives.is_active().then(|| self.by.archives.rules().retention())
    }

    /// Fails with the reason if history cannot be kept in the folder's own `.ourdav/history`. Folders
    /// and disks within it may have history all the same. This blocks briefly.
    pub fn check_history(&self) -> std::io::Result<()> {
        self.by.archives.check_top()
    }

    /// Names the folder in which each member is one user's home. Under the limit on size, history in a
    /// home belongs to that home, and elsewhere to whoever made the change.
    pub async fn set_homes(&self, homes: Option<VfsPath>) -> Result<()> {
        self.run_with(&VfsPath::root(), |_, by, _| {
            by.archives.set_homes(homes);
            Ok(())
        })
        .await
    }

    /// Applies the rules of history now, and gives the bytes of disk that this has freed.
    pub async fn collect(&self) -> Result<u64> {
        self.run_with(&VfsPath::root(), |past, _, _| {
            past.find_archives();
            upkeep::collect(past)
        })
        .await
    }

    /// Brings the history that arose beneath `folder` within `allowance` bytes on each disk. What lived
    /// briefest goes first. What a file held a day ago stays, and so does all that is kept forever.
    pub async fn thin_history(&self, folder: &VfsPath, allowance: u64) -> Result<HistoryUse> {
        let mut left = HistoryUse::default();
        if !self.by.archives.is_active() {
            return Ok(left);
        }
        self.run_with(folder, move |past, by, folder| {
            let folder = past.resolve(folder, Links::Follow)?;
            for archive in by.archives.covering(&folder)? {
                archive.fit_allowance(&by.archives.rules(), &folder, allowance, &mut left)?;
            }
            Ok(left)
        })
        .await
    }

    /// Runs blocking `work` that only makes sense where history is kept.
    async fn ask<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl FnOnce(&Arc<Past>, &Recorder, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_with(path, |past, by, path| {
            past.find_archives();
            match by.archives.is_active() {
                true => work(past, by, path),
                false if by.archives.reopen(&VfsPath::root()).is_err() => Err(path.error(
                    ErrorKind::Forbidden,
                    "only the server's account can read this folder's history",
                )),
                false => {
                    Err(path.error(ErrorKind::Unsupported, "no history is kept in this folder"))
                }
            }
        })
        .await
    }
}

#[async_trait]
impl History for LocalFs {
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        self.ask(path, |past, _, path| activity::summary(past, path)).await
    }

    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        self.ask(folder, |past, _, folder| activity::size(past, folder)).await
    }

    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        self.run_with(path, |_, by, path| {
            by.would_keep(&locate(&*by.archives.root, path, Links::Keep)?)
        })
        .await
    }

    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        self.ask(path, |past, _, path| versions::list(past, path)).await
    }

    async fn versions_of_departed(&self, outer: &VfsPath) -> Result<Vec<Version>> {
        if !self.by.archives.is_active() {
            return Ok(Vec::new());
        }
        self.run_with(outer, |past, _, outer| versions::of_departed(past, outer)).await
    }

    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        self.ask(folder, |past, _, folder| trash::pages(past, folder)).await
    }

    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        self.ask(item, |past, _, item| trash::item(past, item)).await
    }

    async fn restore_item(
        &self,
        item: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        let to = to.clone();
        self.ask(item, move |past, by, item| {
            returning::restore_item((past, by), (item, &to), existing)
        })
        .await
    }

    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        let Some(first) = items.first() else { return Ok(Erased::default()) };
        let items = items.to_vec();
        self.ask(first, move |past, _, _| erasing::erase(past, &items)).await
    }

    async fn activity(
        &self,
        folder: &VfsPath,
        before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        self.ask(folder, move |past, _, folder| activity::pages(past, folder, before)).await
    }

    async fn restore(&self, path: &VfsPath, request: Restore) -> Result<RestoreReport> {
        self.ask(path, move |past, by, path| restore::restore(past, by, path, &request)).await
    }

    async fn purge_marks(&self) -> Result<Vec<u64>> {
        self.run_with(&VfsPath::root(), |_, by, _| {
            Ok(by.archives.all().filter_map(|archive| archive.purge_mark().ok()?).collect())
        })
        .await
    }

    async fn purge(&self, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
        self.ask(path, move |past, _, path| erasing::purge(past, path, is_dry_run)).await
    }
}
