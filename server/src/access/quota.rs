//! Limits on the bytes of live files and staged uploads beneath a folder. An upload reserves its
//! bytes as they come, and what grows a folder is checked once more, one change at a time, when it
//! commits.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use vfs_core::{
    Bytes, Capabilities, Changes, Detail, Entry, Error, ErrorKind, Existing, Extent, Links,
    Listing, Outcome, Position, Precondition, Reach, Reader, Result, Space, Stage, StageId, Update,
    Vfs, VfsExt, VfsPath, WriteOptions, Writer, Written, async_trait,
};

use crate::state::{PathClaim, PathLockGuard, PathLocks};

/// A folder is measured again after this many times what measuring took, so that other programs'
/// changes are noticed without a plain folder being walked all the time.
const MEASUREMENT_LIFE: u32 = 50;

/// The folders that have a quota, and how many bytes each may hold.
pub(crate) enum Limits {
    Whole(u64),
    /// For each folder in `homes`, by its folded name.
    Homes {
        homes: VfsPath,
        usual: Option<u64>,
        own: HashMap<String, u64>,
    },
}

/// A [`Vfs`] wrapper that refuses, with a 507, what would exceed a quota.
#[derive(Clone)]
pub(crate) struct QuotaFs(Arc<Quotas>);

/// What the clones of a [`QuotaFs`] share.
struct Quotas {
    inner: Arc<dyn Vfs>,
    limits: Limits,
    accounts: Mutex<HashMap<VfsPath, Arc<Account>>>,
    locks: PathLocks,
}

/// The use of one folder that has a quota.
struct Account {
    folder: VfsPath,
    limit: u64,
    /// The bytes in use, and until when that is trusted.
    measured: Mutex<Option<(u64, Instant)>>,
    /// What uploads under way will add.
    reserved: AtomicU64,
}

impl Account {
    fn used(&self) -> u64 {
        self.measured.lock().map_or(0, |(used, _)| used)
    }

    fn exceeded(&self) -> Error {
        let cause = format!("the quota of {} bytes would be exceeded", self.limit);
        Error::over_quota().at(&self.folder).because(cause)
    }

    /// Shrinking is always allowed, even above the limit.
    fn check_growth(&self, added: u64, removed: u64) -> Result<()> {
        if added > removed { self.check_room(added, removed) } else { Ok(()) }
    }

    /// Fails if the account would be over its limit after such a change.
    fn check_room(&self, added: u64, removed: u64) -> Result<()> {
        let after = self.used().saturating_add(added).saturating_sub(removed);
        if after > self.limit { Err(self.exceeded()) } else { Ok(()) }
    }

    fn book(&self, added: u64, removed: u64) {
        self.measured
            .lock()
            .iter_mut()
            .for_each(|(used, _)| *used = used.saturating_add(added).saturating_sub(removed));
    }
}

impl QuotaFs {
    pub fn new(inner: Arc<dyn Vfs>, limits: Limits, locks: PathLocks) -> Self {
        Self(Arc::new(Quotas { inner, limits, accounts: Mutex::default(), locks }))
    }

    async fn account(&self, path: &VfsPath, links: Links) -> Result<Option<Arc<Account>>> {
        let (folder, limit) = match &self.0.limits {
            Limits::Whole(limit) => (VfsPath::root(), Some(*limit)),
            Limits::Homes { homes, usual, own } => {
                let home =
                    self.0.inner.resolve(path, links).await?.take(homes.depth() + 1).folded();
                let is_home = home.parent() == Some(homes.folded());
                let limit = own.get(home.name()).copied().or(*usual).filter(|_| is_home);
                (home, limit)
            }
        };
        let Some(limit) = limit else { return Ok(None) };
        let new = || {
            Arc::new(Account {
                folder: folder.clone(),
                limit,
                measured: Mutex::new(None),
                reserved: 0.into(),
            })
        };
        Ok(Some(self.0.accounts.lock().entry(folder.clone()).or_insert_with(new).clone()))
    }

    async fn size_of(&self, path: &VfsPath) -> Result<u64> {
        match self.0.inner.usage(path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            size => size,
        }
    }

