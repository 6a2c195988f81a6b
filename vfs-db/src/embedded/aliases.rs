//! Tells without a look at the catalog that a path passes no link and is spelled as stored.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use vfs_core::{Kind, VfsPath, fold_name};

use super::bloom::Bloom;
use crate::catalog::intact;
use crate::rows::Row;

const WORDS: usize = 1 << 13;

/// A Bloom filter of the names that, in any folder, are a link's or are not stored in NFC.
pub(super) struct Aliases {
    names: Bloom<WORDS>,
    /// Every stored row has been noted.
    is_complete: AtomicBool,
}

impl Aliases {
    pub fn new() -> Self {
        Self { names: Bloom::default(), is_complete: false.into() }
    }

    /// Must come before the row shows.
    pub fn note(&self, key: &[u8], value: &[u8]) {
        let name = Row::name_in(key);
        let is_ordinary = |(kind, stored)| kind != Kind::Symlink && stored == name;
        if !intact(key, value).and_then(Row::kind_and_name).is_some_and(is_ordinary) {
            self.names.add(name);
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
        let is_plain =
            |name: &str| !self.names.may_have(name.as_bytes()) && fold_name(name) == name;
        self.is_complete() && path.reserved_at().is_none() && path.segments().all(is_plain)
    }
}
