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

/// A guard that keeps one chunk or folder from being collected.
pub(crate) struct Pin(Pins, Hash);

/// What is pinned for a folder, in place of a chunk's hash.
fn folder_name(id: u64) -> Hash {
    std::array::from_fn(|index| id.to_be_bytes().get(index).copied().unwrap_or(u8::MAX))
}

impl Pins {
    pub fn pin(&self, hash: Hash) -> Pin {
        *self.0.lock().entry(hash).or_default() += 1;
        Pin(self.clone(), hash)
    }

    /// Keeps a folder that is still being built from being collected. It must be pinned within the
    /// transaction that makes it, and only in a catalog with one writer.
    pub fn pin_folder(&self, id: u64) -> Pin {
        self.pin(folder_name(id))
    }

    pub fn holds_folder(&self, id: u64) -> bool {
        self.0.lock().contains_key(&folder_name(id))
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
