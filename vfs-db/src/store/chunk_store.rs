use std::sync::Weak;

use bytes::Bytes;
use vfs_core::Result;

use crate::catalog::rows::{Address, Hash};
use crate::ourdb::DiskFile;
use crate::store::Store;

/// How hard to work at giving space back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effort {
    /// Where much is gained for little copying.
    Routine,
    Thorough,
    /// Until no deleted byte remains.
    Erase,
}

/// The storage for chunks' bytes: the chunk log, or packs in an object store. Only the catalog
/// knows what the bytes are. All calls block.
pub(crate) trait ChunkStore: Send + Sync {
    /// How many bytes are best written, and read ahead, at once.
    fn batch_bytes(&self) -> usize;

    /// How much of what was read is worth keeping in memory, where the system does not cache it.
    fn cache_bytes(&self) -> Option<u64> {
        None
    }

    /// Up to which size a file is stored without a look at whether its content is there already.
    fn unshared_bytes(&self) -> usize {
        0
    }

    /// Stores chunks. They are durable by the time an upload's transaction commits.
    fn put(&self, chunks: &[(Hash, Bytes)]) -> Result<Stored>;

    /// A hint that what was just stored is part of a large upload, and will not be read soon.
    fn write_behind(&self) {}

    /// Reads chunks by address and length, unverified. None for one that is missing or unreadable.
    fn get(&self, chunks: &[(Address, u32)]) -> Result<Vec<Option<Bytes>>>;

    /// Where a chunk lies for now, if that is in a local file.
    fn locate(&self, _address: Address) -> Result<Option<Extent>> {
        Ok(None)
    }

    /// Deletes chunks that the catalog is known not to refer to.
    fn free(&self, addresses: &[Address]) -> Result<()>;

    /// Gives back the space of deleted chunks, and of those that a crash left unreferenced.
    fn reclaim(&self, store: &Store, effort: Effort) -> Result<()>;

    /// Describes the flaws in its own structures.
    fn verify(&self, progress: &dyn Fn(u64)) -> Result<Vec<String>>;

    /// Rebuilds what it can from the stored bytes, and visits every chunk that it can read.
    fn salvage(&self, visit: &mut dyn FnMut(Address, Bytes) -> Result<()>) -> Result<()>;

    /// Gets rid of the flaws that `verify` finds, once every chunk in use has been read.
    fn drop_flaws(&self, store: &Store) -> Result<()>;

    /// The bytes it occupies.
    fn size(&self) -> Result<u64>;

    /// The room left for content, if that is limited.
    fn available(&self) -> Result<Option<u64>>;

    /// Fails if it cannot be reached.
    fn check_health(&self) -> Result<()>;
}

/// The place of a chunk in a local file. The reference is weak, so that a download does not keep a
/// file that compaction has removed.
pub(crate) struct Extent {
    pub file: Weak<dyn DiskFile>,
    pub offset: u64,
}

/// The result of storing a batch of chunks.
pub(crate) struct Stored {
    pub addresses: Vec<Address>,
    /// Keeps their pack from being deleted until the catalog refers to it. The chunk log needs
    /// none.
    pub pin: Option<crate::store::pins::Pin>,
}
