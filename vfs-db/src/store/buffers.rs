//! The buffers of transfers: a budget for large ones, and a pool, since fresh memory costs a page
//! fault for every 4 KiB.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Once this much is spare, no more is kept.
const SPARE_BYTES: usize = 12 << 20;

/// The size of a store's own [`BufferBudget`].
const BUDGET_BYTES: usize = 96 << 20;

/// The memory with which transfers gather whole batches and read ahead, one permit for each byte.
/// Nobody waits for it: a transfer that gets none goes on in small steps.
pub(crate) struct BufferBudget(Mutex<Arc<Semaphore>>);

impl BufferBudget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)).into())
    }

    pub fn replace(&self, shared: Arc<Semaphore>) {
        *self.0.lock() = shared;
    }

    /// Room for the batch in hand and the one under way, but for no more than the `file_bytes`.
    pub fn try_reserve(&self, batch_bytes: usize, file_bytes: u64) -> Option<OwnedSemaphorePermit> {
        let bytes = file_bytes.min(2 * batch_bytes as u64).try_into().ok()?;
        self.0.lock().clone().try_acquire_many_owned(bytes).ok()
    }
}

/// A pool of upload buffers. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Buffers(Arc<Mutex<Vec<Vec<u8>>>>);

/// A buffer in use, which returns to its pool when it is dropped.
struct Lent {
    buffer: Vec<u8>,
    home: Buffers,
}

impl Buffers {
    /// An empty buffer with at least this capacity.
    pub fn take(&self, capacity: usize) -> Vec<u8> {
        let mut buffer = self.0.lock().pop().unwrap_or_default();
        buffer.clear();
        buffer.reserve_exact(capacity);
        buffer
    }

    /// The buffer comes back once the last slice of the result is dropped.
    pub fn lend(&self, buffer: Vec<u8>) -> Bytes {
        Bytes::from_owner(Lent { buffer, home: self.clone() })
    }

    pub fn free_spare(&self) {
        let _freed_without_the_lock = std::mem::take(&mut *self.0.lock());
    }
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let mut spare = self.home.0.lock();
        if spare.iter().map(Vec::capacity).sum::<usize>() < SPARE_BYTES {
            spare.push(std::mem::take(&mut self.buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_used_again_only_after_its_last_slice() {
        let (buffers, buffer) = (Buffers::default(), vec![7; 100]);
        let place = buffer.as_ptr();
        let slice = buffers.lend(buffer).slice(98..);
        let other = buffers.take(100);
        assert_ne!(other.as_ptr(), place);
        assert_eq!(slice, [7, 7][..]);
        drop(slice);
        let again = buffers.take(100);
        assert_eq!((again.as_ptr(), again.len()), (place, 0));
    }

    #[test]
    fn little_is_kept_and_not_for_good() {
        let buffers = Buffers::default();
        drop([(); 50].map(|()| buffers.lend(buffers.take(1 << 20))));
        assert_eq!(buffers.0.lock().len(), 12);
        buffers.free_spare();
        assert!(buffers.0.lock().is_empty());
    }
}
