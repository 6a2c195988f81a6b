//! A store as blocks of rows and as chunks, for a backup that is not itself a store, and the way back.
//!
//! A block is a run of rows, each as its table's number in one byte, then its key and its value, each
//! behind its length. Where a block ends depends only on the keys, so an unchanged part of the catalog
//! gives the same blocks each time.

use std::path::Path;

use bytes::Bytes;
use vfs_core::{Error, ErrorKind, Result};

use super::backup::{self, NOWHERE};
use super::check::each_batch;
use crate::catalog::codec::{Field, take_counted};
use crate::catalog::rows::{Chunk, Hash, Identity, Row, Single, Stamp, Totals};
use crate::catalog::{CatalogTable, Keys, Transaction, View, damaged, seal, unseal};
use crate::content::chunk::decode;
use crate::embedded::{self, Embedded};
use crate::store::Store;

/// A block ends after one row in this many, which makes about 50 KiB.
const BLOCK_ROWS: u32 = 512;
const MOST_BLOCK_BYTES: usize = 1 << 20;

/// The version of the rows in a dump: that of an embedded store.
pub const DUMP_FORMAT: u64 = embedded::NEWEST_FORMAT;

/// What receives a dump: first all blocks, then the chunks that it lacks.
pub trait DumpSink {
    /// Takes a block of rows.
    fn block(&mut self, block: &[u8]) -> Result<()>;
    /// Called after the last block.
    fn end_blocks(&mut self) -> Result<()>;
    /// Whether it holds this chunk already. It is asked once about each.
    fn has_chunk(&mut self, hash: &[u8; 32], length: u32) -> Result<bool>;
    /// Takes a chunk, which has been verified.
    fn chunk(&mut self, hash: &[u8; 32], bytes: &[u8]) -> Result<()>;
}

/// What a dump has found.
pub struct Dumped {
    /// Chunks that the sink lacks, and that are damaged in the store.
    pub damaged_chunks: u64,
    pub(crate) taken: Option<Stamp>,
}

/// Gathers rows into blocks.
struct Blocks<'a> {
    sink: &'a mut dyn DumpSink,
    block: Vec<u8>,
}

impl Blocks<'_> {
    fn push(&mut self, table: CatalogTable, key: &[u8], value: &[u8]) -> Result<()> {
        self.block.push(table as u8);
        for part in [key, value] {
            (part.len() as u64).put(&mut self.block);
            self.block.extend_from_slice(part);
        }
        if crc32fast::hash(key).is_multiple_of(BLOCK_ROWS) || self.block.len() >= MOST_BLOCK_BYTES {
            self.sink.block(&std::mem::take(&mut self.block))?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        if !self.block.is_empty() {
            self.sink.block(&self.block)?;
        }
        self.sink.end_blocks()
    }
}

/// The store's id, and the time at which its root was made, which a restored copy keeps.
pub(crate) fn marks(view: &dyn View) -> Result<[String; 2]> {
    let root = view.get::<Row>(&Row::key(0, ""))?.ok_or_else(|| damaged("the root is missing"))?;
    let (seconds, nanos) = vfs_core::backend::to_unix(root.created);
    let id = u128::from_be_bytes(view.single::<Identity>()?.id);
    Ok([format!("{id:032x}"), format!("{seconds}.{nanos:09}")])
}

pub(crate) fn dump(source: &Store, sink: &mut dyn DumpSink) -> Result<Dumped> {
    source.as_collector(|| {
        let (view, settled) = backup::sound_view(source)?;
        let mut dumped = Dumped { damaged_chunks: 0, taken: backup::moment_to_note(&*view)? };
        dump_rows(&*view, settled, Blocks { sink: &mut *sink, block: Vec::new() })?;
        each_batch(&*view, |batch| {
            let mut lacking = Vec::new();
            for (hash, chunk) in batch.iter().filter(|(_, chunk)| chunk.address.is_some()) {
                if !sink.has_chunk(hash, chunk.length)? {
                    lacking.push((*hash, chunk.clone()));
                }
            }
            for ((hash, _), bytes) in lacking.iter().zip(source.read_anywhere(&lacking)?) {
                match bytes {
                    Some(bytes) => sink.chunk(hash, &bytes)?,
                    None => dumped.damaged_chunks += 1,
                }
            }
            // If PostgreSQL has dropped its connections, this node commits nothing until the dump ends.
            view.now()?;
            source.check_open()
        })?;
        Ok(dumped)
    })
}

