//! Reuses the buffers of a download.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

/// With this many buffers in turn, the oldest has usually been sent by the time another is needed.
const POOL_SIZE: usize = 3;

/// A few read buffers that are used in turn, which keeps them in the processor's cache and spares
/// clearing them.
#[derive(Default)]
pub struct BufferPool(VecDeque<Bytes>);

impl BufferPool {
    /// A buffer of `length` bytes, which may still hold what it was last used for.
    pub fn buffer(&mut self, length: usize) -> BytesMut {
        let returned = (self.0.len() >= POOL_SIZE).then(|| self.0.pop_front()).flatten();
        let mut buffer = returned.and_then(|bytes| bytes.try_into_mut().ok()).unwrap_or_default();
        buffer.resize(length, 0);
        buffer
    }

    /// Offers the buffer of `bytes` for reuse, which happens only if all its clones are gone by then.
    pub fn recycle(&mut self, bytes: &Bytes) {
        self.0.truncate(POOL_SIZE - 1);
        self.0.push_back(bytes.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_few_and_gives_none_that_is_in_use() {
        let (mut pool, lent) =
            (BufferPool::default(), [1, 2, 3, 4, 5].map(|n| Bytes::from(vec![n])));
        lent.iter().for_each(|bytes| pool.recycle(bytes));
        assert_eq!(pool.0.len(), POOL_SIZE);
        assert_eq!(pool.buffer(1), [0][..]);
        drop(lent);
        pool.recycle(&Bytes::new());
        assert_eq!(pool.buffer(1), [2][..]);
    }
}
