//! The threads and memory that the command runs on.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{Builder, Runtime};

pub(super) fn start() -> std::io::Result<Runtime> {
    static AWAKE: Awake = Awake(AtomicUsize::new(0));
    keep_receive_buffers();
    Builder::new_multi_thread()
        .enable_all()
        .on_thread_unpark(|| AWAKE.enter())
        .on_thread_park(|| {
            // A worker may have taken the core of another, in the middle of its request. The kernel
            // would leave that one waiting for a tick, even though this one sleeps now and then.
            if AWAKE.leave_others() {
                std::thread::yield_now();
            }
        })
        .build()
}

/// For builds without jemalloc.
/// glibc keeps twice as much free memory as the largest block freed so far; see mallopt(3). With
/// less than this, an upload's receive buffers go back to the kernel and are faulted in again.
fn keep_receive_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
}

/// Counts the workers that have been woken.
struct Awake(AtomicUsize);

thread_local! {
    /// A worker starts without being woken.
    static IS_COUNTED: Cell<bool> = const { Cell::new(false) };
}

impl Awake {
    fn enter(&self) {
        IS_COUNTED.set(true);
        self.0.fetch_add(1, Relaxed);
    }

    /// Tells whether another stays awake.
    fn leave_others(&self) -> bool {
        IS_COUNTED.take() && self.0.fetch_sub(1, Relaxed) > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Otherwise a lone client would wait while a busy program has the core.
    #[test]
    fn the_last_worker_to_sleep_does_not_give_way() {
        let awake = Awake(AtomicUsize::new(0));
        let on_another = |work: fn(&Awake) -> bool| {
            std::thread::scope(|scope| scope.spawn(|| work(&awake)).join().unwrap())
        };
        awake.enter();
        assert!(!on_another(Awake::leave_others), "it was never woken");
        assert!(on_another(|awake| {
            awake.enter();
            awake.leave_others()
        }));
        assert!(!awake.leave_others());
    }
}
