//! History as one caller may see and use it. A record shows if they may read both the path that its
//! entry had and the one that it has now.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::{StreamExt, TryStreamExt};
use vfs_core::history::{
    Action, Activity, Erased, History, HistorySize, Pages, Purged, Restore, RestoreGuard,
    RestoreReport, RestoreStep, Summary, TrashItem, Version, View, ViewPath, When,
};
use vfs_core::{
    Entry, Error, ErrorKind, Existing, Extent, Links, Outcome, Result, Vfs, VfsPath, async_trait,
};

use super::{AclFs, denied};
use crate::access::{Rights, letter_case, moves, past};
use crate::config::Right;

/// The lowest right at `top` and beneath it.
fn least_within(rights: &Rights, top: &VfsPath) -> Right {
    rights.beneath(top).map(|(_, right)| right).fold(rights.at(top), Right::min)
}

impl AclFs {
    /// The caller's own rights around `path`.
    async fn own_rights(&self, path: &VfsPath) -> Result<Arc<Rights>> {
        self.rights_around(path, self.rights.paths()).await
    }

    /// The resolved and pinned path of something whose past the caller may ask about.
    async fn admit_past(&self, typed: &VfsPath, links: Links) -> Result<VfsPath> {
        let path = self.resolve(typed, links).await?;
        let folder = path.reserved_at().map_or_else(|| path.clone(), |depth| path.take(depth));
        match self.own_rights(&folder).await?.shows(&folder, true) {
            true => Ok(path.pinned()),
            false => Err(denied(typed)),
        }
    }

    async fn may_read(&self, path: &VfsPath) -> Result<bool> {
        Ok(self.own_rights(path).await?.at(path) > Right::None)
    }

    async fn may_read_past(&self, entry: &Entry) -> Result<bool> {
        let Some(origin) = &entry.origin else { return Ok(false) };
        Ok(self.may_read(origin).await?
            && !past::is_out_of_sight(&*self.inner, &self.rights, entry).await?)
    }

    /// The lowest right to anything in an item, at the path that it had and where it belongs.
    async fn least_right_to(&self, item: &TrashItem) -> Result<(Right, Right)> {
        let origin = item.entry.origin.as_ref().unwrap_or(&item.belongs_at);
        let then = least_within(&*self.own_rights(origin).await?, origin);
        Ok((then, least_within(&*self.own_rights(&item.belongs_at).await?, &item.belongs_at)))
    }

    async fn screen_item(&self, mut item: TrashItem) -> Result<Option<TrashItem>> {
        if !self.may_read_past(&item.entry).await? || !self.may_read(&item.belongs_at).await? {
            return Ok(None);
        }
        let (then, now) = self.least_right_to(&item).await?;
        item.is_writable &= then > Right::None && now == Right::Write;
        if then.min(now) == Right::None {
            // The sum would tell of what is hidden in it.
            item.size = item.entry.size;
        }
        Ok(Some(item))
    }

    /// Whether the caller may take an item out of the trash: they see all of it, and may write there.
    async fn may_take(&self, item: &TrashItem) -> Result<bool> {
        Ok(item.is_writable
            && !(item.entry.is_dir()
                && past::hides_any(&*self.inner, &self.rights, &item.path).await?))
    }

    /// Refuses to restore an entry that had another path `when`, if that would bring something back
    /// from under its rule.
    async fn check_former_path(&self, top: &VfsPath, when: &When) -> Result<()> {
        let view = match when {
            _ if top.is_root() || self.rules.paths().is_empty() => return Ok(()),
            When::At(time) => View::Moment(*time),
            When::Snapshot(name) => View::Snapshot(name.clone()),
            _ => return Err(top.error(ErrorKind::Unsupported, "no such state can be restored")),
        };
        // A restore takes what had this name in its folder, or else the folder that has it now.
        let parent = top.parent().unwrap_or_else(VfsPath::root);
        for past in [view.of(&parent)?.join(top.name())?, view.of(top)?] {
            let then = match moves::find_within(self, past.clone()).await {
                // It may have no history of its own, and only the mounts beneath it.
                Err(e) if matches!(e.kind(), ErrorKind::Unsupported | ErrorKind::Forbidden) => None,
                found => found?,
            };
            if let Some(from) = then.and_then(|entry| entry.origin) {
                return moves::check_return(&*self.inner, &self.rules, &from, top, self, &past)
                    .await;
            }
        }
        Ok(())
    }

    async fn screen_activity(&self, mut activity: Activity) -> Result<Option<Activity>> {
        if let Some(from) = &activity.from
            && !self.may_read(from).await?
        {
            (activity.action, activity.from) = (Action::Created, None);
        }
        Ok(self.may_read_past(&activity.entry).await?.then_some(activity))
    }

    /// The records of a list that `screen` lets through.
    fn screened<T: Send + 'static, F: Future<Output = Result<Option<T>>> + Send + 'static>(
        &self,
        pages: Pages<T>,
        screen: fn(Self, T) -> F,
    ) -> Pages<T> {
        let fs = self.clone();
        let screen_page = move |page: Vec<T>| {
            let fs = fs.clone();
            async move {
                let mut shown = Vec::new();
                for record in page {
                    shown.extend(screen(fs.clone(), record).await?);
                }
                Ok(shown)
            }
        };
        pages.and_then(screen_page).boxed()
    }
}

/// Keeps a restore within one caller's rights. It cannot ask the storage whether letter case
/// matters, so a rule also holds for every other spelling of its path.
struct RightsGuard(Arc<Rights>);

impl RightsGuard {
    fn around(&self, path: &VfsPath) -> Arc<Rights> {
        let respellings = letter_case::possible_respellings(self.0.paths(), path);
        match respellings.is_empty() {
            true => self.0.clone(),
            false => self.0.lowered_to(&self.0.respelled(&respellings)).into(),
        }
    }
}

