//! The disk is free from the end of one sync of the journal until the next batch has run. Writes
//! that nobody waits for are synced in small steps that begin then.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Each step costs a sync, so where those are slow, steps must be large.
const STEP_BYTES_PER_SYNC_MICROSECOND: u64 = 2 << 10;
const SMALLEST_STEP_BYTES: u64 = 256 << 10;
/// How long a step waits for a lull.
const PATIENCE: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Lulls {
    commits: Mutex<Commits>,
    begun: Condvar,
}

#[derive(Default)]
struct Commits {
    /// It falls at once but rises slowly, since a sync may have waited behind a step.
    sync_time: Option<Duration>,
    may_go_on: bool,
}

impl Lulls {
    /// The journal has been synced, which `took` so long.
    pub fn begin(&self, took: Duration) {
        let mut commits = self.commits.lock();
        let sync_time = commits.sync_time.map_or(took, |time| took.min(time + time / 64));
        *commits = Commits { sync_time: Some(sync_time), may_go_on: true };
        self.begun.notify_all();
    }

    /// The commits wait for the steps, which therefore must not wait for them.
    pub fn hurry(&self) {
        self.commits.lock().may_go_on = false;
        self.begun.notify_all();
    }

    pub fn step_bytes(&self) -> u64 {
        let micros = self.commits.lock().sync_time.unwrap_or_default().as_micros() as u64;
        (micros * STEP_BYTES_PER_SYNC_MICROSECOND).max(SMALLEST_STEP_BYTES)
    }

    /// False if none came soon.
    pub fn await_next(&self) -> bool {
        let mut commits = self.commits.lock();
        let is_woken =
            commits.may_go_on && !self.begun.wait_for(&mut commits, PATIENCE).timed_out();
        is_woken && commits.may_go_on
    }

    /// Waits for the next, and tells how much to write in it. Without one, that is everything.
    pub fn await_step(&self) -> u64 {
        if self.await_next() { self.step_bytes() } else { u64::MAX }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    const QUICK: Duration = Duration::from_micros(256);

    #[test]
    fn steps_grow_with_a_slow_disk_but_not_with_a_few_slow_syncs() {
        let lulls = Lulls::default();
        let kib_after = |syncs: usize, took| {
            (0..syncs).for_each(|_| lulls.begin(took));
            lulls.step_bytes() >> 10
        };
        assert_eq!(kib_after(1, QUICK), 512);
        assert!(kib_after(10, 16 * QUICK) < 600);
        assert_eq!(kib_after(200, 16 * QUICK), 8192);
        assert_eq!(kib_after(1, QUICK / 16), 256);
    }

    #[test]
    fn steps_are_small_only_while_commits_go_on() {
        let lulls = Arc::<Lulls>::default();
        lulls.begin(QUICK);
        assert_eq!(lulls.await_step(), u64::MAX);
        let committing = Arc::downgrade(&lulls);
        std::thread::spawn(move || {
            while let Some(lulls) = committing.upgrade() {
                lulls.begin(QUICK);
                std::thread::sleep(QUICK);
            }
        });
        assert!((0..10_000).any(|_| lulls.await_step() == 512 << 10));
    }

    #[test]
    fn a_hurry_is_no_lull() {
        let lulls = Lulls::default();
        lulls.begin(QUICK);
        std::thread::scope(|scope| {
            let step = scope.spawn(|| lulls.await_step());
            std::thread::sleep(PATIENCE / 5);
            lulls.hurry();
            assert_eq!(step.join().unwrap(), u64::MAX);
        });
    }
}
