//! Verifies chunks that are read again and again for an eighth of the cost of their hash.

use quick_cache::sync::Cache;
use twox_hash::XxHash3_128;

use crate::catalog::rows::Hash;

/// Enough for about 2.5 GiB of content.
const REMEMBERED_CHUNKS: usize = 1 << 15;

/// A cache of cheap fingerprints of the chunks that have passed their hash. Only the hash can
/// refuse a chunk. A fingerprint detects damage but not forgery; whoever can write to the store can
/// change the hashes as well.
pub(crate) struct Fingerprints {
    verified: Cache<Hash, u128>,
    /// Random, so that the same damage cannot pass after every start.
    seed: u64,
}

impl Fingerprints {
    pub fn new() -> Self {
        let seed = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        Self { verified: Cache::new(REMEMBERED_CHUNKS), seed }
    }

    /// Whether `bytes` passed as this chunk before, or else pass `verify` now.
    pub fn check(&self, hash: &Hash, bytes: &[u8], verify: impl FnOnce() -> bool) -> bool {
        let fingerprint = XxHash3_128::oneshot_with_seed(self.seed, bytes);
        if self.verified.get(hash) == Some(fingerprint) {
            return true;
        }
        let is_intact = verify();
        if is_intact {
            self.verified.insert(*hash, fingerprint);
        }
        is_intact
    }

    pub fn forget(&self) {
        self.verified.clear();
    }
}