fn dump_rows(view: &dyn View, settled: u64, mut blocks: Blocks) -> Result<()> {
    backup::each_row_but_chunks(view, |table, key, value| {
        let comes_last = table == CatalogTable::Meta && [Stamp::KEY, Totals::KEY].contains(&key);
        if comes_last { Ok(()) } else { blocks.push(table, key, value) }
    })?;
    let (totals, mut count) = (view.single::<Totals>()?, 0);
    view.each(Keys::all(), |hash, chunk: Chunk| {
        count += 1;
        // An address means nothing elsewhere, and would change the block with every compaction.
        let chunk = Chunk { address: chunk.address.map(|_| NOWHERE), ..chunk };
        blocks.push(CatalogTable::Chunks, hash, &seal(hash, &chunk))
    })?;
    if count != totals.chunks {
        return Err(damaged("the source's catalog has lost rows"));
    }
    let stamp = backup::last_commit(view, settled)?;
    blocks.push(CatalogTable::Meta, Stamp::KEY, &seal(Stamp::KEY, &stamp))?;
    blocks.push(CatalogTable::Meta, Totals::KEY, &seal(Totals::KEY, &totals))?;
    blocks.finish()
}

/// A new embedded store that is being filled from a dump. Nothing opens it until it is finished.
/// Its methods block.
pub struct Load(Embedded);

impl Load {
    /// Refuses a folder that holds anything but an unfinished load, which is begun anew.
    pub fn begin(folder: &Path) -> Result<Self> {
        embedded::open_to_load(folder).map(Self)
    }

    /// Makes its catalog of what `fill` gives the loader. Returns how many chunks are missing.
    pub fn fill(&self, fill: impl FnOnce(&mut Loader) -> Result<()>) -> Result<u64> {
        let mut missing = 0;
        self.0.engine.replace(|draft| {
            let mut loader = Loader { store: &self.0.store, draft, missing: 0, last_container: 0 };
            fill(&mut loader)?;
            missing = loader.missing;
            let (view, last_container): (&dyn View, _) = (draft, loader.last_container);
            draft.put_single(&Totals { last_container, ..view.single()? })?;
            // A new id, so that a token from the source's later life means nothing here.
            draft.put_single(&Identity {
                source: Some(view.single::<Identity>()?.id),
                copied_until: view.single::<Stamp>()?.sequence,
                ..Identity::new()
            })
        })?;
        Ok(missing)
    }

    /// Closes the store, and lets others open it.
    pub fn finish(self) -> Result<()> {
        self.0.end_load()
    }
}

/// What takes a dump back: first all blocks, in any order, then the chunks.
pub struct Loader<'a> {
    store: &'a Store,
    draft: &'a dyn Transaction,
    missing: u64,
    last_container: u64,
}

impl Loader<'_> {
    /// Takes a block. Each must be given once.
    pub fn block(&mut self, mut block: &[u8]) -> Result<()> {
        while let Some(&number) = block.split_off_first() {
            let table = CatalogTable::ALL.get(usize::from(number));
            let (Some(&(table, _)), Some(key), Some(value)) =
                (table, take_counted(&mut block), take_counted(&mut block))
            else {
                return Err(Error::from(ErrorKind::Corrupt).because("a block is unreadable"));
            };
            if table == CatalogTable::Chunks {
                self.missing += u64::from(unseal::<Chunk>(key, value)?.address.is_some());
            }
            self.draft.set_raw(table, key, Some(value))?;
        }
        Ok(())
    }

    /// How many chunks the rows name that have not been given yet.
    pub fn missing(&self) -> u64 {
        self.missing
    }

    /// Stores those of the chunks that are missing and pass their hash. No two may have one hash.
    pub fn chunks(&mut self, chunks: Vec<([u8; 32], Bytes)>) -> Result<()> {
        let (view, mut rows, mut whole): (&dyn View, _, Vec<(Hash, Bytes)>) =
            (self.draft, Vec::new(), Vec::new());
        for (hash, bytes) in chunks {
            if let Some(row) = view.get::<Chunk>(&hash)?.filter(|row| row.address == Some(NOWHERE))
                && let Some(bytes) = decode(row.kind, &hash, bytes, None)
            {
                rows.push(row);
                whole.push((hash, bytes));
            }
        }
        let addresses = self.store.chunks.put(&whole)?.addresses;
        for (((hash, _), row), address) in whole.iter().zip(rows).zip(addresses) {
            self.draft.put(hash, &Chunk { address: Some(address), ..row })?;
            self.last_container = self.last_container.max(address.container);
            self.missing = self.missing.saturating_sub(1);
        }
        Ok(())
    }
}