    async fn staged_bytes(&self, folder: &VfsPath) -> Result<u64> {
        match self.0.inner.stages(folder).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(0),
            stages => Ok(stages?.iter().map(|stage| stage.size).sum()),
        }
    }

    fn is_fresh(&self, account: &Account) -> bool {
        !self.0.locks.is_shared()
            && account.measured.lock().is_some_and(|(_, until)| Instant::now() < until)
    }

    /// Locks an account against other changes, and brings its measurement up to date.
    async fn lock_account(&self, account: &Account) -> Result<PathLockGuard> {
        let held = self
            .0
            .locks
            .lock(vec![PathClaim { key: account.folder.clone(), is_deep: false, is_shared: false }])
            .await?;
        if !self.is_fresh(account) {
            let started = Instant::now();
            let live = self.size_of(&account.folder).await?;
            let used = live.saturating_add(self.staged_bytes(&account.folder).await?);
            *account.measured.lock() =
                Some((used, Instant::now() + started.elapsed() * MEASUREMENT_LIFE));
        }
        Ok(held)
    }

    async fn refresh(&self, account: &Account) -> Result<()> {
        if self.is_fresh(account) { Ok(()) } else { self.lock_account(account).await.map(drop) }
    }

    async fn file_size(&self, path: &VfsPath) -> Result<u64> {
        Ok(self.0.inner.find(path, Links::Follow).await?.map_or(0, |entry| entry.size))
    }

    /// Runs a `change` that replaces `to` by the bytes of `from`, or without a `from` removes it.
    async fn transfer(
        &self,
        from: Option<&VfsPath>,
        to: &VfsPath,
        change: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let Some(account) = self.account(to, Links::Keep).await? else { return change.await };
        let _held = self.lock_account(&account).await?;
        let added = match from {
            Some(from) => self.size_of(from).await?,
            None => 0,
        };
        let removed = self.size_of(to).await?;
        account.check_growth(added, removed)?;
        // Where case is ignored, what was at `to` may be the renamed entry itself.
        let freed = |outcome| if outcome == Outcome::Created { 0 } else { removed };
        change.await.inspect(|&outcome| account.book(added, freed(outcome)))
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Vfs for QuotaFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        self.0.inner.resolve(path, links).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        self.0.inner.stat(path, links, detail).await
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        self.0.inner.list(path, detail).await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        self.0.inner.open(path).await
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let (position, length) = (options.position, options.length);
        let staged = options.stage.map_or(0, |stage| stage.offset);
        let inner = self.0.inner.write(path, options).await?;
        let Some(account) = self.account(path, Links::Follow).await? else { return Ok(inner) };
        self.refresh(&account).await?;
        let (old_size, reservation) =
            (self.file_size(path).await?, Reservation { account, bytes: 0 });
        let mut writer = QuotaWriter {
            fs: self.clone(),
            path: path.clone(),
            position,
            old_size,
            staged,
            written: 0,
            reservation,
            inner,
        };
        writer.reserve(length.unwrap_or(0))?;
        Ok(Box::new(writer))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.0.inner.create_dir(path).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.0.inner.symlink(path, target).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.0.inner.update(path, update).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.transfer(None, path, async {
            self.0.inner.remove(path).await.map(|()| Outcome::Replaced)
        })
        .await
        .map(drop)
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        let discard = async { self.0.inner.discard(path).await.map(|()| Outcome::Replaced) };
        self.transfer(None, path, discard).await.map(drop)
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let (source, target) =
            (self.account(from, Links::Keep).await?, self.account(to, Links::Keep).await?);
        let is_within = source
            .as_ref()
            .zip(target.as_ref())
            .is_some_and(|(source, target)| Arc::ptr_eq(source, target));
        let outcome = self
            .transfer(
                Some(from).filter(|_| !is_within),
                to,
                self.0.inner.rename(from, to, existing),
            )
            .await;
        if let Some(source) = source.filter(|_| !is_within) {
            source.measured.lock().iter_mut().for_each(|(_, until)| *until = Instant::now());
        }
        outcome
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let is_empty = extent == Extent::Alone
            && self.0.inner.stat(from, Links::Keep, Detail::Basic).await?.is_dir();
        self.transfer(
            Some(from).filter(|_| !is_empty),
            to,
            self.0.inner.copy(from, to, existing, extent),
        )
        .await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        let space = self.0.inner.space(path).await?;
        let Some(account) = self.account(path, Links::Follow).await? else { return Ok(space) };
        self.refresh(&account).await?;
        let left = account.limit.saturating_sub(account.used());
        Ok(Space::new(account.used(), Some(space.available.map_or(left, |free| free.min(left)))))
    }

    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        self.0.inner.usage(path).await
    }

    fn is_writable(&self, path: &VfsPath) -> bool {
        self.0.inner.is_writable(path)
    }

    fn mount_point(&self, path: &VfsPath) -> VfsPath {
        self.0.inner.mount_point(path)
    }

    fn capabilities(&self, path: &VfsPath) -> Capabilities {
        self.0.inner.capabilities(path)
    }

    async fn changes(
        &self,
        path: &VfsPath,
        token: Option<&str>,
        reach: Reach,
        limit: usize,
    ) -> Result<Changes> {
        self.0.inner.changes(path, token, reach, limit).await
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        self.0.inner.stages(path).await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        let discard = self.0.inner.discard_stage(target, id);
        let Some(account) = self.account(target, Links::Keep).await? else { return discard.await };
        let _held = self.lock_account(&account).await?;
        discard.await.inspect(|&freed| account.book(0, freed))
    }
}

