//! The wrapper that finds the account of each path, and tells it what each change will do.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use vfs_core::{
    Assign, Bookmark, Capabilities, Changes, Detail, Entry, Existing, Extent, FileId, Links,
    Listing, Outcome, Reach, Reader, Result, Space, Stage, StageId, Update, Vfs, VfsPath,
    WriteOptions, Writer, async_trait,
};

use super::account::{Account, Change, Mounts, QuotaKey, QuotaLedger};
use super::measure::size_of;
use super::writer::QuotaWriter;

/// The folders that have a quota, and how many bytes each may hold.
pub(crate) enum Limits {
    /// For the whole filesystem, which is mounted at `mount`.
    Whole { mount: VfsPath, bytes: u64 },
    /// For each folder in `homes`, by its folded name.
    Homes { homes: VfsPath, usual: Option<u64>, own: HashMap<String, u64> },
}

/// A [`Vfs`] wrapper that refuses, with a 507, what would exceed a quota.
pub(crate) struct QuotaFs {
    inner: Arc<dyn Vfs>,
    mounts: Mounts,
    limits: Limits,
    accounts: Mutex<HashMap<VfsPath, Arc<Account>>>,
    ledger: QuotaLedger,
}

impl QuotaFs {
    /// `mounts` tells what `inner` consists of.
    pub fn new(inner: Arc<dyn Vfs>, mounts: Mounts, limits: Limits, ledger: &QuotaLedger) -> Self {
        Self { inner, mounts, limits, accounts: Mutex::default(), ledger: ledger.clone() }
    }

    async fn account(&self, path: &VfsPath, links: Links) -> Result<Option<Arc<Account>>> {
        let (folder, limit, mount) = match &self.limits {
            Limits::Whole { mount, bytes } => (VfsPath::root(), Some(*bytes), Some(mount)),
            Limits::Homes { homes, usual, own } => {
                let home = self.inner.resolve(path, links).await?.take(homes.depth() + 1).folded();
                let is_home = home.parent() == Some(homes.folded());
                let limit = own.get(home.name()).copied().or(*usual).filter(|_| is_home);
                (home, limit, None)
            }
        };
        let Some(limit) = limit else { return Ok(None) };
        let new = |folder: &VfsPath| {
            let key = QuotaKey { is_home: mount.is_none(), path: mount.unwrap_or(folder).clone() };
            Arc::new(Account::new((&self.inner, &self.mounts), folder, limit, key, &self.ledger))
        };
        Ok(Some(self.accounts.lock().entry(folder).or_insert_with_key(new).clone()))
    }

    /// Runs a change of `path`, which has no quota itself but may be a folder above the homes.
    async fn outside<T>(&self, path: &VfsPath, work: impl Future<Output = Result<T>>) -> Result<T> {
        let (result, path) = (work.await, path.folded());
        if matches!(&self.limits, Limits::Homes { homes, .. } if homes.folded().starts_with(&path))
        {
            self.accounts.lock().values().for_each(|account| account.doubt());
        }
        result
    }

    /// Runs `work` that replaces what is at `to`, with all beneath it, by what `arriving` adds.
    async fn replace(
        &self,
        account: &Account,
        to: &VfsPath,
        arriving: Change,
        work: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let change = Change { removed: size_of(&*self.inner, to).await?, ..arriving };
        // Where case is ignored, what was at `to` may be the renamed entry itself.
        let outcome = |outcome: &Outcome| {
            (change.added, if *outcome == Outcome::Created { 0 } else { change.removed })
        };
        account.run(account.content.reservation(), change, work, outcome).await
    }

    /// Runs `work` that takes away what is at `path`, with all beneath it.
    async fn take_away<T>(
        &self,
        path: &VfsPath,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let Some(account) = self.account(path, Links::Keep).await? else {
            return self.outside(path, work).await;
        };
        let removed = size_of(&*self.inner, path).await?;
        let change = Change { removed, ..Change::default() };
        account.run(account.content.reservation(), change, work, |_| (0, removed)).await
    }

    /// Runs `work` that puts at `to` what is at `from`, or with `Extent::Alone` only its top.
    async fn bring(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        extent: Extent,
        work: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let Some(account) = self.account(to, Links::Keep).await? else {
            return self.outside(to, work).await;
        };
        let added = match extent {
            Extent::Tree => size_of(&*self.inner, from).await?,
            Extent::Alone => self.inner.stat(from, Links::Keep, Detail::Basic).await?.size,
        };
        self.replace(&account, to, Change { added, ..Change::default() }, work).await
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Vfs for QuotaFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        self.inner.resolve(path, links).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        self.inner.stat(path, links, detail).await
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        self.inner.list(path, detail).await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        self.inner.open(path).await
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let Some(account) = self.account(path, Links::Follow).await? else {
            return self.inner.write(path, options).await;
        };
        Ok(Box::new(QuotaWriter::begin(self.inner.clone(), account, path, options).await?))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.inner.create_dir(path).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.inner.symlink(path, target).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.inner.update(path, update).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.take_away(path, self.inner.remove(path)).await
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        self.take_away(path, self.inner.discard(path)).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let rename = self.inner.rename(from, to, existing);
        match (self.account(from, Links::Keep).await?, self.account(to, Links::Keep).await?) {
            (Some(source), Some(target)) if Arc::ptr_eq(&source, &target) => {
                let change = Change { is_unsized: true, ..Change::default() };
                self.replace(&target, to, change, rename).await
            }
            _ => self.bring(from, to, Extent::Tree, Box::pin(self.take_away(from, rename))).await,
        }
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        self.bring(from, to, extent, self.inner.copy(from, to, existing, extent)).await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        let space = self.inner.space(path).await?;
        let Some(account) = self.account(path, Links::Follow).await? else { return Ok(space) };
        let used = account.used().await?;
        let left = account.content.limit.saturating_sub(used);
        Ok(Space::new(used, Some(space.available.map_or(left, |free| free.min(left)))))
    }

    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        self.inner.usage(path).await
    }

    fn is_writable(&self, path: &VfsPath) -> bool {
        self.inner.is_writable(path)
    }

    fn mount_point(&self, path: &VfsPath) -> VfsPath {
        self.inner.mount_point(path)
    }

    fn capabilities(&self, path: &VfsPath) -> Capabilities {
        self.inner.capabilities(path)
    }

    async fn changes(
        &self,
        path: &VfsPath,
        token: Option<&str>,
        reach: Reach,
        limit: usize,
    ) -> Result<Changes> {
        self.inner.changes(path, token, reach, limit).await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        self.inner.identify(path, assign).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        self.inner.whereabouts(bookmarks).await
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        self.inner.inherit(heir, ended).await
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        self.inner.stages(path).await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        let discard = self.inner.discard_stage(target, id);
        let Some(account) = self.account(target, Links::Keep).await? else { return discard.await };
        // Its size is not known beforehand.
        let change = Change { is_unsized: true, ..Change::default() };
        account.run(account.content.reservation(), change, discard, |&freed| (0, freed)).await
    }
}
