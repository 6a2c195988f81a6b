use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

/// Stands between an event and its task.
struct Bell {
    has_rung: AtomicBool,
    task: Mutex<Waker>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, SeqCst);
        let task = self.task.lock().clone();
        task.wake();
    }
}

/// Waits for `event`, but polls it only when it asks to be, and not whenever its task runs.
/// `FuturesUnordered` would do that too, but touches far more memory to find nothing to do.
pub(crate) async fn when_woken(event: impl Future) {
    let (mut event, mut task) = (std::pin::pin!(event), Waker::noop().clone());
    let bell = Arc::new(Bell { has_rung: true.into(), task: task.clone().into() });
    poll_fn(|cx| {
        if !task.will_wake(cx.waker()) {
            task = cx.waker().clone();
            *bell.task.lock() = task.clone();
        }
        if !bell.has_rung.load(SeqCst) {
            return Poll::Pending;
        }
        bell.has_rung.store(false, SeqCst);
        event.as_mut().poll(&mut Context::from_waker(&bell.clone().into())).map(drop)
    })
    .await
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn it_polls_once_for_each_wake_and_wakes_the_latest_task() {
        let wakers = Mutex::new(Vec::new());
        let event = poll_fn(|cx| {
            wakers.lock().push(cx.waker().clone());
            if wakers.lock().len() < 3 { Poll::Pending } else { Poll::Ready(()) }
        });
        let mut waiting = Box::pin(when_woken(event));
        for polls in 1..3 {
            let task =
                Arc::new(Bell { has_rung: false.into(), task: Waker::noop().clone().into() });
            assert!(waiting.as_mut().now_or_never().is_none());
            assert!(
                waiting.poll_unpin(&mut Context::from_waker(&task.clone().into())).is_pending()
            );
            assert_eq!((wakers.lock().len(), task.has_rung.load(SeqCst)), (polls, false));
            wakers.lock()[polls - 1].wake_by_ref();
            assert!(task.has_rung.load(SeqCst));
        }
        assert!(waiting.now_or_never().is_some());
    }
}
