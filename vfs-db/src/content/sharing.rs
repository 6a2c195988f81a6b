//! Finds out which chunks of an upload are stored already. All of it blocks.

use bytes::Bytes;
use vfs_core::Result;

use crate::chunk_store::ChunkStore;
use crate::pins::Pin;
use crate::rows::{Chunk, ChunkKind, Hash};
use crate::store::Store;

pub(super) struct Piece {
    pub bytes: Bytes,
    pub hash: Hash,
    pub pin: Pin,
    /// If so, the pin keeps it that way.
    pub is_stored: bool,
}

pub(super) fn identify(store: &Store, chunks: Vec<Bytes>) -> Result<Vec<Piece>> {
    let hashes: Vec<_> = chunks.iter().map(|chunk| ChunkKind::Data.hash(chunk)).collect();
    let pins: Vec<_> = hashes.iter().map(|hash| store.pins.pin(*hash)).collect();
    let rows = store.catalog.view()?.get_all::<Chunk>(&hashes)?;
    let are_stored = can_share(&*store.chunks, rows, &chunks)?;
    let piece = |(((bytes, hash), pin), is_stored)| Piece { bytes, hash, pin, is_stored };
    Ok(chunks.into_iter().zip(hashes).zip(pins).zip(are_stored).map(piece).collect())
}

/// Which pieces can share the chunks that have these rows. Each is read back: a damaged one would
/// otherwise turn an acknowledged upload into a damaged file, whereas storing it anew heals the old files.
pub(super) fn can_share(
    chunks: &dyn ChunkStore,
    mut rows: Vec<Option<Chunk>>,
    pieces: &[Bytes],
) -> Result<Vec<bool>> {
    rows.iter_mut().for_each(|row| drop(row.take_if(|chunk| chunk.references == 0)));
    let addresses: Vec<_> =
        rows.iter().flatten().filter_map(|c| Some((c.address?, c.length))).collect();
    let mut stored = chunks.get(&addresses)?.into_iter();
    let is_intact = |(row, piece): (Option<Chunk>, &Bytes)| {
        row.is_some_and(|chunk| {
            chunk.address.is_none() || stored.next().flatten().as_ref() == Some(piece)
        })
    };
    Ok(rows.into_iter().zip(pieces).map(is_intact).collect())
}
