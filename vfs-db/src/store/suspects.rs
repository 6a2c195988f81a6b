use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::rows::{Address, Hash};

/// Beyond this many, unused chunks are left for the sweep at the next start.
const MAX_SUSPECTS: usize = 500_000;

/// A list of stored chunks that the catalog probably does not refer to. The collector makes sure,
/// and deletes them.
#[derive(Clone, Default)]
pub(crate) struct Suspects(Arc<Mutex<Vec<(Hash, Address)>>>);

impl Suspects {
    pub fn add(&self, chunks: impl IntoIterator<Item = (Hash, Address)>) {
        let mut all = self.0.lock();
        let room = MAX_SUSPECTS.saturating_sub(all.len());
        all.extend(chunks.into_iter().take(room));
    }

    pub fn take(&self) -> Vec<(Hash, Address)> {
        std::mem::take(&mut self.0.lock())
    }
}
