//! Content of one small chunk, which goes to the catalog with its transaction. That needs no thread
//! and no sync of its own.

use std::sync::Arc;

use bytes::Bytes;
use vfs_core::Result;

use super::builder::INLINE_BYTES;
use super::dedup::can_share;
use crate::catalog::Purpose;
use crate::catalog::rows::{Address, Chunk, ChunkKind, Content};
use crate::content::chunk::{Encoded, encode};
use crate::store::chunk_store::ChunkStore;
use crate::store::{Store, Suspects};
use crate::tree::Edit;

/// The largest content that travels with its commit. The builder would not cut this much either.
const SMALL_BYTES: usize = 16 << 10;

/// The one chunk of a small file, which its transaction carries.
pub(super) struct SmallContent {
    chunk: Encoded,
    chunks: Arc<dyn ChunkStore>,
    suspects: Suspects,
    /// Where it may have been stored by a commit that is not known to have succeeded.
    unconfirmed: parking_lot::Mutex<Option<Address>>,
}

impl SmallContent {
    pub fn takes(store: &Store, length: usize) -> bool {
        length <= SMALL_BYTES && store.catalog.carries_chunks()
    }

    pub fn new(store: &Store, bytes: Bytes) -> Self {
        let (chunks, suspects) = (store.chunks.clone(), store.suspects.clone());
        Self { chunk: encode(ChunkKind::Data, bytes), chunks, suspects, unconfirmed: None.into() }
    }

    pub fn content(&self) -> Option<Content> {
        (self.size() > 0).then_some(Content { hash: self.chunk.hash, level: 0 })
    }

    pub fn size(&self) -> u64 {
        self.chunk.bytes.len() as u64
    }

    pub fn purpose(&self) -> Purpose {
        if self.chunk.bytes.len() <= INLINE_BYTES { Purpose::Change } else { Purpose::SmallUpload }
    }

    /// Adds the chunk to the transaction. It needs no pin, because it is looked up and referred to
    /// in that one transaction.
    pub fn enter(&self, edit: &mut Edit) -> Result<()> {
        let address = match self.chunk.bytes.len() {
            0 => return Ok(()),
            1..=INLINE_BYTES => None,
            _ if self.is_stored(edit)? => return Ok(()),
            _ => Some(edit.transaction.carry(self.chunk.bytes.clone())?),
        };
        *self.unconfirmed.lock() = address;

        edit.add_chunk(self.chunk.hash, self.chunk.row(address));
        Ok(())
    }

    pub fn confirm(&self) {
        self.unconfirmed.lock().take();
    }

    fn is_stored(&self, edit: &Edit) -> Result<bool> {
        let row = edit.transaction.claim::<Chunk>(&self.chunk.hash)?;
        Ok(can_share(&*self.chunks, vec![row], std::slice::from_ref(&self.chunk))?[0])
    }
}

impl Drop for SmallContent {
    fn drop(&mut self) {
        if let Some(address) = *self.unconfirmed.get_mut() {
            self.suspects.add([(self.chunk.hash, address)]);
        }
    }
}
