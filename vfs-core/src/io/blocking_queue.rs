//! Runs many short blocking calls on few threads.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::{Error, ErrorKind, Result};

/// A task that has waited this long gets another thread, since those before it must be blocked.
const MAX_QUEUE_DELAY: Duration = Duration::from_millis(2);
/// With this many waiting tasks for each worker, another is worth waking if there is a core for it.
const TASKS_PER_THREAD: usize = 8;

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// A queue for work that usually takes microseconds, but may block. Waking a thread costs more than
/// such work, so one thread does all that is waiting, and more join only when it falls behind.
#[derive(Clone, Default)]
pub struct BlockingQueue(Arc<Mutex<State>>);

/// The waiting tasks, each with the time it came, and the threads that serve them.
#[derive(Default)]
struct State {
    tasks: VecDeque<(Instant, Box<dyn FnOnce() + Send>)>,
    /// Counts the threads that run tasks: each holds a clone. Unlike a number, this stays right if a
    /// runtime shuts down before it has started one of them.
    workers: Arc<()>,
    /// Counts in the same way the one thread that looks for overdue tasks.
    watchers: Arc<()>,
}

fn unless_taken(role: &Arc<()>) -> Option<Arc<()>> {
    (Arc::strong_count(role) == 1).then(|| role.clone())
}

impl State {
    fn wants_worker(&self) -> bool {
        let workers = Arc::strong_count(&self.workers) - 1;
        self.tasks.len() >= workers * TASKS_PER_THREAD && workers < *CORES
    }
}

impl BlockingQueue {
    /// Runs `work` and gives its result. A panic becomes an error.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = tokio::sync::oneshot::channel();
        // Lets the other requests that are ready get this far, so that one wake-up serves them all.
        tokio::task::yield_now().await;
        self.push(Box::new(move || drop(reply.send(work()))));
        answer.await.map_err(|_| Error::from(ErrorKind::Io).because("the task panicked"))?
    }

    fn push(&self, task: Box<dyn FnOnce() + Send>) {
        let (queue, mut state) = (self.clone(), self.0.lock());
        state.tasks.push_back((Instant::now(), task));
        if state.wants_worker() {
            let role = state.workers.clone();
            drop(state);
            spawn_blocking(move || queue.work(role));
        } else if let Some(role) = unless_taken(&state.watchers) {
            drop(state);
            spawn_blocking(move || queue.watch(role));
        }
    }

    /// Runs tasks until none is left. The worker stops being counted while the lock is held, or a new
    /// task could be left with nobody to run it.
    fn work(&self, role: Arc<()>) {
        loop {
            let mut state = self.0.lock();
            let Some((_, task)) = state.tasks.pop_front() else { return drop(role) };
            drop(state);
            let _ = catch_unwind(AssertUnwindSafe(task));
        }
    }

    /// Adds a worker whenever the oldest task is overdue, until the queue is empty.
    fn watch(&self, role: Arc<()>) {
        loop {
            std::thread::sleep(MAX_QUEUE_DELAY);
            let state = self.0.lock();
            match state.tasks.front() {
                None => return drop(role),
                Some((since, _)) if since.elapsed() >= MAX_QUEUE_DELAY => {
                    let (queue, helping) = (self.clone(), state.workers.clone());
                    drop(state);
                    spawn_blocking(move || queue.work(helping));
                }
                Some(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_queue_gets_a_thread_for_each_core_at_most() {
        let (mut state, mut workers) = (State::default(), Vec::new());
        for waiting in 1..=(*CORES + 1) * TASKS_PER_THREAD {
            state.tasks.push_back((Instant::now(), Box::new(|| ())));
            workers.extend(state.wants_worker().then(|| state.workers.clone()));
            assert_eq!(workers.len(), (1 + waiting / TASKS_PER_THREAD).min(*CORES));
        }
    }

    #[tokio::test]
    async fn tasks_that_block_or_panic_hold_up_no_other() {
        let (queue, all_there) = (BlockingQueue::default(), Arc::new(std::sync::Barrier::new(5)));
        let meet = |_| {
            let all_there = all_there.clone();
            queue.run(move || Ok(all_there.wait().is_leader()))
        };
        let met = futures_util::future::try_join_all((0..5).map(meet)).await.unwrap();
        assert_eq!(met.into_iter().filter(|&is_leader| is_leader).count(), 1);
        let (failed, next) = tokio::join!(queue.run::<()>(|| panic!("meant")), queue.run(|| Ok(7)));
        assert_eq!((failed.unwrap_err().kind(), next.unwrap()), (ErrorKind::Io, 7));
    }
}
