//! Cuts a stream into chunks, stores the new ones, and builds their index. All of it blocks.

use std::sync::Arc;

use bytes::Bytes;
use vfs_core::Result;
use vfs_core::io::CACHED_UPLOAD_BYTES;

use super::batch::{Batch, Entering};
use super::boundary::{MAX_CHUNK, MIN_CHUNK};
use super::cutter::Cutter;
use super::dedup::{Piece, as_new, identify};
use crate::catalog::Purpose;
use crate::catalog::rows::{ChunkKind, Content};
use crate::content::chunk::{Encoded, encode};
use crate::content::index::{self, FAN_OUT, Span};
use crate::content::read::{Source, Step};
use crate::store::Store;
use crate::store::pins::Pin;

/// A file up to this size lives in the catalog, and needs no sync of the chunk store.
pub(super) const INLINE_BYTES: usize = 256;

/// Finished content, yet to be entered in the catalog.
pub(crate) struct Built {
    pub content: Option<Content>,
    pub size: u64,
    pub batch: Arc<Batch>,
}

/// The builder of one file's tree of chunks. It enters the rows of every [`FAN_OUT`] chunks in the
/// catalog while the upload goes on.
pub(crate) struct Builder {
    store: Arc<Store>,
    /// Holds the bytes that have not been stored yet.
    pub(super) cutter: Cutter,
    /// For each level, the children of the index that is still open, with their pins.
    levels: Vec<Vec<(Span, Option<Pin>)>>,
    /// New chunks, gathered so that they are stored together.
    unsent: Vec<Encoded>,
    sent_bytes: usize,
    batch: Batch,
    /// The previous batch. It must be in the catalog before the next, which may refer to it.
    entering: Option<Entering>,
}

impl Builder {
    pub fn new(store: &Arc<Store>) -> Self {
        let (cutter, levels, unsent, sent_bytes, entering) = Default::default();
        let batch = Batch::new(store);
        Self { store: store.clone(), cutter, levels, unsent, sent_bytes, batch, entering }
    }

    /// Starts with the first `length` bytes of `base`, of which only the last chunks are read.
    /// `base` must stay pinned until the result is committed.
    pub fn continuing(store: &Arc<Store>, base: &mut Source, length: u64) -> Result<Self> {
        let mut builder = Self::new(store);
        let Some(last_byte) = length.checked_sub(1) else { return Ok(builder) };
        // A cut was chosen in view of the bytes after it, so it may move if those are written over.
        let reach = if length < base.size { MAX_CHUNK - MIN_CHUNK } else { 0 };
        let steps = base.seek(last_byte.saturating_sub(reach as u64))?;
        let before =
            |step: &Step| step.children[..step.position].iter().map(|s| (*s, None)).collect();
        builder.levels = steps.iter().rev().map(before).collect();
        let start = steps.last().map_or(0, |step| step.start);
        base.stream(start..length, |piece| builder.feed(piece)).map(|()| builder)
    }

    pub fn feed(&mut self, data: &[u8]) -> Result<()> {
        self.cutter.feed(data);
        if self.cutter.cut_bytes() < self.store.chunks.batch_bytes() {
            return Ok(());
        }
        let pieces = identify(&self.store, self.cutter.take(&self.store.buffers))?;
        self.store_pieces(pieces)
    }

    /// Stores chunks that were taken from this builder's cutter, in their order.
    pub(super) fn store_pieces(&mut self, pieces: Vec<Piece>) -> Result<()> {
        self.entering.as_mut().map_or(Ok(()), Entering::check)?;
        self.add_data(pieces).and_then(|()| self.send())
    }

    fn add_data(&mut self, pieces: Vec<Piece>) -> Result<()> {
        for Piece { chunk, pin, is_stored } in pieces {
            let hash = chunk.hash;
            // The push comes first, because it may commit the batch, which must not hold this chunk
            // unreferenced.
            self.push(0, Span { hash, size: chunk.bytes.len() as u64 }, pin)?;
            if !is_stored && !self.entering.as_ref().is_some_and(|before| before.holds(&hash)) {
                self.add(chunk);
            }
        }
        Ok(())
    }

