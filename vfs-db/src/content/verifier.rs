//! Verifies chunks that are read again and again for an eighth of the cost of their hash.

use quick_cache::sync::Cache;
use twox_hash::XxHash3_128;

use crate::rows::{ChunkKind, Hash};

/// About 2.5 GiB of content.
const REMEMBERED_CHUNKS: usize = 1 << 15;

/// Remembers a fingerprint of the bytes that passed their hash. Only the hash can refuse a chunk.
/// It tells damage, not forgery; whoever can write to the store can change the hashes as well.
pub(crate) struct Verifier {
    fingerprints: Cache<Hash, u128>,
    /// Random, so that the same damage cannot pass after every start.
    seed: u64,
}

impl Verifier {
    pub fn new() -> Self {
        let seed = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        Self { fingerprints: Cache::new(REMEMBERED_CHUNKS), seed }
    }

    /// Whether these are the bytes of the data chunk with this hash.
    pub fn accepts(&self, hash: &Hash, bytes: &[u8]) -> bool {
        let fingerprint = XxHash3_128::oneshot_with_seed(self.seed, bytes);
        if self.fingerprints.get(hash) == Some(fingerprint) {
            return true;
        }
        let is_intact = ChunkKind::Data.hash(bytes) == *hash;
        if is_intact {
            self.fingerprints.insert(*hash, fingerprint);
        }
        is_intact
    }

    pub fn forget(&self) {
        self.fingerprints.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_chunks_own_bytes_pass_however_often_they_are_tried() {
        let (verifier, mut random) = (Verifier::new(), fastrand::Rng::with_seed(1));
        let [one, other] = [(); 2].map(|()| (0..20_000).map(|_| random.u8(..)).collect::<Vec<_>>());
        let hash = ChunkKind::Data.hash(&one);
        assert!(verifier.accepts(&ChunkKind::Data.hash(&other), &other));
        for _ in 0..200 {
            let mut damaged = one.clone();
            damaged[random.usize(..one.len())] ^= 1 << random.u8(..8);
            for wrong in [&damaged[..], &damaged, &one[1..], &other] {
                assert!(!verifier.accepts(&hash, wrong));
            }
            assert!(verifier.accepts(&hash, &one));
        }
    }
}
