use std::sync::Arc;

use bytes::Bytes;
use vfs_core::Result;

use super::extent_list::ExtentList;
use crate::catalog::damaged;
use crate::catalog::rows::{Chunk, Content};
use crate::content::index::{self, Span};
use crate::store::Store;
use crate::store::pins::Pin;

/// One file's content, kept from collection for as long as this lives. Its methods block.
pub(crate) struct Source {
    pub(super) store: Arc<Store>,
    pub content: Content,
    pub size: u64,
    /// The indexes on the way to the last offset sought, from the top down, each with its start.
    trail: Vec<(u64, Vec<Span>)>,
    _pin: Pin,
}

/// One level of the way down a tree of chunks: an index's children, and which of them holds an
/// offset.
pub(crate) struct Step<'a> {
    pub children: &'a [Span],
    pub position: usize,
    /// Where that child starts in the file.
    pub start: u64,
}

impl Source {
    /// None if the content has lost its last reference since its row was read.
    pub fn pin(store: &Arc<Store>, content: Content, size: u64) -> Result<Option<Self>> {
        let pin = store.pins.pin(content.hash);
        let chunk = store.catalog.view()?.get::<Chunk>(&content.hash)?;
        Ok(chunk
            .filter(|chunk| chunk.references > 0)
            .map(|_| Self::pinned(store, content, size, pin)))
    }

    pub fn pinned(store: &Arc<Store>, content: Content, size: u64, pin: Pin) -> Self {
        Self { store: store.clone(), content, size, trail: Vec::new(), _pin: pin }
    }

    /// The way from the top to the data chunk that holds `offset`, which lies within the file.
    pub fn seek(&mut self, offset: u64) -> Result<Vec<Step<'_>>> {
        let (mut hash, mut start, mut found) = (self.content.hash, 0, Vec::new());
        for depth in 0..self.content.level as usize {
            if self.trail.get(depth).is_none_or(|(known, _)| *known != start) {
                self.trail.truncate(depth);
                self.trail.push((start, index::parse(&self.store.read(&[hash])?[0])?));
            }
            let children = &self.trail[depth].1;
            let position = children.iter().position(|child| {
                let holds = offset - start < child.size;
                start += if holds { 0 } else { child.size };
                holds
            });
            let position =
                position.ok_or_else(|| damaged("the content is shorter than its file"))?;
            hash = children[position].hash;
            found.push((position, start));
        }
        let steps = self.trail.iter().zip(found);
        Ok(steps
            .map(|((_, children), (position, start))| Step { children, position, start })
            .collect())
    }

    /// The chunk that holds `offset` and those after it, up to about `wanted` bytes, with their start.
    fn spans(&mut self, offset: u64, wanted: usize) -> Result<(Vec<Span>, u64)> {
        let whole = [Span { hash: self.content.hash, size: self.size }];
        let (spans, start) = match self.seek(offset)?.pop() {
            Some(step) => (&step.children[step.position..], step.start),
            None => (&whole[..], 0),
        };
        let (mut end, wanted_end) = (start, offset + wanted.max(1) as u64);
        let spans: Vec<Span> = spans
            .iter()
            .copied()
            .take_while(|span| {
                let next_end = end + span.size;
                std::mem::replace(&mut end, next_end) < wanted_end
            })
            .collect();
        Ok((spans, start))
    }

    /// Consecutive verified pieces from `offset` on: at least one, and about `wanted` bytes.
    pub fn read(&mut self, offset: u64, wanted: usize) -> Result<Vec<Bytes>> {
        let (spans, start) = self.spans(offset, wanted)?;
        let mut pieces =
            self.store.read(&spans.iter().map(|span| span.hash).collect::<Vec<_>>())?;
        if !pieces.iter().map(|piece| piece.len() as u64).eq(spans.iter().map(|span| span.size)) {
            return Err(damaged("a chunk has the wrong length"));
        }
        pieces[0] = pieces[0].slice((offset - start) as usize..);
        Ok(pieces)
    }

    /// Where about `wanted` bytes from `offset` on lie, as far as that is in local files.
    pub(super) fn locate(&mut self, offset: u64, wanted: usize) -> Result<ExtentList> {
        let (spans, start) = self.spans(offset, wanted)?;
        let hashes: Vec<_> = spans.iter().map(|span| span.hash).collect();
        let rows = self.store.catalog.view()?.get_all::<Chunk>(&hashes)?;
        let extents = spans.into_iter().zip(rows).map_while(|(span, row)| {
            let address = row.filter(|chunk| u64::from(chunk.length) == span.size)?.address?;
            Some((span, self.store.chunks.locate(address).ok()??))
        });
        Ok(ExtentList { start, chunks: extents.collect() })
    }

    /// Hands the bytes of a range to `take`, piece by piece.
    pub fn stream(
        &mut self,
        range: std::ops::Range<u64>,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut offset = range.start;
        while offset < range.end {
            let wanted = (range.end - offset).min(self.store.chunks.batch_bytes() as u64);
            for piece in self.read(offset, wanted as usize)? {
                let piece = &piece[..(range.end - offset).min(piece.len() as u64) as usize];
                offset += piece.len() as u64;
                take(piece)?;
            }
        }
        Ok(())
    }
}