    fn add(&mut self, chunk: Encoded) {
        if !self.batch.fresh.contains_key(&chunk.hash)
            && !self.unsent.iter().any(|other| other.hash == chunk.hash)
        {
            self.unsent.push(chunk);
        }
    }

    fn send(&mut self) -> Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        let chunks: Vec<_> =
            self.unsent.iter().map(|chunk| (chunk.hash, chunk.bytes.clone())).collect();
        let stored = self.store.chunks.put(&chunks)?;
        self.sent_bytes += chunks.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        if self.sent_bytes as u64 > CACHED_UPLOAD_BYTES {
            self.store.chunks.write_behind();
        }
        self.batch.pins.extend(stored.pin);
        for (chunk, address) in self.unsent.drain(..).zip(stored.addresses) {
            self.batch.fresh.insert(chunk.hash, chunk.row(Some(address)));
        }
        Ok(())
    }

    /// Adds a child at `level`. A full index is entered in the catalog at once, where it keeps
    /// its children alive, so an upload's memory does not grow with its size.
    fn push(&mut self, level: usize, span: Span, pin: Pin) -> Result<()> {
        if self.levels.len() == level {
            self.levels.push(Vec::new());
        }
        if self.levels[level].len() == FAN_OUT {
            self.seal(level)?;
            self.send()?;
            self.wait_for_catalog()?;
            let full = std::mem::replace(&mut self.batch, Batch::new(&self.store));
            self.entering = Some(Arc::new(full).enter_alone(&self.store, Purpose::PartOfUpload));
        }
        self.levels[level].push((span, Some(pin)));
        Ok(())
    }

    fn wait_for_catalog(&mut self) -> Result<()> {
        self.entering.as_mut().map_or(Ok(()), Entering::wait)
    }

    /// Makes an index of the open children at `level`.
    fn seal(&mut self, level: usize) -> Result<()> {
        let (spans, pins): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.levels[level]).into_iter().unzip();
        let bytes = index::to_bytes(level as u32 + 1, spans.iter().copied());
        let chunk = encode(ChunkKind::Index, bytes.into());
        let hash = chunk.hash;
        if !self.batch.indexes.iter().any(|(other, _)| *other == hash) {
            self.batch.indexes.push((hash, spans.iter().map(|span| span.hash).collect()));
        }
        self.batch.pins.extend(pins.into_iter().flatten());
        self.add(chunk);
        self.push(
            level + 1,
            Span { hash, size: spans.iter().map(|span| span.size).sum() },
            self.store.pins.pin(hash),
        )
    }

    pub fn finish(mut self) -> Result<Built> {
        let cutter = std::mem::take(&mut self.cutter);
        let is_whole = self.levels.iter().all(Vec::is_empty);
        if is_whole && cutter.held_bytes() <= INLINE_BYTES {
            return Ok(Self::tiny(&self.store, cutter.into_bytes()));
        }
        let pieces = match is_whole && cutter.held_bytes() <= self.store.chunks.unshared_bytes() {
            true => as_new(&self.store, cutter.into_chunks()),
            false => identify(&self.store, cutter.into_chunks())?,
        };
        self.add_data(pieces)?;
        let mut level = 0;
        while self.levels[level].len() != 1
            || self.levels[level + 1..].iter().any(|above| !above.is_empty())
        {
            if !self.levels[level].is_empty() {
                self.seal(level)?;
            }
            level += 1;
        }
        self.send().and_then(|()| self.wait_for_catalog())?;
        let (top, pin) = self.levels[level].remove(0);
        self.batch.pins.extend(pin);
        let content = Some(Content { hash: top.hash, level: level as u32 });
        Ok(Built { content, size: top.size, batch: Arc::new(self.batch) })
    }

    fn tiny(store: &Store, inline: Bytes) -> Built {
        let (mut batch, size) = (Batch::new(store), inline.len() as u64);
        let chunk = encode(ChunkKind::Data, inline);
        let content = (size > 0).then_some(Content { hash: chunk.hash, level: 0 });
        if content.is_some() {
            batch.pins.push(store.pins.pin(chunk.hash));
            batch.fresh.insert(chunk.hash, chunk.row(None));
        }
        Built { content, size, batch: Arc::new(batch) }
    }
}
