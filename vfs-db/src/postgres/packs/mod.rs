//! Chunks in an object store, packed together. Packs are written once, under random ids, so that not
//! even a database restored to an earlier state can overwrite one.

mod bucket;
mod fence;
pub(super) mod format;
mod inventory;
mod reclaim;
mod writing;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use vfs_core::Result;

pub(super) use self::bucket::Bucket;
pub use self::fence::BucketStatus;
pub(crate) use self::fence::Fence;
use self::writing::SmallPuts;
use super::database::Database;
use crate::catalog::rows::{Address, Hash};
use crate::store::Store;
use crate::store::chunk_store::{ChunkStore, Effort, Stored};
use crate::store::pins::Pins;

/// The size of a pack, and so of an upload's batch. Large objects keep the requests few. One batch
/// fills the uploads' shared backlog, so an upload's packs go out nearly one at a time.
const PACK_BYTES: usize = 8 << 20;
/// The size of the content cache, since no page cache holds what an object store sends.
const CACHE_BYTES: u64 = 64 << 20;
/// Sharing a stored chunk takes a request to read it back, so a small file is as cheaply stored anew.
/// The catalog still keeps one copy, and the other is collected.
const UNSHARED_BYTES: usize = 64 << 10;
const PARALLEL_REQUESTS: usize = 8;

const ADD_ROW: &str = "INSERT INTO ourdav.packs (id, header, bytes) VALUES ($1, $2, $3)";

/// The chunk store of a PostgreSQL store: packs in a bucket, each with a row in `ourdav.packs`.
pub(super) struct Packs {
    database: Arc<Database>,
    bucket: Arc<Bucket>,
    fence: Arc<Fence>,
    pins: Pins,
    small_puts: SmallPuts,
    /// Packs whose damage keeps them from being emptied, so that the background leaves them alone.
    stuck: Mutex<HashSet<u64>>,
}

/// What is pinned, in place of a chunk's hash, from before a pack is written until it is entered.
fn pin_name(pack: u64) -> Hash {
    std::array::from_fn(|index| pack.to_le_bytes().get(index).copied().unwrap_or(0))
}

impl Packs {
    pub fn new(
        database: Arc<Database>,
        bucket: Arc<Bucket>,
        fence: Arc<Fence>,
        pins: Pins,
    ) -> Self {
        let (small_puts, stuck) = Default::default();
        Self { database, bucket, fence, pins, small_puts, stuck }
    }
}

impl ChunkStore for Packs {
    fn batch_bytes(&self) -> usize {
        PACK_BYTES
    }

    fn cache_bytes(&self) -> Option<u64> {
        Some(CACHE_BYTES)
    }

    fn unshared_bytes(&self) -> usize {
        UNSHARED_BYTES
    }

    fn put(&self, chunks: &[(Hash, Bytes)]) -> Result<Stored> {
        self.database.wait(self.store(chunks))
    }

    fn get(&self, chunks: &[(Address, u32)]) -> Result<Vec<Option<Bytes>>> {
        let mut by_pack = BTreeMap::<u64, (Vec<usize>, Vec<_>)>::new();
        for (position, (address, length)) in chunks.iter().enumerate() {
            let (positions, ranges) = by_pack.entry(address.container).or_default();
            positions.push(position);
            ranges.push(u64::from(address.offset)..u64::from(address.offset) + u64::from(*length));
        }
        let reads = stream::iter(by_pack).map(async |(pack, (positions, ranges))| {
            self.bucket.read(pack, &ranges).await.map(|pieces| positions.into_iter().zip(pieces))
        });
        let reads: Vec<_> =
            self.database.wait(reads.buffer_unordered(PARALLEL_REQUESTS).try_collect())?;
        let mut found = vec![None; chunks.len()];
        reads.into_iter().flatten().for_each(|(position, piece)| found[position] = piece);
        Ok(found)
    }

    /// The commit that let go of them has already told their packs.
    fn free(&self, _: &[Address]) -> Result<()> {
        Ok(())
    }

    fn reclaim(&self, store: &Store, effort: Effort) -> Result<()> {
        if effort > Effort::Routine {
            self.stuck.lock().clear();
            self.adopt_strays()?;
        }
        self.empty_sparse_packs(store, effort)?;
        self.merge_small_packs(store)?;
        self.delete_doomed(store)
    }

    fn verify(&self, progress: &dyn Fn(u64)) -> Result<Vec<String>> {
        let flawed = self.flawed(progress)?;
        Ok(flawed
            .iter()
            .map(|id| format!("the pack {id:016x} is missing, or its header is damaged"))
            .collect())
    }

    fn salvage(&self, visit: &mut dyn FnMut(Address, Bytes) -> Result<()>) -> Result<()> {
        self.adopt_strays()?;
        self.reprieve_doomed()?;
        self.each_chunk(visit)
    }

    fn drop_flaws(&self, store: &Store) -> Result<()> {
        self.flawed(&|_| {})?.into_iter().try_for_each(|pack| self.empty_unlisted(store, pack))?;
        self.delete_doomed(store)
    }

    fn size(&self) -> Result<u64> {
        let sum = self
            .database
            .query("SELECT coalesce(sum(header + bytes), 0)::bigint FROM ourdav.packs", &[]);
        Ok(self.database.wait(sum)?[0].get::<_, i64>(0) as u64)
    }

    fn available(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    fn check_health(&self) -> Result<()> {
        self.database.wait(self.bucket.check_presence())
    }
}
