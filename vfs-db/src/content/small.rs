//! Content of one small chunk, which goes to the catalog with its transaction. That needs no thread
//! and no sync of its own.

use std::sync::Arc;

use bytes::Bytes;
use vfs_core::Result;

use super::builder::INLINE_BYTES;
use super::sharing::can_share;
use crate::catalog::Purpose;
use crate::chunk_store::ChunkStore;
use crate::rows::{Address, Chunk, ChunkKind, Content, Hash};
use crate::store::{Store, Suspects};
use crate::tree::Edit;

/// The builder too would leave this much in one chunk.
const SMALL_BYTES: usize = 16 << 10;

pub(super) struct Small {
    hash: Hash,
    bytes: Bytes,
    chunks: Arc<dyn ChunkStore>,
    suspects: Suspects,
    /// Where it may have been stored by a commit that is not known to have succeeded.
    unconfirmed: parking_lot::Mutex<Option<Address>>,
}

impl Small {
    pub fn takes(store: &Store, length: usize) -> bool {
        length <= SMALL_BYTES && store.catalog.carries_chunks()
    }

    pub fn new(store: &Store, bytes: Bytes) -> Self {
        let (chunks, suspects) = (store.chunks.clone(), store.suspects.clone());
        Self {
            hash: ChunkKind::Data.hash(&bytes),
            bytes,
            chunks,
            suspects,
            unconfirmed: None.into(),
        }
    }

    pub fn content(&self) -> Option<Content> {
        (self.size() > 0).then_some(Content { hash: self.hash, level: 0 })
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn purpose(&self) -> Purpose {
        if self.bytes.len() <= INLINE_BYTES { Purpose::Change } else { Purpose::SmallUpload }
    }

    /// It needs no pin, because the chunk is looked at and referred to in one transaction.
    pub fn enter(&self, edit: &mut Edit) -> Result<()> {
        let (address, inline) = match self.bytes.len() {
            0 => return Ok(()),
            1..=INLINE_BYTES => (None, self.bytes.clone()),
            _ if self.is_stored(edit)? => return Ok(()),
            _ => (Some(edit.transaction.carry(self.bytes.clone())?), Bytes::new()),
        };
        *self.unconfirmed.lock() = address;
        let (kind, length) = (ChunkKind::Data, self.bytes.len() as u32);
        edit.add_chunk(self.hash, Chunk { references: 0, kind, length, address, inline });
        Ok(())
    }

    pub fn confirm(&self) {
        self.unconfirmed.lock().take();
    }

    fn is_stored(&self, edit: &Edit) -> Result<bool> {
        let row = edit.transaction.claim::<Chunk>(&self.hash)?;
        Ok(can_share(&*self.chunks, vec![row], std::slice::from_ref(&self.bytes))?[0])
    }
}

impl Drop for Small {
    fn drop(&mut self) {
        if let Some(address) = *self.unconfirmed.get_mut() {
            self.suspects.add([(self.hash, address)]);
        }
    }
}
