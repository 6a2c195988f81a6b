//! Keeps the blocking calls of our backends off the async runtime. Not a stable interface.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::{Error, ErrorKind, Result};

/// A task that has waited this long in a [`Lane`] gets another thread.
const PATIENCE: Duration = Duration::from_millis(2);
/// So many waiting tasks for each thread are worth waking another, while there are cores for it.
const TASKS_PER_THREAD: usize = 8;

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// Runs `work` on a thread of its own. A panic becomes an error.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    finished(spawn_blocking(work)).await
}

/// The result of a task.
pub async fn finished<T>(task: JoinHandle<Result<T>>) -> Result<T> {
    task.await.map_err(|error| Error::from(ErrorKind::Io).because(error.to_string()))?
}

/// A queue for work that usually takes microseconds, but may block. Waking a thread costs more than
/// such work, so one thread does all that is waiting, and more join only when it falls behind.
#[derive(Clone, Default)]
pub struct Lane(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    tasks: VecDeque<(Instant, Box<dyn FnOnce() + Send>)>,
    /// Each thread that works, or that watches, holds a clone. Should a runtime shut down before it
    /// has started one, the count is still right.
    workers: Arc<()>,
    watchers: Arc<()>,
}

fn unless_taken(role: &Arc<()>) -> Option<Arc<()>> {
    (Arc::strong_count(role) == 1).then(|| role.clone())
}

impl Queue {
    fn wants_worker(&self) -> bool {
        let workers = Arc::strong_count(&self.workers) - 1;
        self.tasks.len() >= workers * TASKS_PER_THREAD && workers < *CORES
    }
}

impl Lane {
    /// Like [`blocking`].
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = tokio::sync::oneshot::channel();
        self.start(move || drop(reply.send(work()))).await;
        answer.await.map_err(|_| Error::from(ErrorKind::Io).because("the task panicked"))?
    }

    /// Queues `work`, and does not wait for it.
    pub async fn start(&self, work: impl FnOnce() + Send + 'static) {
        // Lets the other requests that are ready get this far, so that one wake-up serves them all.
        tokio::task::yield_now().await;
        self.push(Box::new(work));
    }

    fn push(&self, task: Box<dyn FnOnce() + Send>) {
        let (lane, mut queue) = (self.clone(), self.0.lock());
        queue.tasks.push_back((Instant::now(), task));
        if queue.wants_worker() {
            let role = queue.workers.clone();
            drop(queue);
            spawn_blocking(move || lane.work(role));
        } else if let Some(role) = unless_taken(&queue.watchers) {
            drop(queue);
            spawn_blocking(move || lane.watch(role));
        }
    }

    /// Roles are given up under the lock, or a new task could be left with nobody to run it.
    fn work(&self, role: Arc<()>) {
        loop {
            let mut queue = self.0.lock();
            let Some((_, task)) = queue.tasks.pop_front() else { return drop(role) };
            drop(queue);
            let _ = catch_unwind(AssertUnwindSafe(task));
        }
    }

    fn watch(&self, role: Arc<()>) {
        loop {
            std::thread::sleep(PATIENCE);
            let queue = self.0.lock();
            match queue.tasks.front() {
                None => return drop(role),
                Some((since, _)) if since.elapsed() >= PATIENCE => {
                    let (lane, helping) = (self.clone(), queue.workers.clone());
                    drop(queue);
                    spawn_blocking(move || lane.work(helping));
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
        let (mut queue, mut workers) = (Queue::default(), Vec::new());
        for waiting in 1..=(*CORES + 1) * TASKS_PER_THREAD {
            queue.tasks.push_back((Instant::now(), Box::new(|| ())));
            workers.extend(queue.wants_worker().then(|| queue.workers.clone()));
            assert_eq!(workers.len(), (1 + waiting / TASKS_PER_THREAD).min(*CORES));
        }
    }

    #[tokio::test]
    async fn tasks_that_block_or_panic_hold_up_no_other() {
        let (lane, all_there) = (Lane::default(), Arc::new(std::sync::Barrier::new(5)));
        let meet = |_| {
            let all_there = all_there.clone();
            lane.run(move || Ok(all_there.wait().is_leader()))
        };
        let met = futures_util::future::try_join_all((0..5).map(meet)).await.unwrap();
        assert_eq!(met.into_iter().filter(|&is_leader| is_leader).count(), 1);
        let (failed, next) = tokio::join!(lane.run::<()>(|| panic!("meant")), lane.run(|| Ok(7)));
        assert_eq!((failed.unwrap_err().kind(), next.unwrap()), (ErrorKind::Io, 7));
    }
}
