//! A set that may claim keys it was never given, but forgets none.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub(super) struct Bloom<const WORDS: usize>(Box<[AtomicU64]>);

impl<const WORDS: usize> Default for Bloom<WORDS> {
    fn default() -> Self {
        Self((0..WORDS).map(|_| 0.into()).collect())
    }
}

impl<const WORDS: usize> Bloom<WORDS> {
    pub fn add(&self, key: &[u8]) {
        let (word, bits) = self.word_and_bits(key);
        word.fetch_or(bits, SeqCst);
    }

    pub fn may_have(&self, key: &[u8]) -> bool {
        let (word, bits) = self.word_and_bits(key);
        word.load(SeqCst) & bits == bits
    }

    fn word_and_bits(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = twox_hash::XxHash3_64::oneshot(key);
        (&self.0[(hash >> 32) as usize % WORDS], 1 << (hash % 64) | 1 << (hash / 64 % 64))
    }
}
