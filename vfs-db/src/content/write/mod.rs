//! Uploads.
//!
//! A small file is hashed on the connection's thread and travels with its commit, because waking a
//! thread would cost more. A larger one is cut into chunks there, while blocking threads hash, look
//! up and store the batches before. One transaction then publishes the content.

mod batch;
mod boundary;
mod builder;
mod commit;
mod cutter;
mod dedup;
mod draft;
mod pipeline;
mod small;

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use vfs_core::history::Actor;
use vfs_core::{
    ErrorKind, Links, Precondition, Result, VfsPath, WriteOptions, Writer, Written, async_trait,
};

use self::builder::{Builder, Built};
use self::commit::{Commit, Target, take_stage};
use self::cutter::Cutter;
use self::dedup::identify;
use self::draft::{Draft, Patch};
use self::pipeline::OrderedPipeline;
use self::small::SmallContent;
use crate::store::buffers::Buffers;
use crate::store::{Store, blocking};
use crate::tree::{Edit, stages};

/// How much is cut before other tasks get the runtime's thread.
const TURN_BYTES: usize = 256 << 10;
/// The batch of an upload that has no room in the store's buffer budget.
const SMALL_BATCH_BYTES: usize = 256 << 10;

/// The writer of one upload. It cuts the bytes into chunks, and passes those to its draft in
/// batches.
pub(crate) struct DbWriter {
    store: Arc<Store>,
    path: VfsPath,
    options: WriteOptions,
    pub actor: Option<Actor>,
    /// The builder's cutter, kept here so that the next batch is cut while the earlier ones are
    /// stored.
    cutter: Cutter,
    /// A small file that came in one piece, kept without a copy. The cutter is empty then.
    whole: Option<Bytes>,
    received_bytes: u64,
    draft: OrderedPipeline<Draft>,
    /// The room for batches of the size that the chunk store likes.
    room: Option<OwnedSemaphorePermit>,
}

impl DbWriter {
    /// Checks the path, and reads what a partial or staged write builds on. Blocks.
    pub fn begin(store: &Arc<Store>, path: &VfsPath, options: WriteOptions) -> Result<Self> {
        Ok(Self::new(store, path, Draft::begin(store, path, &options)?, options))
    }

    /// A writer of a whole file that does not block, because only its commit checks the path.
    pub fn unchecked(store: &Arc<Store>, path: &VfsPath, options: WriteOptions) -> Self {
        Self::new(store, path, Draft::new(Builder::new(store), None), options)
    }

    fn new(store: &Arc<Store>, path: &VfsPath, mut draft: Draft, options: WriteOptions) -> Self {
        Self {
            store: store.clone(),
            path: path.clone(),
            options,
            actor: None,
            cutter: std::mem::take(&mut draft.builder.cutter),
            whole: None,
            received_bytes: 0,
            draft: OrderedPipeline::new(draft),
            room: None,
        }
    }

    fn is_batch_full(&mut self) -> bool {
        let (cut_bytes, large_bytes) = (self.cutter.cut_bytes(), self.store.chunks.batch_bytes());
        if cut_bytes >= SMALL_BATCH_BYTES && self.room.is_none() {
            let length = self.options.length.filter(|&length| length >= self.received_bytes);
            self.room =
                self.store.buffer_budget.try_reserve(large_bytes, length.unwrap_or(u64::MAX));
        }
        cut_bytes >= if self.room.is_some() { large_bytes } else { SMALL_BATCH_BYTES }
    }

    /// Batches are hashed and looked up side by side, since a lookup may wait for the disk.
    async fn pass_on_batch(&mut self) -> Result<()> {
        let admission = self.draft.admit(&self.store.backlog, self.cutter.cut_bytes()).await?;
        // The store's pool has large buffers, which a small batch would keep without paying for them.
        let pool = if self.room.is_some() { &self.store.buffers } else { &Buffers::default() };
        let (store, chunks) = (self.store.clone(), self.cutter.take(pool));
        let store_pieces = |draft: &mut Draft, pieces| draft.builder.store_pieces(pieces);
        self.draft.add(admission, move || identify(&store, chunks), store_pieces);
        Ok(())
    }

