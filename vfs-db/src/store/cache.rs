//! The entry cache and the content cache. They answer small reads on the async runtime's thread,
//! because waking another thread costs more than such a request.

use std::sync::Arc;

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use vfs_core::{Entry, Kind, Properties, VfsPath};

use super::fingerprints::Fingerprints;
use crate::catalog::rows::{Content, Hash};
use crate::catalog::{Generation, Generations};

/// The size of the entry cache.
const ENTRY_BYTES: u64 = 8 << 20;
/// The size of the content cache, unless the chunk store asks for another.
const CONTENT_BYTES: u64 = 10 << 20;
/// Content up to this size lies with its entry too, where one lookup finds both.
const ATTACHED_BYTES: usize = 16 << 10;
/// A cached value's share of the table and of its allocations.
const OVERHEAD_BYTES: usize = 200;

/// An entry with its properties and content, as the entry cache holds it.
#[derive(Clone)]
pub(crate) struct CachedEntry {
    /// The entry, without its properties.
    pub entry: Entry,
    pub properties: Properties,
    pub content: Option<Content>,
    pub bytes: Option<Bytes>,
}

impl CachedEntry {
    pub fn new(mut entry: Entry, content: Option<Content>) -> Self {
        Self { properties: std::mem::take(&mut entry.properties), entry, content, bytes: None }
    }
}

/// A cached entry, with the generation in which it was read.
type Dated = (Generation, Arc<CachedEntry>);

/// The weighter that sizes both caches by their memory.
#[derive(Clone)]
struct ByBytes;

impl Weighter<VfsPath, Dated> for ByBytes {
    fn weight(&self, path: &VfsPath, (_, cached): &Dated) -> u64 {
        let properties = cached.properties.iter().map(|(k, v)| OVERHEAD_BYTES + k.len() + v.len());
        let attached = cached.bytes.as_ref().map_or(0, Bytes::len) + properties.sum::<usize>();
        (OVERHEAD_BYTES + size_of::<CachedEntry>() + 2 * path.as_str().len() + attached) as u64
    }
}

impl Weighter<Hash, Bytes> for ByBytes {
    fn weight(&self, _: &Hash, bytes: &Bytes) -> u64 {
        (OVERHEAD_BYTES + bytes.len()) as u64
    }
}

/// A store's caches of entries and content. A file's entry holds until a commit changes one of the
/// names in its path, in any folder. A folder's entry holds until the next commit.
pub(crate) struct Caches {
    entries: Cache<VfsPath, Dated, ByBytes>,
    /// Verified chunks: small files, and all that an object store has sent. They are filed by hash,
    /// so they never go stale.
    contents: Cache<Hash, Bytes, ByBytes>,
    /// For the chunks that the kernel's page cache holds.
    pub fingerprints: Fingerprints,
}

impl Caches {
    pub fn new(content_bytes: Option<u64>) -> Self {
        Self {
            entries: Cache::with_weighter(4096, ENTRY_BYTES, ByBytes),
            contents: Cache::with_weighter(4096, content_bytes.unwrap_or(CONTENT_BYTES), ByBytes),
            fingerprints: Fingerprints::new(),
        }
    }

    pub fn entry(
        &self,
        generations: Option<&Generations>,
        path: &VfsPath,
    ) -> Option<Arc<CachedEntry>> {
        self.dated(generations?, path).map(|(_, cached)| cached)
    }

    fn dated(&self, generations: &Generations, path: &VfsPath) -> Option<Dated> {
        // A folder's time and tag change with its members, but a file has only its row.
        self.entries.get(path).filter(|(read_in, cached)| {
            *read_in == generations.now()
                || (cached.entry.kind == Kind::File && generations.has_kept(path, *read_in))
        })
    }

    pub fn keep_entry(&self, read_in: Generation, path: &VfsPath, cached: Arc<CachedEntry>) {
        self.entries.insert(path.clone(), (read_in, cached));
    }

    /// A small file whose entry and content are both in memory.
    pub fn file(
        &self,
        generations: Option<&Generations>,
        path: &VfsPath,
    ) -> Option<(Arc<CachedEntry>, Bytes)> {
        let (read_in, cached) = self.dated(generations?, path)?;
        if let Some(bytes) = cached.bytes.clone() {
            return Some((cached, bytes));
        }
        let bytes = self.content_of(&cached)?;
        if bytes.len() <= ATTACHED_BYTES {
            let whole = CachedEntry { bytes: Some(bytes.clone()), ..CachedEntry::clone(&cached) };
            self.keep_entry(read_in, path, whole.into());
        }
        Some((cached, bytes))
    }

    /// A file's whole content, if it is empty or cached.
    pub fn content_of(&self, cached: &CachedEntry) -> Option<Bytes> {
        match cached.content {
            None => (cached.entry.kind == Kind::File).then(Bytes::new),
            Some(content) => (content.level == 0).then(|| self.content(&content.hash))?,
        }
    }

    pub fn content(&self, hash: &Hash) -> Option<Bytes> {
        self.contents.get(hash)
    }

    pub fn keep_content(&self, hash: Hash, bytes: &[u8]) {
        // A copy, for the bytes may be a slice that keeps a far larger buffer alive.
        self.contents.insert(hash, Bytes::copy_from_slice(bytes));
    }

    pub fn clear(&self) {
        self.entries.clear();
        self.contents.clear();
        self.fingerprints.forget();
    }
}