impl RestoreGuard for RightsGuard {
    fn may_change(&self, path: &VfsPath, extent: Extent) -> bool {
        let rights = self.around(path);
        let holds_home =
            || rights.home.as_ref().is_some_and(|home| home.folded().starts_with(&path.folded()));
        match extent {
            Extent::Alone => rights.at(path) == Right::Write,
            Extent::Tree => least_within(&rights, path) == Right::Write && !holds_home(),
        }
    }

    fn may_bring_back(&self, entry: &Entry) -> bool {
        let is_readable = |path: &VfsPath| self.around(path).at(path) > Right::None;
        entry.origin.as_ref().is_some_and(is_readable) && entry.moved_to.iter().all(is_readable)
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl History for AclFs {
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        self.inner.history().summary(&self.admit_past(path, Links::Follow).await?).await
    }

    /// A subfolder counts only if the caller may read all of it.
    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        let top = self.admit_past(folder, Links::Follow).await?;
        let mut shown = HistorySize::default();
        for (path, bytes) in self.inner.history().size(&top).await?.by_folder {
            let rights = self.own_rights(&path).await?;
            let is_top = path.depth() == top.depth();
            if (if is_top { rights.at(&path) } else { least_within(&rights, &path) }) > Right::None
            {
                shown.add(&top, &path, bytes);
            }
        }
        Ok(shown)
    }

    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        let at = self.admit(path, Links::Keep, Right::Read).await?;
        self.inner.history().would_keep(&at.path).await
    }

    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        let (resolved, mut shown) = (self.admit_past(path, Links::Follow).await?, Vec::new());
        for version in self.inner.history().versions(&resolved).await? {
            shown.extend(self.may_read_past(&version.entry).await?.then_some(version));
        }
        Ok(shown)
    }

    /// Only a table of mounts asks this, and rights lie around that table.
    async fn versions_of_departed(&self, _outer: &VfsPath) -> Result<Vec<Version>> {
        Ok(Vec::new())
    }

    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        let folder = self.admit_past(folder, Links::Follow).await?;
        let pages = self.inner.history().trash(&folder).await?;
        Ok(self.screened(pages, |fs, item| async move { fs.screen_item(item).await }))
    }

    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        ViewPath::parse_trash_item(item)?;
        let resolved = self.admit_past(item, Links::Keep).await?;
        let found = self.inner.history().trash_item(&resolved).await?;
        self.screen_item(found).await?.ok_or_else(|| Error::new(ErrorKind::NotFound, item))
    }

    /// Of an item that the caller may not take, they get a copy of what they may read.
    async fn restore_item(
        &self,
        item: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        let item = self.trash_item(item).await?;
        for from in item.entry.origin.iter().chain([&item.belongs_at]) {
            moves::check_return(&*self.inner, &self.rules, from, to, self, &item.path).await?;
        }
        // In another folder, its versions would come under other rules.
        let stays = to.folded().parent() == item.belongs_at.folded().parent();
        if !stays || !self.may_take(&item).await? {
            return self.copy(&item.path, to, existing, Extent::Tree).await;
        }
        let to = self.admit_tree(to, Some(&item.path)).await?;
        self.inner.history().restore_item(&item.path.pinned(), &to, existing).await
    }

    /// It passes over the items that the caller may not erase, and fails if those are all.
    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        let (mut allowed, mut refusal) = (Vec::new(), None);
        for path in items {
            match self.trash_item(path).await {
                Ok(item) if self.may_take(&item).await? => allowed.push(item.path.pinned()),
                Ok(item) => refusal = Some(denied(&item.belongs_at)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        match refusal {
            Some(refusal) if allowed.is_empty() => Err(refusal),
            _ => self.inner.history().erase(&allowed).await,
        }
    }

    async fn activity(
        &self,
        folder: &VfsPath,
        before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        let folder = self.admit_past(folder, Links::Follow).await?;
        let pages = self.inner.history().activity(&folder, before).await?;
        Ok(self.screened(pages, |fs, it| async move { fs.screen_activity(it).await }))
    }

    async fn restore(&self, path: &VfsPath, mut restore: Restore) -> Result<RestoreReport> {
        let top = self.admit_past(path, Links::Keep).await?;
        let rights = self.own_rights(&top).await?;
        let mut within = rights.beneath(&top).map(|(_, right)| right).chain([rights.at(&top)]);
        if !within.any(|right| right == Right::Write) {
            return Err(denied(path));
        }
        self.check_former_path(&top, &restore.when).await?;
        let guard = Arc::new(RightsGuard(self.rights.clone()));
        if !self.rights.are_unlimited() {
            restore.guards.push(guard.clone());
        }
        let mut report = self.inner.history().restore(&top, restore).await?;
        // Not even the number of what is hidden is told.
        let is_shown = |path: &VfsPath| guard.around(path).at(path) > Right::None;
        report.steps.retain(|(path, step)| !step.is_left_alone() || is_shown(path));
        if least_within(&rights, &top) == Right::None {
            let is_left_alone = |(_, step): &&(VfsPath, RestoreStep)| step.is_left_alone();
            let listed = report.steps.iter().filter(is_left_alone).count() as u64;
            (report.count, report.left_alone) = (report.changes() + listed, listed);
        }
        Ok(report)
    }

    async fn purge_marks(&self) -> Result<Vec<u64>> {
        self.inner.history().purge_marks().await
    }

    async fn purge(&self, path: &VfsPath, _is_dry_run: bool) -> Result<Purged> {
        Err(path.error(ErrorKind::Forbidden, "only the operator can purge history"))
    }
}