    fn is_small_with(&self, more_bytes: usize) -> bool {
        // Once a batch has been fed, the draft is with its task or gone.
        self.draft.at_hand().is_some_and(|draft| draft.patch.is_none())
            && SmallContent::takes(&self.store, self.cutter.held_bytes() + more_bytes)
    }

    async fn publish_small(&mut self, target: Target) -> Result<Written> {
        let bytes = self.whole.take();
        let bytes = bytes.unwrap_or_else(|| std::mem::take(&mut self.cutter).into_bytes());
        let small = Arc::new(SmallContent::new(&self.store, bytes));
        let commit = Commit { target, content: small.content(), size: small.size(), base: None };
        let purpose = small.purpose();
        let work = move |edit: &mut Edit| {
            let written = commit.run(edit)?.ok_or(ErrorKind::Conflict)?;
            small.enter(edit).map(|()| (written, small.clone()))
        };
        let (written, small) = self.store.edit(purpose, work).await?;
        small.confirm();
        Ok(written)
    }

    async fn build(&mut self) -> Result<(Built, Option<Patch>)> {
        let mut draft = self.draft.finish().await?;
        draft.builder.cutter = std::mem::take(&mut self.cutter);
        draft.count(self.received_bytes);
        let finish = || draft.finish();
        match self.options.is_small {
            true => self.store.briefly(finish).await,
            false => blocking(finish).await,
        }
    }

    async fn extend_stage(&mut self) -> Result<()> {
        let stage = self.options.stage.ok_or(ErrorKind::Unsupported)?;
        // The patch pins the earlier chunks until the commit refers to them.
        let (Built { content, size, batch }, _patch) = self.build().await?;
        let (path, entered) = (self.path.clone(), batch.clone());
        let work = move |edit: &mut Edit| {
            let target = edit.lock_one(&path, Links::Follow)?.path;
            take_stage(edit, &target, stage)?;
            stages::insert(edit, &target, stage.id, content, size)?;
            entered.enter(edit)
        };
        self.store.edit(batch.purpose(), work).await.map(|()| batch.confirm())
    }

    async fn publish(&mut self, precondition: Precondition) -> Result<Written> {
        let (path, options, actor) = (self.path.clone(), self.options.clone(), self.actor.clone());
        let target = Target { path, options, precondition, actor };
        if self.is_small_with(0) {
            return self.publish_small(target).await;
        }
        let (mut built, mut patch) = self.build().await?;
        loop {
            let (purpose, work) = Commit::of(target.clone(), &built, patch.as_ref());
            let footprint = target.footprint(&built);
            match (self.store.edit_within(footprint, purpose, work).await?, patch) {
                (Some((written, batch)), _) => {
                    batch.confirm();
                    return Ok(written);
                }
                (None, stale) => {
                    let (store, path, options) =
                        (self.store.clone(), self.path.clone(), self.options.clone());
                    let stale = stale.ok_or(ErrorKind::Conflict)?;
                    (built, patch) = blocking(move || {
                        Draft::redo(&store, &path, &options, built, stale)?.finish()
                    })
                    .await?;
                }
            }
        }
    }
}

#[async_trait]
impl Writer for DbWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        let is_whole = self.received_bytes == 0 && self.options.length == Some(data.len() as u64);
        if is_whole && self.is_small_with(data.len()) {
            (self.received_bytes, self.whole) = (data.len() as u64, Some(data));
            return Ok(());
        }
        // More has come than was announced.
        self.whole.take().map(|first| self.cutter.feed(&first));
        for piece in data.chunks(TURN_BYTES) {
            self.received_bytes += piece.len() as u64;
            let has_cut = self.cutter.feed(piece);
            if self.is_batch_full() {
                self.pass_on_batch().await.map_err(|error| error.or_at(&self.path))?;
            }
            if has_cut {
                // Finding a cut takes as long as several small requests, which may be waiting for
                // this thread.
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    async fn commit(
        mut self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        self.options.update.modified = modified.or(self.options.update.modified);
        self.publish(precondition).await.map_err(|error| error.or_at(&self.path))
    }

    async fn suspend(mut self: Box<Self>) -> Result<()> {
        self.extend_stage().await.map_err(|error| error.or_at(&self.path))
    }
}
