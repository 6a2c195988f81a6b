use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::rows::Hash;

/// The set of chunks that uploads and downloads in this process rely on.
///
/// A transfer pins a chunk and then checks that it has references. The collector notes the latest
/// commit, then reads the pins, and takes only what was garbage by that commit. So either the
/// collector sees the pin, or the transfer sees the garbage and does without it.
#[derive(Clone, Default)]
pub(crate) struct Pins(Arc<Mutex<HashMap<Hash, usize>>>);

/// A guard that keeps one chunk from being collected.
pub(crate) struct Pin(Pins, Hash);

impl Pins {
    pub fn pin(&self, hash: Hash) -> Pin {
        *self.0.lock().entry(hash).or_default() += 1;
        Pin(self.clone(), hash)
    }

    pub fn snapshot(&self) -> HashSet<Hash> {
        self.0.lock().keys().copied().collect()
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        match counts.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.1)),
        }
    }
}
