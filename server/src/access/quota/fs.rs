//! The wrapper that finds the account of each path, and tells it what each change will do.

mod restores;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use vfs_core::history::{Actor, History};
use vfs_core::{
    AccessList, Assign, Bookmark, Capabilities, Changes, Detail, Entry, Error, ErrorKind, Existing,
    Extent, FileId, Links, Listing, Outcome, Reach, Reader, Result, Space, Stage, StageId, Subtree,
    Update, Vfs, VfsExt, VfsPath, WriteOptions, Writer, async_trait,
};

use super::account::{Account, Change, Mounts, QuotaKey, QuotaLedger};
use super::measure::{ENTRY_BYTES, Usage, bytes_after, bytes_of, metadata_at, size_of};
use super::writer::QuotaWriter;

/// The folders that have a quota, and how many bytes each may hold.
pub(crate) enum Limits {
    /// For the whole filesystem, which is mounted at `mount`.
    Whole { mount: VfsPath, bytes: u64 },
    /// For each home. They can change at any time, so they are asked for.
    Homes(Box<dyn Fn() -> Arc<HomeQuotas> + Send + Sync>),
}

/// The quotas of the folders in `homes`.
#[derive(Default, PartialEq)]
pub(crate) struct HomeQuotas {
    /// None if no home has a quota.
    pub homes: Option<VfsPath>,
    pub usual: Option<u64>,
    /// By folded name.
    pub own: HashMap<String, u64>,
}

impl HomeQuotas {
    pub fn of(&self, home: &VfsPath) -> Option<u64> {
        self.own.get(home.folded().name()).copied().or(self.usual)
    }
}

/// The accounts that have been opened, by folded path.
#[derive(Default)]
struct OpenAccounts {
    by_folder: HashMap<VfsPath, Arc<Account>>,
    /// What those of homes were opened under.
    quotas: Arc<HomeQuotas>,
}

/// A [`Vfs`] wrapper that refuses, with a 507, what would exceed a quota.
#[derive(Clone)]
pub(crate) struct QuotaFs {
    inner: Arc<dyn Vfs>,
    mounts: Mounts,
    limits: Arc<Limits>,
    accounts: Arc<Mutex<OpenAccounts>>,
    ledger: QuotaLedger,
}

impl QuotaFs {
    /// `mounts` tells what `inner` consists of.
    pub fn new(inner: Arc<dyn Vfs>, mounts: Mounts, limits: Limits, ledger: &QuotaLedger) -> Self {
        Self {
            inner,
            mounts,
            limits: limits.into(),
            accounts: Arc::default(),
            ledger: ledger.clone(),
        }
    }

    /// The quotas of the homes as they are now. If they have changed, accounts are opened anew.
    fn home_quotas(&self) -> Option<Arc<HomeQuotas>> {
        let Limits::Homes(source) = &*self.limits else { return None };
        let (mut open, quotas) = (self.accounts.lock(), source());
        if !Arc::ptr_eq(&open.quotas, &quotas) && open.quotas != quotas {
            open.by_folder.clear();
        }
        open.quotas = quotas.clone();
        Some(quotas)
    }

    /// The folder that holds the homes, if any of them has a quota.
    fn limited_homes(&self) -> Option<VfsPath> {
        self.home_quotas()?.homes.clone()
    }

    async fn account(&self, path: &VfsPath, links: Links) -> Result<Option<Arc<Account>>> {
        let (folder, limit, mount) = match &*self.limits {
            Limits::Whole { mount, bytes } => (VfsPath::root(), Some(*bytes), Some(mount)),
            Limits::Homes(_) => {
                let quotas = self.home_quotas();
                let Some(quotas @ HomeQuotas { homes: Some(homes), .. }) = quotas.as_deref() else {
                    return Ok(None);
                };
                let home = self.inner.resolve(path, links).await?.take(homes.depth() + 1).folded();
                let is_home = home.parent() == Some(homes.folded());
                let limit = quotas.of(&home).filter(|_| is_home);
                (home, limit, None)
            }
        };
        let Some(limit) = limit else { return Ok(None) };
        let new = |folder: &VfsPath| {
            let key = QuotaKey { is_home: mount.is_none(), path: mount.unwrap_or(folder).clone() };
            Arc::new(Account::new((&self.inner, &self.mounts), folder, limit, key, &self.ledger))
        };
        let mut open = self.accounts.lock();
        // A request that began before a quota was changed may have opened one with the old limit.
        if open.by_folder.get(&folder).is_some_and(|account| account.content.limit != limit) {
            open.by_folder.remove(&folder);
        }
        Ok(Some(open.by_folder.entry(folder).or_insert_with_key(new).clone()))
    }

    /// Runs a change of `path`, which has no quota itself but may be a folder above the homes.
    async fn outside<T>(&self, path: &VfsPath, work: impl Future<Output = Result<T>>) -> Result<T> {
        let (result, path) = (work.await, path.folded());
        if self.limited_homes().is_some_and(|homes| homes.folded().starts_with(&path)) {
            self.accounts.lock().by_folder.values().for_each(|account| account.doubt());
        }
        result
    }

