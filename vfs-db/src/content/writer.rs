use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use vfs_core::{
    ErrorKind, Kind, Links, Outcome, Position, Precondition, Result, StageOffset, VfsPath,
    WriteOptions, Writer, Written, async_trait,
};

use super::Source;
use super::batch::Batch;
use super::builder::{Builder, Built};
use super::cutter::Cutter;
use super::relay::Relay;
use super::sharing::identify;
use super::small::Small;
use crate::catalog::Purpose;
use crate::rows::{Content, Fate, Row};
use crate::store::{Store, blocking, damaged};
use crate::tree::{Edit, Moment, Slot, Tree, stages};

/// How much is cut before other tasks get the thread.
const TURN_BYTES: usize = 256 << 10;

pub(crate) struct DbWriter {
    store: Arc<Store>,
    path: VfsPath,
    options: WriteOptions,
    /// The builder's, so that the next batch is cut while the earlier ones are stored.
    cutter: Cutter,
    /// A small file that came in one piece, which is not worth a copy. The cutter is empty then.
    whole: Option<Bytes>,
    received_bytes: u64,
    draft: Relay<Draft>,
}

/// New content. For a partial write, it lies over the file as that was when the write began; for a
/// staged one, it follows the stage.
struct Draft {
    builder: Builder,
    patch: Option<Patch>,
}

struct Patch {
    base: Option<Source>,
    /// The bytes that the client wrote.
    range: std::ops::Range<u64>,
}

impl Draft {
    fn new(builder: Builder, patch: Option<Patch>) -> Self {
        Self { builder, patch }
    }

    fn begin(store: &Arc<Store>, path: &VfsPath, options: &WriteOptions) -> Result<Self> {
        for _ in 0..100 {
            let view = store.catalog.view()?;
            let at = Tree::at(&*view, Moment::Now).locate(path, Links::Follow)?;
            let old = at.writable_file()?;
            let (content, size) = match options.stage {
                Some(stage) => (stages::content(&*view, &at.path, stage)?, stage.offset),
                None => old.map_or((None, 0), |old| (old.content, old.size)),
            };
            drop(view);
            let position = options.stage.map_or(options.position, |_| Position::Append);
            let Some(offset) = position.offset(size)? else {
                return Ok(Self::new(Builder::new(store), None));
            };
            let (builder, base) =
                match content.map(|content| Source::pin(store, content, size)).transpose()? {
                    None => (Builder::new(store), None),
                    Some(Some(mut base)) => {
                        (Builder::continuing(store, &mut base, offset)?, Some(base))
                    }
                    Some(None) => continue,
                };
            return Ok(Self::new(builder, Some(Patch { base, range: offset..offset })));
        }
        Err(damaged("the file's content is not in the catalog"))
    }

    /// Tells it how many bytes the client wrote.
    fn count(&mut self, written: u64) {
        if let Some(patch) = &mut self.patch {
            patch.range.end = patch.range.start + written;
        }
    }

    fn finish(mut self) -> Result<(Built, Option<Patch>)> {
        if let Some(Patch { base: Some(base), range }) = &mut self.patch {
            base.stream(range.end..base.size, |piece| self.builder.feed(piece))?;
        }
        Ok((self.builder.finish()?, self.patch))
    }

    /// Lays the client's bytes, read back from `built`, over the file as it is now.
    fn redo(
        store: &Arc<Store>,
        path: &VfsPath,
        options: &WriteOptions,
        built: Built,
        patch: Patch,
    ) -> Result<Self> {
        built.batch.clone().enter_alone(store, built.batch.purpose()).wait()?;
        let mut draft = Self::begin(store, path, options)?;
        draft.count(patch.range.end - patch.range.start);
        if let Some(content) = built.content {
            let mut stale =
                Source::pinned(store, content, built.size, store.pins.pin(content.hash));
            stale.stream(patch.range, |piece| draft.builder.feed(piece))?;
        }
        Ok(draft)
    }
}

impl DbWriter {
    /// Blocks.
    pub fn begin(store: &Arc<Store>, path: &VfsPath, options: WriteOptions) -> Result<Self> {
        Ok(Self::new(store, path, Draft::begin(store, path, &options)?, options))
    }

    /// For a whole file, whose path is looked at only by the commit.
    pub fn unchecked(store: &Arc<Store>, path: &VfsPath, options: WriteOptions) -> Self {
        Self::new(store, path, Draft::new(Builder::new(store), None), options)
    }

    fn new(store: &Arc<Store>, path: &VfsPath, mut draft: Draft, options: WriteOptions) -> Self {
        Self {
            store: store.clone(),
            path: path.clone(),
            options,
            cutter: std::mem::take(&mut draft.builder.cutter),
            whole: None,
            received_bytes: 0,
            draft: Relay::new(draft),
        }
    }

