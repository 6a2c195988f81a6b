//! Tells without a look at the catalog that a path passes no link and is spelled as stored.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use vfs_core::{Kind, VfsPath, fold_name};

use crate::catalog::intact;
use crate::catalog::rows::Row;

/// The size of the filter: 64 KiB.
const WORDS: usize = 1 << 13;

/// A Bloom filter of the names that, in any folder, are a link's or are not stored in NFC. A path
/// with none of them resolves to itself, so the access check needs no read of the catalog.
pub(crate) struct Aliases {
    words: Box<[AtomicU64]>,
    /// Whether every stored row has been noted. Until then the filter tells nothing.
    is_complete: AtomicBool,
}

impl Aliases {
    pub fn new() -> Self {
        Self { words: (0..WORDS).map(|_| 0.into()).collect(), is_complete: false.into() }
    }

    /// Adds a row's name if it is an alias. Must be called before the row is visible.
    pub fn note(&self, key: &[u8], value: &[u8]) {
        let name = Row::name_in(key);
        let is_ordinary = |(kind, stored)| kind != Kind::Symlink && stored == name;
        if !intact(key, value).and_then(Row::kind_and_name).is_some_and(is_ordinary) {
            let (word, bits) = self.word_and_bits(name);
            word.fetch_or(bits, SeqCst);
        }
    }

    fn may_have(&self, name: &[u8]) -> bool {
        let (word, bits) = self.word_and_bits(name);
        word.load(SeqCst) & bits == bits
    }

    fn word_and_bits(&self, name: &[u8]) -> (&AtomicU64, u64) {
        let hash = twox_hash::XxHash3_64::oneshot(name);
        (&self.words[(hash >> 32) as usize % WORDS], 1 << (hash % 64) | 1 << (hash / 64 % 64))
    }

    pub fn complete(&self) {
        self.is_complete.store(true, SeqCst);
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(SeqCst)
    }

    /// False if only the catalog can tell.
    pub fn is_plain(&self, path: &VfsPath) -> bool {
        let is_plain = |name: &str| !self.may_have(name.as_bytes()) && fold_name(name) == name;
        self.is_complete() && path.reserved_at().is_none() && path.segments().all(is_plain)
    }
}