    /// What is at and beneath `path`, which is about to go. A store deletes a tree in constant time,
    /// so there its entries are not counted, and the account is measured before it next refuses one.
    async fn leaving(&self, account: &Account, path: &VfsPath) -> Result<Usage> {
        let metadata = match self.inner.find(path, Links::Keep).await? {
            None => return Ok(Usage::default()),
            Some(entry) if entry.is_dir() && !account.is_walked => 0,
            Some(_) => metadata_at(&*self.inner, path).await?,
        };
        Ok(Usage { content: size_of(&*self.inner, path).await?, metadata })
    }

    /// Runs `work` that replaces what is at `path`, with all beneath it, by what `arriving` adds.
    /// `replaced` tells from its result whether something was there.
    async fn replace<T>(
        &self,
        (account, path): (&Account, &VfsPath),
        arriving: Change,
        work: impl Future<Output = Result<T>>,
        replaced: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        let change = Change { removed: self.leaving(account, path).await?, ..arriving };
        let outcome = |done: &T| {
            if !replaced(done) {
                return (change.added, Usage::default());
            }
            if change.removed.metadata == 0 {
                account.metadata.meter.doubt();
            }
            (change.added, change.removed)
        };
        account.run(account.content.meter.reservation(), change, work, outcome).await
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
        let change = Change { is_removal: true, ..Change::default() };
        self.replace((&account, path), change, work, |_| true).await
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
            Extent::Tree => Usage {
                content: size_of(&*self.inner, from).await?,
                metadata: metadata_at(&*self.inner, from).await?,
            },
            Extent::Alone => {
                Usage::of(&self.inner.stat(from, Links::Keep, Detail::Properties).await?)
            }
        };
        let change =
            Change { added, is_restore: from.reserved_at().is_some(), ..Change::default() };
        let result = self.replace((&account, to), change, work, has_replaced).await;
        if change.is_restore {
            // A refusal now concerns the next change.
            let _ =
                account.history.admit(added.content.saturating_add(added.metadata), false).await;
        }
        result
    }

    /// Runs `work` that makes an entry without content, which takes so many `bytes`.
    async fn create(
        &self,
        path: &VfsPath,
        bytes: u64,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let Some(account) = self.account(path, Links::Keep).await? else { return work.await };
        let change = Change { added: Usage::of_metadata(bytes), ..Change::default() };
        match account.run_as_expected(change, work).await {
            // Clients ask for every parent before an upload, and must hear that it exists.
            Err(error)
                if error.is_over_quota() && self.inner.find(path, Links::Keep).await?.is_some() =>
            {
                Err(Error::new(ErrorKind::AlreadyExists, path))
            }
            made => made,
        }
    }
}

/// Where case is ignored, what was at the destination may have been the renamed entry itself.
fn has_replaced(outcome: &Outcome) -> bool {
    *outcome == Outcome::Replaced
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
        self.create(path, ENTRY_BYTES, self.inner.create_dir(path)).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.create(path, ENTRY_BYTES + target.len() as u64, self.inner.symlink(path, target)).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        // Clients can change nothing else, and the server's own updates must not be refused.
        let is_counted = update.touches_properties() || update.modified.is_some();
        let Some(account) = self.account(path, Links::Follow).await?.filter(|_| is_counted) else {
            return self.inner.update(path, update).await;
        };
        // If the entry cannot be read, the backend has its own answer to the update.
        let entry = self.inner.stat(path, Links::Follow, Detail::Properties).await;
        let properties = entry.map(|entry| entry.properties).unwrap_or_default();
        let [added, removed] =
            [bytes_after(&update, &properties), bytes_of(&properties)].map(Usage::of_metadata);
        let change = Change { added, removed, ..Change::default() };
        account.run_as_expected(change, self.inner.update(path, update)).await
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
                self.replace((&target, to), change, rename, has_replaced).await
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

    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        self.take_away(path, self.inner.remove_to_trash(path)).await
    }

    fn history(&self) -> &dyn History {
        self
    }

    fn acting_as(&self, actor: &Actor) -> Option<Arc<dyn Vfs>> {
        Some(Arc::new(Self { inner: self.inner.acting_as(actor)?, ..self.clone() }))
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

    async fn access_list(&self, path: &VfsPath) -> Result<Option<AccessList>> {
        self.inner.access_list(path).await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        self.inner.identify(path, assign).await
    }

    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        self.inner.member_ids(folder, names, assign).await
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        self.inner.subtree(path).await
    }

    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        self.inner.member_subtrees(folder, names).await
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

    async fn open_stage(&self, target: &VfsPath, id: StageId) -> Result<Box<dyn Reader>> {
        self.inner.open_stage(target, id).await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        let discard = self.inner.discard_stage(target, id);
        let Some(account) = self.account(target, Links::Keep).await? else { return discard.await };
        // Its size is not known beforehand.
        let change = Change { is_removal: true, is_unsized: true, ..Change::default() };
        let outcome = |&freed: &u64| (Usage::default(), Usage::of_content(freed));
        account.run(account.content.meter.reservation(), change, discard, outcome).await
    }
}
