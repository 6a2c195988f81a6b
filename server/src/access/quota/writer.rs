//! An upload under a quota.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::{
    Bytes, Detail, ErrorKind, Links, Position, Precondition, Properties, Result, Update, Vfs,
    VfsExt, VfsPath, WriteOptions, Writer, Written, async_trait,
};

use super::account::{Account, Change};
use super::measure::{ENTRY_BYTES, Usage, bytes_after, bytes_of};
use super::meter::Reservation;

/// A writer that reserves its bytes as they come, and settles them when it commits.
pub(super) struct QuotaWriter {
    fs: Arc<dyn Vfs>,
    account: Arc<Account>,
    path: VfsPath,
    position: Position,
    /// The size of the file at the start. None for a small write, which reserves only at its commit.
    old_size: Option<u64>,
    /// What the write's stage held before, which the account has booked already.
    staged: u64,
    written: u64,
    /// The write's update, if that touches properties.
    update: Option<Update>,
    reservation: Reservation,
    arriving: Reservation,
    inner: Box<dyn Writer>,
}

fn size_after(position: Position, old_size: u64, written: u64) -> u64 {
    match position {
        Position::Whole => written,
        Position::Append => old_size.saturating_add(written),
        Position::At(offset) => old_size.max(offset.saturating_add(written)),
    }
}

async fn file_size(fs: &dyn Vfs, path: &VfsPath) -> Result<u64> {
    Ok(fs.find(path, Links::Follow).await?.map_or(0, |entry| entry.size))
}

/// What the file at `path` takes, and what its entry will take after an `update`. Properties count
/// only where there is one.
async fn usage_of_file(
    fs: &dyn Vfs,
    path: &VfsPath,
    update: Option<&Update>,
) -> Result<(Usage, u64)> {
    let detail = if update.is_some() { Detail::Properties } else { Detail::Basic };
    let (old, properties) = match fs.stat(path, Links::Follow, detail).await {
        Err(error) if error.kind() == ErrorKind::NotFound => (Usage::default(), Properties::new()),
        entry => entry.map(|entry| (Usage::of(&entry), entry.properties))?,
    };
    let after = update.map_or_else(|| bytes_of(&properties), |it| bytes_after(it, &properties));
    Ok((old, ENTRY_BYTES + after))
}

impl QuotaWriter {
    /// Begins a write to `fs`, and refuses one whose announced length cannot fit.
    pub async fn begin(
        fs: Arc<dyn Vfs>,
        account: Arc<Account>,
        path: &VfsPath,
        options: WriteOptions,
    ) -> Result<Self> {
        let WriteOptions { position, length, is_small, stage, .. } = options;
        let mut writer = Self {
            update: options.update.touches_properties().then(|| options.update.clone()),
            inner: fs.write(path, options).await?,
            reservation: account.content.meter.reservation(),
            arriving: account.arriving.reservation(),
            path: path.clone(),
            staged: stage.map_or(0, |stage| stage.offset),
            old_size: None,
            written: 0,
            position,
            account,
            fs,
        };
        if !is_small {
            writer.account.content.refresh(0).await?;
            let old_size = *writer.old_size.insert(file_size(&*writer.fs, path).await?);
            writer.reserve(length.unwrap_or(0)).await?;
            writer.account.history.admit(0, old_size > 0).await?;
        }
        Ok(writer)
    }

    async fn reserve(&mut self, written: u64) -> Result<()> {
        let Some(old_size) = self.old_size else { return Ok(()) };
        let growth = size_after(self.position, old_size, written).saturating_sub(old_size);
        if growth > self.reservation.bytes() {
            self.account.content.reserve(&mut self.reservation, growth, 0).await?;
        }
        self.account.admit_arriving(&mut self.arriving, written)
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Writer for QuotaWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.written += data.len() as u64;
        self.reserve(self.written).await?;
        self.inner.write(data).await
    }

    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        let Self { fs, account, path, position, staged, written, update, .. } = *self;
        let (removed, metadata) = usage_of_file(&*fs, &path, update.as_ref()).await?;
        // The staged bytes are booked already, but count when telling whether the file grows.
        let added = Usage { content: size_after(position, removed.content, written), metadata };
        let must_fit = added.content.saturating_add(staged) > removed.content;
        let change =
            Change { added, removed, must_fit, is_unsized: staged > 0, ..Change::default() };
        let freed = Usage { content: removed.content.saturating_add(staged), ..removed };
        let outcome = |written: &Written| (Usage { content: written.entry.size, metadata }, freed);
        let commit = self.inner.commit(precondition, modified);
        account.run(self.reservation, change, commit, outcome).await
    }

    /// Like a whole upload, a staged one may count on the room of the file that it will replace.
    /// Unlike one, it may not while the account is over its limit: every file could then be doubled.
    async fn suspend(self: Box<Self>) -> Result<()> {
        let Self { fs, account, path, written, reservation, inner, .. } = *self;
        let credit = file_size(&*fs, &path).await?;
        let added = Usage::of_content(written);
        let change = Change { added, credit, must_fit: true, ..Change::default() };
        account.run(reservation, change, inner.suspend(), |()| (added, Usage::default())).await
    }
}
