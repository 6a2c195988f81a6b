//! Puts the blocks and chunks of one store that the repository lacks into new packs.

use std::collections::BTreeSet;

use vfs_core::Result;
use vfs_db::DumpSink;

use super::inventory::Inventory;
use super::lock::Lock;
use super::pack::{Draft, Hash};
use super::{Outcome, Repository, StoreRecord};

/// The receiver of one store's dump.
pub(super) struct Upload<'a, 'l, 'i> {
    repository: &'a Repository,
    lock: &'a mut Lock<'l>,
    inventory: &'a mut Inventory<'i>,
    outcome: &'a mut Outcome,
    record: StoreRecord,
    draft: Draft,
    /// Those that the blocks lie in, and after the last block, those of the chunks.
    packs: BTreeSet<String>,
}

impl<'a, 'l, 'i> Upload<'a, 'l, 'i> {
    pub fn new(
        (repository, lock): (&'a Repository, &'a mut Lock<'l>),
        inventory: &'a mut Inventory<'i>,
        outcome: &'a mut Outcome,
        record: StoreRecord,
    ) -> Self {
        let (draft, packs) = Default::default();
        Self { repository, lock, inventory, outcome, record, draft, packs }
    }

    fn has(&mut self, hash: &Hash, length: u64) -> Result<bool> {
        self.lock.keep()?;
        let Some(pack) = self.inventory.rely_on(hash, length)? else { return Ok(false) };
        if !self.packs.contains(pack) {
            self.packs.insert(pack.to_owned());
        }
        Ok(true)
    }

    fn add(&mut self, hash: &Hash, blob: &[u8]) -> Result<()> {
        self.draft.push(hash, blob);
        if self.draft.is_full() { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if !self.draft.is_empty() {
            self.lock.keep()?;
            self.packs.insert(self.repository.write_pack(std::mem::take(&mut self.draft))?);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<StoreRecord> {
        self.flush()?;
        Ok(StoreRecord { chunk_packs: self.packs, ..self.record })
    }
}

impl DumpSink for Upload<'_, '_, '_> {
    fn block(&mut self, block: &[u8]) -> Result<()> {
        let hash = blake3::hash(block);
        self.record.blocks.push(hash.to_string());
        if self.has(hash.as_bytes(), block.len() as u64)? {
            return Ok(());
        }
        self.outcome.uploaded_catalog_bytes += block.len() as u64;
        self.add(hash.as_bytes(), block)
    }

    fn end_blocks(&mut self) -> Result<()> {
        self.flush()?;
        self.record.block_packs = std::mem::take(&mut self.packs);
        Ok(())
    }

    fn has_chunk(&mut self, hash: &Hash, length: u32) -> Result<bool> {
        let is_held = self.has(hash, length.into())?;
        self.record.bytes += u64::from(length);
        self.outcome.reused_bytes += if is_held { length.into() } else { 0 };
        Ok(is_held)
    }

    fn chunk(&mut self, hash: &Hash, bytes: &[u8]) -> Result<()> {
        self.outcome.uploaded_bytes += bytes.len() as u64;
        self.add(hash, bytes)
    }
}
