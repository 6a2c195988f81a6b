//! Gathers concurrent small jobs, so that they share one costly step.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A queue from which a few groups are served at a time. No timer is involved: an item goes at once
/// while a lane is free, and otherwise with those that have come meanwhile.
pub(super) struct Groups<T> {
    waiting: Mutex<VecDeque<T>>,
    lanes: Arc<Semaphore>,
    largest: usize,
}

impl<T> Groups<T> {
    pub fn new(lanes: usize, largest: usize) -> Self {
        Self { waiting: Mutex::default(), lanes: Semaphore::new(lanes).into(), largest }
    }

    /// Whoever adds an item must see to it that [`next`](Self::next) is called afterwards.
    pub fn push(&self, item: T) {
        self.waiting.lock().push_back(item);
    }

    /// Waits for a lane, and gives it with the oldest items. None if others have taken them all.
    pub async fn next(&self) -> Option<(Vec<T>, OwnedSemaphorePermit)> {
        let lane = self.lanes.clone().acquire_owned().await.ok()?;
        let mut waiting = self.waiting.lock();
        let count = waiting.len().min(self.largest);
        (count > 0).then(|| (waiting.drain(..count).collect(), lane))
    }
}
