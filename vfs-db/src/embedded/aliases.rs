//! Tells without a look at the catalog that a path passes no link and is spelled as stored.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use vfs_core::{Kind, VfsPath, fold_name};

use crate::catalog::intact;
use crate::rows::Row;

const WORDS: usize = 1 << 13;

/// A Bloom filter of the names that, in any folder, are a link's or are not stored in NFC.
pub(super) struct Aliases {
    words: Box<[AtomicU64]>,
    /// Every stored row has been noted.
    is_complete: AtomicBool,
}

impl Aliases {
    pub fn new() -> Self {
        Self { words: (0..WORDS).map(|_| 0.into()).collect(), is_complete: false.into() }
    }

    /// Must come before the row shows.
    pub fn note(&self, key: &[u8], value: &[u8]) {
        let name = Row::name_in(key);
        let is_ordinary = |(kind, stored)| kind != Kind::Symlink && stored == name;
        if !intact(key, value).and_then(Row::kind_and_name).is_some_and(is_ordinary) {
            let (word, bit) = self.place(name);
            word.fetch_or(bit, SeqCst);
        }
    }

    pub fn complete(&self) {
        self.is_complete.store(true, SeqCst);
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(SeqCst)
    }

    /// False if only the catalog can tell.
    pub fn is_plain(&self, path: &VfsPath) -> bool {
        let is_plain = |name: &str| {
            let (word, bit) = self.place(name.as_bytes());
            word.load(SeqCst) & bit == 0 && fold_name(name) == name
        };
        self.is_complete() && path.reserved_at().is_none() && path.segments().all(is_plain)
    }

    fn place(&self, name: &[u8]) -> (&AtomicU64, u64) {
        let hash = crc32fast::hash(name) as usize;
        (&self.words[hash / 64 % WORDS], 1 << (hash % 64))
    }
}
