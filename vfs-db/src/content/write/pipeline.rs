//! Blocking tasks that prepare their parts in parallel, and apply them to one value in order.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};
use vfs_core::{Error, ErrorKind, Result};

use crate::store::finished;

/// A value, and the queue of blocking tasks that each change it in turn.
pub(super) struct OrderedPipeline<T> {
    value: Handoff<T>,
    /// Oldest first. One that fails drops the value, which fails all later ones.
    tasks: VecDeque<JoinHandle<Result<()>>>,
}

/// The pipeline's value, or the channel by which the last task will pass it on.
enum Handoff<T> {
    AtHand(T),
    Coming(oneshot::Receiver<T>),
}

/// The permission to add one task, with its share of the budget.
pub(super) struct Admission(Option<OwnedSemaphorePermit>);

fn dropped(_: oneshot::error::RecvError) -> Error {
    Error::from(ErrorKind::Io).because("an earlier write failed")
}

impl<T: Send + 'static> OrderedPipeline<T> {
    pub fn new(value: T) -> Self {
        Self { value: Handoff::AtHand(value), tasks: VecDeque::new() }
    }

    /// The value, as long as no task has been added.
    pub fn at_hand(&self) -> Option<&T> {
        match &self.value {
            Handoff::AtHand(value) => Some(value),
            Handoff::Coming(_) => None,
        }
    }

    /// Takes `cost` permits from the shared budget, or else waits for this pipeline's own tasks to
    /// end. So every pipeline can always run one task, and none waits for another.
    pub async fn admit(&mut self, shared: &Arc<Semaphore>, cost: usize) -> Result<Admission> {
        let cost = u32::try_from(cost).unwrap_or(u32::MAX);
        while let Some(oldest) = self.tasks.front() {
            if !oldest.is_finished()
                && let Ok(permit) = shared.clone().try_acquire_many_owned(cost)
            {
                return Ok(Admission(Some(permit)));
            }
            self.end_oldest().await?;
        }
        Ok(Admission(None))
    }

    pub fn add<P>(
        &mut self,
        admission: Admission,
        prepare: impl FnOnce() -> Result<P> + Send + 'static,
        apply: impl FnOnce(&mut T, P) -> Result<()> + Send + 'static,
    ) {
        let (pass_on, coming) = oneshot::channel();
        let before = std::mem::replace(&mut self.value, Handoff::Coming(coming));
        // Tasks start in their order, so none waits for one that has no thread.
        self.tasks.push_back(spawn_blocking(move || {
            let (_permit, part) = (admission.0, prepare()?);
            let mut value = match before {
                Handoff::AtHand(value) => value,
                Handoff::Coming(value) => value.blocking_recv().map_err(dropped)?,
            };
            apply(&mut value, part).map(|()| drop(pass_on.send(value)))
        }));
    }

    /// The value with every part applied, or the first failure.
    pub async fn finish(&mut self) -> Result<T> {
        while !self.tasks.is_empty() {
            self.end_oldest().await?;
        }
        match std::mem::replace(&mut self.value, Handoff::Coming(oneshot::channel().1)) {
            Handoff::AtHand(value) => Ok(value),
            Handoff::Coming(value) => value.await.map_err(dropped),
        }
    }

    async fn end_oldest(&mut self) -> Result<()> {
        match self.tasks.pop_front() {
            Some(task) => finished(task).await,
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Sender, channel};
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    type Numbers = OrderedPipeline<Vec<u8>>;

    fn push(all: &mut Vec<u8>, part: u8) -> Result<()> {
        all.push(part);
        Ok(())
    }

    /// Adds a task whose part is ready once it is sent.
    async fn add_slow(pipeline: &mut Numbers, shared: &Arc<Semaphore>) -> Sender<Result<u8>> {
        let (send, part) = channel();
        let admission = pipeline.admit(shared, 1).await.unwrap();
        let prepare = move || part.recv_timeout(Duration::from_secs(60)).unwrap();
        pipeline.add(admission, prepare, push);
        send
    }

    #[tokio::test]
    async fn parts_are_prepared_at_once_and_applied_in_order() {
        let (mut pipeline, shared) = (Numbers::new(vec![0]), Arc::new(Semaphore::new(1)));
        let first = add_slow(&mut pipeline, &shared).await;
        let admission = pipeline.admit(&shared, 1).await.unwrap();
        let prepare_both = move || Ok(first.send(Ok(1)).map(|()| 2).unwrap());
        pipeline.add(admission, prepare_both, push);
        assert_eq!(pipeline.finish().await.unwrap(), [0, 1, 2]);
        assert_eq!(shared.available_permits(), 1);
    }

    #[tokio::test]
    async fn without_permits_each_pipeline_has_one_task() {
        let shared = Arc::new(Semaphore::new(1));
        let [mut greedy, mut other] = [(); 2].map(|()| Numbers::new(Vec::new()));
        let held = [add_slow(&mut greedy, &shared).await, add_slow(&mut greedy, &shared).await];
        assert!(greedy.admit(&shared, 1).now_or_never().is_none());
        for part in 0..3 {
            add_slow(&mut other, &shared).await.send(Ok(part)).unwrap();
            assert_eq!(other.tasks.len(), 1);
        }
        assert_eq!(other.finish().await.unwrap(), [0, 1, 2]);
        held.iter().for_each(|part| part.send(Ok(7)).unwrap());
        assert_eq!(greedy.finish().await.unwrap(), [7, 7]);
    }

    #[tokio::test]
    async fn the_first_failure_is_told_and_nothing_succeeds_after_it() {
        let (mut pipeline, shared) = (Numbers::new(Vec::new()), Arc::new(Semaphore::new(9)));
        let failing = add_slow(&mut pipeline, &shared).await;
        add_slow(&mut pipeline, &shared).await.send(Ok(2)).unwrap();
        failing.send(Err(ErrorKind::NoSpace.into())).unwrap();
        assert_eq!(pipeline.finish().await.unwrap_err().kind(), ErrorKind::NoSpace);
        for _ in 0..2 {
            assert!(pipeline.finish().await.unwrap_err().to_string().contains("earlier write"));
        }
        assert_eq!(shared.available_permits(), 9);
    }
}
