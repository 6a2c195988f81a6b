//! The stored form of a chunk. All content passes [`encode`] on its way into a store, and [`decode`]
//! on its way out. The stored bytes are the chunk's own, and its name is their hash.

use bytes::Bytes;

use crate::catalog::rows::{Address, Chunk, ChunkKind, Hash};
use crate::store::fingerprints::Fingerprints;

/// A chunk that is ready to be stored.
pub(crate) struct Encoded {
    pub hash: Hash,
    pub kind: ChunkKind,
    pub bytes: Bytes,
}

impl Encoded {
    /// The catalog's row for this chunk, which nothing refers to yet. Without an address, the row
    /// holds the bytes itself.
    pub fn row(&self, address: Option<Address>) -> Chunk {
        let row = Chunk::inline(self.kind, self.bytes.clone());
        if address.is_some() { Chunk { address, inline: Bytes::new(), ..row } } else { row }
    }
}

/// Names a chunk, and gives the bytes to store for it.
pub(crate) fn encode(kind: ChunkKind, bytes: Bytes) -> Encoded {
    Encoded { hash: kind.hash(&bytes), kind, bytes }
}

/// The content of the chunk named `hash`, or `None` if the `stored` bytes are damaged. With
/// `fingerprints`, bytes that have passed the hash before are verified by a cheaper one.
pub(crate) fn decode(
    kind: ChunkKind,
    hash: &Hash,
    stored: Bytes,
    fingerprints: Option<&Fingerprints>,
) -> Option<Bytes> {
    let verify = || kind.hash(&stored) == *hash;
    fingerprints.map_or_else(verify, |known| known.check(hash, &stored, verify)).then_some(stored)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_chunks_own_bytes_pass_however_often_they_are_tried() {
        let (fingerprints, mut random) = (Fingerprints::new(), fastrand::Rng::with_seed(1));
        let [one, other] = [(); 2].map(|()| (0..20_000).map(|_| random.u8(..)).collect::<Vec<_>>());
        let accepts = |hash: &Hash, bytes: &[u8]| {
            decode(ChunkKind::Data, hash, bytes.to_vec().into(), Some(&fingerprints)).is_some()
        };
        let hash = ChunkKind::Data.hash(&one);
        assert!(accepts(&ChunkKind::Data.hash(&other), &other));
        for _ in 0..200 {
            let mut damaged = one.clone();
            damaged[random.usize(..one.len())] ^= 1 << random.u8(..8);
            for wrong in [&damaged[..], &damaged, &one[1..], &other] {
                assert!(!accepts(&hash, wrong));
            }
            assert!(accepts(&hash, &one));
        }
    }
}
