//! Which of some locks bear on a path.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use vfs_core::VfsPath;

use super::Lock;

/// The locks that one request has loaded, by key.
#[derive(Default)]
pub(crate) struct LockSet(BTreeMap<String, Vec<Arc<Lock>>>);

impl LockSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Lock>> {
        self.0.values().flatten()
    }

    /// Those rooted exactly at `key`.
    fn at(&self, key: &str) -> impl Iterator<Item = &Arc<Lock>> + use<'_> {
        self.0.get(key).into_iter().flatten()
    }

    /// Those rooted at `key` or an ancestor.
    fn along<'a>(&'a self, key: &'a VfsPath) -> impl Iterator<Item = &'a Arc<Lock>> {
        let text = if self.is_empty() { "" } else { key.as_str() };
        let ancestors = text.match_indices('/').map(move |(end, _)| &text[..end.max(1)]);
        ancestors.chain((!key.is_root()).then_some(text)).flat_map(|root| self.at(root))
    }

    /// Those whose scope holds `key`.
    pub fn covering<'a>(&'a self, key: &'a VfsPath) -> impl Iterator<Item = &'a Arc<Lock>> {
        self.along(key).filter(move |lock| lock.is_deep || lock.key == *key)
    }

    /// Those rooted strictly beneath `key`.
    pub fn beneath(&self, key: &VfsPath) -> impl Iterator<Item = &Arc<Lock>> + use<'_> {
        let start = format!("{}/", key.as_str().trim_end_matches('/'));
        let after = self.0.range::<str, _>((Excluded(start.as_str()), Unbounded));
        after.take_while(move |(root, _)| root.starts_with(&start)).flat_map(|(_, locks)| locks)
    }

    /// One that cannot stand beside a new lock of this kind at `key`.
    pub fn conflict<'a>(
        &'a self,
        key: &'a VfsPath,
        is_deep: bool,
        is_shared: bool,
    ) -> Option<&'a Arc<Lock>> {
        let mut others = self.covering(key).chain(self.beneath(key).filter(|_| is_deep));
        others.find(|other| !(is_shared && other.is_shared))
    }

    /// Those that a change at `key` may need a token for.
    pub fn concerning<'a>(&'a self, key: &'a VfsPath) -> impl Iterator<Item = &'a Arc<Lock>> {
        let near =
            self.along(key).filter(|lock| lock.is_deep || lock.key.depth() + 1 >= key.depth());
        near.chain(self.beneath(key))
    }
}

impl FromIterator<Arc<Lock>> for LockSet {
    fn from_iter<I: IntoIterator<Item = Arc<Lock>>>(locks: I) -> Self {
        let mut set = Self::default();
        for lock in locks {
            set.0.entry(lock.key.to_string()).or_default().push(lock);
        }
        set
    }
}
