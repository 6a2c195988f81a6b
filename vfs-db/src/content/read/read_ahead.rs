//! Decides how long other threads read ahead for a download, once the page cache has failed it.

/// The longest stretch of read-ahead. Each return to the page cache leaves a slow disk idle for a
/// moment, so a cold file should return rarely.
const LONGEST_BYTES: u64 = 64 << 20;

/// The length of a download's read-ahead. After a miss of the page cache it lasts for as many bytes
/// as have missed so far, less those that hit. So it doubles while nothing is cached.
#[derive(Default)]
pub(super) struct ReadAhead {
    next_bytes: u64,
    left_bytes: u64,
}

impl ReadAhead {
    pub fn count_cached(&mut self, bytes: u64) {
        self.next_bytes = self.next_bytes.saturating_sub(bytes);
    }

    /// Counts a read that another thread made, and tells whether one should make the next.
    pub fn goes_on_after(&mut self, bytes: u64) -> bool {
        self.left_bytes = match self.left_bytes {
            0 => self.next_bytes,
            left => left.saturating_sub(bytes),
        };
        self.next_bytes = (self.next_bytes + bytes).min(LONGEST_BYTES);
        self.left_bytes > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// How many MiB are read ahead after one that was not cached.
    fn miss(read_ahead: &mut ReadAhead) -> usize {
        (0..).take_while(|_| read_ahead.goes_on_after(MIB)).count()
    }

    #[test]
    fn it_doubles_while_nothing_is_cached() {
        let mut read_ahead = ReadAhead::default();
        assert_eq!([(); 9].map(|()| miss(&mut read_ahead)), [0, 1, 3, 7, 15, 31, 63, 64, 64]);
        read_ahead.count_cached(60 * MIB);
        assert_eq!(miss(&mut read_ahead), 4);
    }

    #[test]
    fn there_is_none_while_the_kernel_reads_far_enough_ahead() {
        let mut read_ahead = ReadAhead::default();
        for _ in 0..9 {
            assert_eq!(miss(&mut read_ahead), 0);
            read_ahead.count_cached(MIB);
        }
    }
}
