//! The memory that files take on their way. Not a stable interface.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

/// Beyond this size an upload goes to the disk as it arrives, and leaves the page cache. Otherwise
/// it would push out what others read, and make their syncs wait for all of it.
pub const CACHED_UPLOAD_BYTES: u64 = 8 << 20;
/// The oldest is usually back by the time another is needed.
const LENT_BUFFERS: usize = 3;

/// Uses a few buffers in turn, which keeps them in the processor's cache and spares clearing them.
#[derive(Default)]
pub struct Lender(VecDeque<Bytes>);

impl Lender {
    /// A buffer with any content.
    pub fn buffer(&mut self, length: usize) -> BytesMut {
        let returned = (self.0.len() >= LENT_BUFFERS).then(|| self.0.pop_front()).flatten();
        let mut buffer = returned.and_then(|bytes| bytes.try_into_mut().ok()).unwrap_or_default();
        buffer.resize(length, 0);
        buffer
    }

    /// Takes the buffer of `bytes` back once all others have dropped it.
    pub fn lend(&mut self, bytes: &Bytes) {
        // A task that has changed threads may lend what another lender gave it.
        self.0.truncate(LENT_BUFFERS - 1);
        self.0.push_back(bytes.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_few_and_gives_none_that_is_in_use() {
        let (mut lender, lent) = (Lender::default(), [1, 2, 3, 4, 5].map(|n| Bytes::from(vec![n])));
        lent.iter().for_each(|bytes| lender.lend(bytes));
        assert_eq!(lender.0.len(), LENT_BUFFERS);
        assert_eq!(lender.buffer(1), [0][..]);
        drop(lent);
        lender.lend(&Bytes::new());
        assert_eq!(lender.buffer(1), [2][..]);
    }
}
