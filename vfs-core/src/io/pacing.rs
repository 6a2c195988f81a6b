//! Shares a disk between large writes and the syncs of all others.
//!
//! A sync waits for whatever the disk was given before. So a large write is synced in steps, which
//! shrink and leave gaps while others sync.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The most that a large write leaves unsynced. Steps are this large while nobody else syncs.
pub const LARGEST_STEP_BYTES: u64 = 8 << 20;
/// The step for a disk that keeps up with an upload: small, so that the disk works while more arrives.
pub const EAGER_STEP_BYTES: u64 = 2 << 20;
/// Steps shrink to this while others sync.
const SMALLEST_STEP_BYTES: u64 = 1 << 20;
/// Steps stop shrinking once one takes no longer than this many small syncs, because a shorter one
/// would be spent mostly on the disk's latency.
const SYNCS_PER_STEP: u32 = 4;
/// A gap ends once nobody has synced for this long.
const QUIET_TIME: Duration = Duration::from_millis(1);

/// The pace of large writes on one served folder or store: their step size, and the gaps between steps.
pub struct Pacer {
    step_bytes: AtomicU64,
    /// How many urgent syncs are running.
    under_way: AtomicUsize,
    /// How many urgent syncs have ended.
    ended: AtomicU64,
    /// How long the latest urgent sync took.
    last_micros: AtomicU64,
}

impl Default for Pacer {
    fn default() -> Self {
        let (under_way, ended, last_micros) = Default::default();
        Self { step_bytes: LARGEST_STEP_BYTES.into(), under_way, ended, last_micros }
    }
}

impl Pacer {
    /// How much a large write may leave for its next sync.
    pub fn step_bytes(&self) -> u64 {
        self.step_bytes.load(Relaxed)
    }

    /// Runs a sync that a client waits for. It is never held back.
    pub fn urgently<T>(&self, sync: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        self.under_way.fetch_add(1, Relaxed);
        let result = sync();
        self.last_micros.store(started.elapsed().as_micros() as u64, Relaxed);
        self.ended.fetch_add(1, Relaxed);
        self.under_way.fetch_sub(1, Relaxed);
        result
    }

    /// Runs the sync of one step of a large write. Then leaves a gap while others sync, at most as
    /// long as the step took.
    pub fn step<T>(&self, sync: impl FnOnce() -> T) -> T {
        let (started, mut seen) = (Instant::now(), self.ended.load(Relaxed));
        let mut others_sync = || {
            let ended = self.ended.load(Relaxed);
            std::mem::replace(&mut seen, ended) != ended || self.under_way.load(Relaxed) > 0
        };
        let result = sync();
        let (took, is_shared) = (started.elapsed(), others_sync());
        let mut is_wanted = is_shared;
        while is_wanted && started.elapsed() < 2 * took {
            std::thread::sleep(QUIET_TIME.min(took));
            is_wanted = others_sync();
        }
        self.adapt(took, is_shared);
        result
    }

    /// Sizes the next step, given how long the last `took` and whether others synced meanwhile.
    fn adapt(&self, took: Duration, is_shared: bool) {
        let small_sync = Duration::from_micros(self.last_micros.load(Relaxed));
        let bytes = match is_shared && took > small_sync * SYNCS_PER_STEP {
            true => self.step_bytes() / 2,
            false => self.step_bytes() * 2,
        };
        self.step_bytes.store(bytes.clamp(SMALLEST_STEP_BYTES, LARGEST_STEP_BYTES), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP_TIME: Duration = Duration::from_millis(5);

    fn next_steps_in_mib(pacer: &Pacer) -> [u64; 4] {
        std::array::from_fn(|_| {
            pacer.step(|| std::thread::sleep(STEP_TIME));
            pacer.step_bytes() >> 20
        })
    }

    /// The small sync outlasts the steps, as one that hangs would.
    #[test]
    fn steps_shrink_and_leave_gaps_only_while_others_sync() {
        let pacer = Pacer::default();
        assert_eq!(next_steps_in_mib(&pacer), [8, 8, 8, 8]);
        let started = Instant::now();
        assert_eq!(pacer.urgently(|| next_steps_in_mib(&pacer)), [4, 2, 1, 1]);
        assert!(started.elapsed() >= 8 * STEP_TIME, "no gaps");
        assert_eq!(next_steps_in_mib(&pacer), [2, 4, 8, 8]);
    }

    #[test]
    fn steps_stay_large_where_every_sync_is_slow() {
        let pacer = Pacer::default();
        pacer.urgently(|| std::thread::sleep(STEP_TIME));
        pacer.adapt(STEP_TIME * 3, true);
        assert_eq!(pacer.step_bytes(), LARGEST_STEP_BYTES);
    }
}