/// The bytes that an upload under way has set aside in an [`Account`].
struct Reservation {
    account: Arc<Account>,
    bytes: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.account.reserved.fetch_sub(self.bytes, SeqCst);
    }
}

/// A writer that reserves its bytes as they come.
struct QuotaWriter {
    fs: QuotaFs,
    path: VfsPath,
    position: Position,
    old_size: u64,
    /// What the write's stage held before, which the account has booked already.
    staged: u64,
    written: u64,
    reservation: Reservation,
    inner: Box<dyn Writer>,
}

fn size_after(position: Position, old_size: u64, written: u64) -> u64 {
    match position {
        Position::Whole => written,
        Position::Append => old_size.saturating_add(written),
        Position::At(offset) => old_size.max(offset.saturating_add(written)),
    }
}

impl QuotaWriter {
    fn reserve(&mut self, written: u64) -> Result<()> {
        let Reservation { account, bytes } = &mut self.reservation;
        let more = size_after(self.position, self.old_size, written)
            .saturating_sub(self.old_size)
            .saturating_sub(*bytes);
        let room = account.limit.saturating_sub(account.used());
        let take =
            |reserved: u64| reserved.checked_add(more).filter(|&total| more == 0 || total <= room);
        account
            .reserved
            .fetch_update(SeqCst, SeqCst, take)
            .map(|_| *bytes += more)
            .map_err(|_| account.exceeded())
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Writer for QuotaWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.written += data.len() as u64;
        self.reserve(self.written)?;
        self.inner.write(data).await
    }

    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        let Self { fs, path, position, staged, written, reservation, inner, .. } = *self;
        let _held = fs.lock_account(&reservation.account).await?;
        let old_size = fs.file_size(&path).await?;
        let new_size = size_after(position, old_size, written).saturating_add(staged);
        // The staged bytes are booked already, so only the rest of the growth must fit.
        if new_size > old_size {
            reservation.account.check_room(new_size - staged, old_size)?;
        }
        let written = inner.commit(precondition, modified).await?;
        let account = reservation.account.clone();
        drop(reservation);
        account.book(written.entry.size, old_size.saturating_add(staged));
        Ok(written)
    }

    /// Like a whole upload, a staged one may count on the room of the file that it will replace.
    /// Unlike one, it may not while the account is over its limit: every file could then be doubled.
    async fn suspend(self: Box<Self>) -> Result<()> {
        let Self { fs, path, written, reservation, inner, .. } = *self;
        let account = &reservation.account;
        let _held = fs.lock_account(account).await?;
        account.check_room(written, fs.file_size(&path).await?)?;
        inner.suspend().await.map(|()| account.book(written, 0))
    }
}
