//! Reads whole chunks by their hash or their row, and verifies them.

use bytes::Bytes;
use vfs_core::Result;

use crate::catalog::damaged;
use crate::catalog::rows::{Chunk, Hash};
use crate::content::chunk::decode;
use crate::store::Store;

impl Store {
    /// The bytes of chunks at the places their rows give; none for one that fails its hash.
    pub fn read_at(&self, chunks: &[(Hash, Chunk)]) -> Result<Vec<Option<Bytes>>> {
        let addresses: Vec<_> =
            chunks.iter().filter_map(|(_, c)| Some((c.address?, c.length))).collect();
        let mut stored = self.chunks.get(&addresses)?.into_iter();
        let verified = chunks.iter().map(|(hash, chunk)| {
            let bytes =
                if chunk.address.is_some() { stored.next()?? } else { chunk.inline.clone() };
            decode(chunk.kind, hash, bytes, None)
        });
        Ok(verified.collect())
    }

    /// Like [`read_at`](Self::read_at), but reads the row of a missing chunk again and retries. The
    /// chunk may have moved meanwhile, or a replay may have brought it back from the journal.
    pub fn read_anywhere(&self, chunks: &[(Hash, Chunk)]) -> Result<Vec<Option<Bytes>>> {
        let mut found = self.read_at(chunks)?;
        for ((hash, _), bytes) in chunks.iter().zip(&mut found) {
            let mut tried = None;
            while bytes.is_none()
                && let Some(chunk) =
                    self.catalog.view()?.get::<Chunk>(hash)?.filter(|c| c.address != tried)
            {
                tried = chunk.address;
                *bytes = self.read_at(&[(*hash, chunk)])?.remove(0);
            }
        }
        Ok(found)
    }

    /// The verified bytes of chunks that are pinned or referenced.
    pub fn read(&self, hashes: &[Hash]) -> Result<Vec<Bytes>> {
        if self.chunks.cache_bytes().is_none() {
            return self.read_stored(hashes);
        }
        let cached: Vec<_> = hashes.iter().map(|hash| self.caches.content(hash)).collect();
        let lacking: Vec<_> = hashes
            .iter()
            .zip(&cached)
            .filter_map(|(hash, hit)| hit.is_none().then_some(*hash))
            .collect();
        let read = if lacking.is_empty() { Vec::new() } else { self.read_stored(&lacking)? };
        lacking.iter().zip(&read).for_each(|(hash, bytes)| self.caches.keep_content(*hash, bytes));
        let mut read = read.into_iter();
        Ok(cached.into_iter().filter_map(|hit| hit.or_else(|| read.next())).collect())
    }

    fn read_stored(&self, hashes: &[Hash]) -> Result<Vec<Bytes>> {
        let rows = self.catalog.view()?.get_all::<Chunk>(hashes)?;
        let chunks: Option<Vec<_>> =
            hashes.iter().zip(rows).map(|(hash, row)| Some((*hash, row?))).collect();
        let bytes =
            self.read_anywhere(&chunks.ok_or_else(|| damaged("a chunk is not in the catalog"))?)?;
        bytes
            .into_iter()
            .map(|bytes| bytes.ok_or_else(|| damaged("a chunk is missing or fails its hash")))
            .collect()
    }
}
