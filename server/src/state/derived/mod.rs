//! Facts that are derived from a file's content, such as checksums and thumbnails.
//!
//! It is a cache: each node has its own, and losing it costs only time. A fact is filed under its
//! content, so it cannot go stale, and only a caller who may see the file can name it.

mod shelf;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use vfs_core::{Entry, Subtree, Vfs, VfsPath};

use self::store::Store;
pub(crate) use self::store::erase_facts_in;

/// The name of the facts' folder within a state folder.
pub(crate) const DERIVED_FOLDER: &str = "derived";

/// A kind of fact. Each has its own room, so that one never pushes out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum FactKind {
    Checksums,
    Thumbnail,
}

/// The name of one fact about one content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FactKey {
    kind: FactKind,
    digest: [u8; 16],
    /// How often the facts had been erased when it was made.
    erasures: u64,
}

/// The cache of derived facts. Clones share it.
#[derive(Clone)]
pub(crate) struct Derived {
    store: Arc<tokio::sync::Mutex<Store>>,
    erasures: Arc<AtomicU64>,
}

impl Derived {
    /// Without a folder, the facts stay in memory. Nothing is opened or made until one is needed.
    pub fn new(folder: Option<PathBuf>) -> Self {
        Self { store: Arc::new(Store::new(folder).into()), erasures: Arc::default() }
    }

    /// Names the folder, before any fact is asked for.
    pub fn keep_in(&self, folder: PathBuf) {
        if let Ok(mut store) = self.store.try_lock() {
            *store = Store::new(Some(folder));
        }
    }

    /// The key for the content that `entry` has at `path`. `variant` tells its facts of one kind apart.
    /// Make it before reading the content, so that a purge in between keeps the fact out.
    pub fn key(
        &self,
        kind: FactKind,
        fs: &dyn Vfs,
        path: &VfsPath,
        entry: &Entry,
        variant: &str,
    ) -> FactKey {
        // The contract promises only that a tag tells one path's contents apart. On FAT or FUSE, two
        // files can get the same one.
        let (scope, tag) = match entry.has_unique_etag {
            true => (fs.mount_point(path), entry.etag),
            false => (path.clone(), Subtree::of(entry).tag),
        };
        let hash = blake3::hash(format!("{scope}\0{tag}\0{}\0{variant}", entry.size).as_bytes());
        let digest = std::array::from_fn(|index| hash.as_bytes()[index]);
        FactKey { kind, digest, erasures: self.erasures.load(SeqCst) }
    }

    pub async fn get(&self, key: FactKey) -> Option<Bytes> {
        self.get_all(vec![key]).await.pop().flatten()
    }

    pub async fn get_all(&self, keys: Vec<FactKey>) -> Vec<Option<Bytes>> {
        let count = keys.len();
        let get = move |store: &mut Store| -> anyhow::Result<Vec<_>> {
            keys.iter().map(|key| store.shelf(key.kind).get(&key.digest)).collect()
        };
        self.run(get).await.unwrap_or_else(|| vec![None; count])
    }

    /// Keeps a fact if it can.
    pub async fn put(&self, key: FactKey, value: Bytes) {
        let erasures = self.erasures.clone();
        self.run(move |store| match erasures.load(SeqCst) == key.erasures {
            true => store.shelf(key.kind).put(&key.digest, &value),
            false => Ok(()),
        })
        .await;
    }

    /// Erases all facts if anything in `tree` has been purged since the last call, and otherwise writes
    /// the new ones out. While there are none, it does not ask the tree.
    pub async fn keep_up(&self, tree: &dyn Vfs) {
        if self.run(|store| Ok(store.may_hold_facts())).await != Some(true) {
            return;
        }
        let marks = tree.history().purge_marks().await.unwrap_or_default();
        let erasures = self.erasures.clone();
        self.run(move |store| {
            if store.is_purged(&marks) {
                erasures.fetch_add(1, SeqCst);
                store.erase()?;
                store.note_purges(&marks)?;
            }
            store.flush()
        })
        .await;
    }

    /// Writes the new facts out.
    pub async fn flush(&self) {
        self.run(Store::flush).await;
    }

    /// After a failure the facts are thrown away, since redb refuses a file once a write has failed, and
    /// may panic over a damaged one.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> anyhow::Result<T> + Send + 'static,
    ) -> Option<T> {
        let mut store = self.store.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&mut store)).await;
        let error = match done.map_err(anyhow::Error::from).flatten() {
            Ok(done) => return Some(done),
            Err(error) => error,
        };
        tracing::warn!("the cache of checksums and thumbnails starts afresh: {error:#}");
        let mut store = self.store.clone().lock_owned().await;
        let _ = tokio::task::spawn_blocking(move || store.erase()).await;
        None
    }
}
