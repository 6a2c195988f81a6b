//! The way of an upload's stored chunks into the catalog.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use vfs_core::{Result, VfsPath};

use crate::catalog::Purpose;
use crate::catalog::rows::{Chunk, Hash};
use crate::store::pins::Pin;
use crate::store::{Pending, Store, Suspects};
use crate::tree::Edit;

/// A set of stored chunks that the catalog does not know yet. They are pinned, and are freed unless
/// they get entered.
pub(crate) struct Batch {
    pub(super) fresh: HashMap<Hash, Chunk>,
    /// Each new index with its children.
    pub(super) indexes: Vec<(Hash, Vec<Hash>)>,
    pub(super) pins: Vec<Pin>,
    suspects: Suspects,
    is_entered: AtomicBool,
}

impl Batch {
    pub(super) fn new(store: &Store) -> Self {
        let (fresh, indexes, pins, is_entered) = Default::default();
        Self { fresh, indexes, pins, suspects: store.suspects.clone(), is_entered }
    }

    pub fn purpose(&self) -> Purpose {
        if self.fresh.values().any(|chunk| chunk.address.is_some()) {
            Purpose::Upload
        } else {
            Purpose::Change
        }
    }

    pub fn enter(&self, edit: &mut Edit) -> Result<()> {
        for (hash, children) in &self.indexes {
            if edit.transaction.claim::<Chunk>(hash)?.is_none() {
                children.iter().for_each(|child| edit.refer_to_chunk(*child, 1));
            }
        }
        self.fresh.iter().for_each(|(hash, chunk)| edit.add_chunk(*hash, chunk.clone()));
        Ok(())
    }

    /// Spares the collector a look at chunks whose commit is known to have succeeded.
    pub fn confirm(&self) {
        self.is_entered.store(true, Relaxed);
    }

    /// Begins to enter the chunks in a transaction of their own.
    pub fn enter_alone(self: Arc<Self>, store: &Store, purpose: Purpose) -> Entering {
        let batch = self.clone();
        let enter = move |edit: &mut Edit| {
            // A repair that counts references must not have them change.
            edit.transaction.lock(&[VfsPath::root()], true).and_then(|()| batch.enter(edit))
        };
        Entering { commit: Some(store.begin_edit(purpose, enter)), batch: self }
    }
}

/// A batch whose transaction is under way. If this is dropped early, the collector finds out
/// whether that committed.
#[must_use]
pub(crate) struct Entering {
    batch: Arc<Batch>,
    /// `None` once its outcome has been returned.
    commit: Option<Pending<()>>,
}

impl Entering {
    pub fn holds(&self, hash: &Hash) -> bool {
        self.batch.fresh.contains_key(hash)
    }

    /// Fails if the transaction has already failed. Does not wait.
    pub fn check(&mut self) -> Result<()> {
        if self.commit.as_ref().is_some_and(Pending::has_ended) { self.wait() } else { Ok(()) }
    }

    /// Blocks until the transaction has ended.
    pub fn wait(&mut self) -> Result<()> {
        self.commit.take().map_or(Ok(()), |commit| commit.wait().map(|()| self.batch.confirm()))
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !*self.is_entered.get_mut() {
            self.suspects
                .add(self.fresh.iter().filter_map(|(hash, chunk)| Some((*hash, chunk.address?))));
        }
    }
}
