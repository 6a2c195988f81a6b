//! Finds out which chunks of an upload are stored already. All of it blocks.

use bytes::Bytes;
use vfs_core::Result;

use crate::catalog::rows::{Chunk, ChunkKind};
use crate::content::chunk::{Encoded, encode};
use crate::store::Store;
use crate::store::chunk_store::ChunkStore;
use crate::store::pins::Pin;

/// A chunk of an upload, pinned, and whether the store has it already.
pub(super) struct Piece {
    pub chunk: Encoded,
    pub pin: Pin,
    /// Whether the store has an intact copy. The pin keeps that from being collected.
    pub is_stored: bool,
}

/// The pieces of content that is stored whether or not the store has it.
pub(super) fn as_new(store: &Store, chunks: Vec<Bytes>) -> Vec<Piece> {
    let chunks = chunks.into_iter().map(|bytes| encode(ChunkKind::Data, bytes));
    chunks.map(|chunk| Piece { pin: store.pins.pin(chunk.hash), chunk, is_stored: false }).collect()
}

pub(super) fn identify(store: &Store, chunks: Vec<Bytes>) -> Result<Vec<Piece>> {
    let chunks: Vec<_> = chunks.into_iter().map(|bytes| encode(ChunkKind::Data, bytes)).collect();
    let hashes: Vec<_> = chunks.iter().map(|chunk| chunk.hash).collect();
    let pins: Vec<_> = hashes.iter().map(|hash| store.pins.pin(*hash)).collect();
    let rows = store.catalog.view()?.get_all::<Chunk>(&hashes)?;
    let are_stored = can_share(&*store.chunks, rows, &chunks)?;
    let piece = |((chunk, pin), is_stored)| Piece { chunk, pin, is_stored };
    Ok(chunks.into_iter().zip(pins).zip(are_stored).map(piece).collect())
}

/// Which pieces can share the chunks that have these rows. Each is read back: a damaged one would
/// otherwise turn an acknowledged upload into a damaged file, whereas storing it anew heals the old files.
pub(super) fn can_share(
    chunks: &dyn ChunkStore,
    mut rows: Vec<Option<Chunk>>,
    pieces: &[Encoded],
) -> Result<Vec<bool>> {
    rows.iter_mut().for_each(|row| drop(row.take_if(|chunk| chunk.references == 0)));
    let addresses: Vec<_> =
        rows.iter().flatten().filter_map(|c| Some((c.address?, c.length))).collect();
    let mut stored = chunks.get(&addresses)?.into_iter();
    let is_intact = |(row, piece): (Option<Chunk>, &Encoded)| {
        row.is_some_and(|chunk| {
            chunk.address.is_none() || stored.next().flatten().as_ref() == Some(&piece.bytes)
        })
    };
    Ok(rows.into_iter().zip(pieces).map(is_intact).collect())
}