    /// Batches are hashed and looked up side by side, since a lookup may wait for the disk.
    async fn pass_on_batch(&mut self) -> Result<()> {
        let room = self.draft.make_room(&self.store.backlog, self.cutter.cut_bytes()).await?;
        let (store, chunks) = (self.store.clone(), self.cutter.take(&self.store.buffers));
        let store_pieces = |draft: &mut Draft, pieces| draft.builder.store_pieces(pieces);
        self.draft.add(room, move || identify(&store, chunks), store_pieces);
        Ok(())
    }

    fn is_small_with(&self, more_bytes: usize) -> bool {
        // Once a batch has been fed, the draft is with its task or gone.
        self.draft.at_hand().is_some_and(|draft| draft.patch.is_none())
            && Small::takes(&self.store, self.cutter.held_bytes() + more_bytes)
    }

    async fn publish_small(&mut self, target: Target) -> Result<Written> {
        let bytes = self.whole.take();
        let bytes = bytes.unwrap_or_else(|| std::mem::take(&mut self.cutter).into_bytes());
        let small = Arc::new(Small::new(&self.store, bytes));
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
        let target =
            Target { path: self.path.clone(), options: self.options.clone(), precondition };
        if self.is_small_with(0) {
            return self.publish_small(target).await;
        }
        let (mut built, mut patch) = self.build().await?;
        loop {
            let (purpose, work) = Commit::of(target.clone(), &built, patch.as_ref());
            match (self.store.edit(purpose, work).await?, patch) {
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
            if self.cutter.cut_bytes() >= self.store.chunks.batch_bytes() {
                self.pass_on_batch().await.map_err(|error| error.or_at(&self.path))?;
            }
            if has_cut {
                // That took as long as several small requests, which may be waiting for this thread.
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

/// Removes the stage that a write went on from, unless another write has extended it meanwhile.
fn take_stage(edit: &mut Edit, target: &VfsPath, stage: StageOffset) -> Result<()> {
    stages::content(edit.view(), target, stage)?;
    stages::remove(edit, target, stage.id).map(drop)
}

#[derive(Clone)]
struct Target {
    path: VfsPath,
    options: WriteOptions,
    precondition: Precondition,
}

struct Commit {
    target: Target,
    content: Option<Content>,
    size: u64,
    /// For a partial write, the content that it was laid over, and where.
    base: Option<(Option<Content>, u64)>,
}

type Committed = Result<Option<(Written, Arc<Batch>)>>;

impl Commit {
    /// The transaction that publishes `built`.
    fn of(
        target: Target,
        built: &Built,
        patch: Option<&Patch>,
    ) -> (Purpose, impl FnMut(&mut Edit) -> Committed + use<>) {
        let patch = patch.filter(|_| target.options.stage.is_none());
        let base =
            patch.map(|patch| (patch.base.as_ref().map(|base| base.content), patch.range.start));
        let commit = Self { target, content: built.content, size: built.size, base };
        let batch = built.batch.clone();
        (batch.purpose(), move |edit: &mut Edit| {
            let Some(written) = commit.run(edit)? else { return Ok(None) };
            batch.enter(edit).map(|()| Some((written, batch.clone())))
        })
    }

    /// None if the file is no longer the one that a partial write was laid over.
    fn run(&self, edit: &mut Edit) -> Result<Option<Written>> {
        let Target { path, options, precondition } = &self.target;
        let at = edit.lock_one(path, Links::Follow)?;
        let old = at.writable_file()?;
        precondition.check(old.map(Row::etag))?;
        if self.base.is_some_and(|(base, _)| base != old.and_then(|old| old.content)) {
            return Ok(None);
        }
        options.stage.map_or(Ok(()), |stage| take_stage(edit, &at.path, stage))?;
        let fate = match old {
            Some(old) if old.content == self.content => Fate::Updated,
            Some(old) if self.base.is_some_and(|(_, offset)| offset == old.size) => Fate::Extended,
            _ => Fate::Replaced,
        };
        let mut row = old.cloned().map_or_else(|| edit.new_row(Kind::File), Ok)?;
        if fate != Fate::Updated {
            (row.content, row.size) = (self.content, self.size);
            (row.stored, row.author) = (edit.stamp()?.time, options.author.clone());
        }
        (row.name, row.modified) = (at.path.name().to_owned(), SystemTime::now());
        edit.apply(&mut row, &options.update)?;
        edit.set(&Slot::of(&at), old.map(|old| (old.clone(), fate)), Some(row.clone()))?;
        Ok(Some(Written::new(row.into_entry(), Outcome::of(old.is_some()))))
    }
}
