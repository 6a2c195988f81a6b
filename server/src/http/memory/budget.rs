//! Reservations, and the queue of those who wait for one.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::oneshot;

use super::ledger::{Client, Ledger, Need};

/// One reservation counts for at most this fraction of the budget, so that it fits into a share.
const LARGEST_FRACTION: usize = 8;

/// A number of bytes that clients share fairly. Clones are the same budget.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Shared>);

/// What the clones of a [`Budget`] share.
struct Shared {
    total: usize,
    state: Mutex<State>,
    reserved: Gauge,
    waiting: Gauge,
}

/// A waiter's place in its client's queue: the bytes wanted, then the order of arrival. Small
/// reservations come first, so that a listing does not wait behind all of its user's uploads.
type Place = (usize, u64);

/// The accounts, and each client's queues. Each need has its own, since it has its own limit.
struct State {
    ledger: Ledger,
    queues: HashMap<(Client, Need), BTreeMap<Place, oneshot::Sender<Reservation>>>,
    arrivals: u64,
}

/// Bytes of a budget, which return to it when this is dropped.
pub(crate) struct Reservation {
    budget: Budget,
    client: Client,
    bytes: usize,
}

/// A guard that takes a waiter out of its queue, also if the wait is cancelled.
struct Waiter<'a> {
    budget: &'a Budget,
    queue: (Client, Need),
    place: Place,
}

impl Budget {
    /// The gauges are kept at the bytes `reserved`, and the number of reservations `waiting`.
    pub fn new(total: usize, reserved: Gauge, waiting: Gauge) -> Self {
        let state = State { ledger: Ledger::new(total), queues: HashMap::default(), arrivals: 0 };
        Self(Arc::new(Shared { total, state: state.into(), reserved, waiting }))
    }

    /// Reserves `bytes` if the client's share has them now.
    pub fn try_reserve(&self, client: &Client, bytes: usize) -> Option<Reservation> {
        self.take(&mut self.0.state.lock().ledger, client, bytes, Need::Required)
    }

    /// Reserves `bytes` that the caller can do without, if there is plenty.
    pub fn try_reserve_spare(&self, client: &Client, bytes: usize) -> Option<Reservation> {
        self.take(&mut self.0.state.lock().ledger, client, bytes, Need::Spare)
    }

    /// Waits until the client's share has `bytes`.
    pub async fn reserve(&self, client: &Client, bytes: usize, need: Need) -> Reservation {
        let (grant, granted) = oneshot::channel();
        let _waiter = {
            let mut state = self.0.state.lock();
            if let Some(reservation) = self.take(&mut state.ledger, client, bytes, need) {
                return reservation;
            }
            state.arrivals += 1;
            let place = (bytes, state.arrivals);
            let queue = (client.clone(), need);
            state.queues.entry(queue.clone()).or_default().insert(place, grant);
            self.0.waiting.inc();
            Waiter { budget: self, queue, place }
        };
        granted.await.unwrap_or_else(|_| unreachable!("only a grant takes a waiter's sender"))
    }

    fn take(
        &self,
        ledger: &mut Ledger,
        client: &Client,
        bytes: usize,
        need: Need,
    ) -> Option<Reservation> {
        let bytes = bytes.min(self.0.total / LARGEST_FRACTION);
        ledger.take(client, bytes, need).then(|| {
            self.0.reserved.set((self.0.total - ledger.free()) as i64);
            Reservation { budget: self.clone(), client: client.clone(), bytes }
        })
    }

    /// Takes `bytes` back, and serves the waiters that now fit, first those who hold least.
    fn release(&self, client: &Client, bytes: usize) {
        let (mut state, mut grants) = (self.0.state.lock(), Vec::new());
        let State { ledger, queues, .. } = &mut *state;
        ledger.give_back(client, bytes);
        self.0.reserved.set((self.0.total - ledger.free()) as i64);
        let mut in_turn: Vec<_> = queues.iter_mut().collect();
        in_turn.sort_by_cached_key(|((client, _), _)| ledger.held_by(client));
        for ((client, need), queue) in in_turn {
            while let Some(first) = queue.first_entry()
                && let Some(reservation) = self.take(ledger, client, first.key().0, *need)
            {
                grants.push((first.remove(), reservation));
            }
        }
        // A grant that nobody awaits any more is released at once, which takes the lock.
        drop(state);
        grants.into_iter().for_each(|(waiter, reservation)| drop(waiter.send(reservation)));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.release(&self.client, self.bytes);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let queues = &mut self.budget.0.state.lock().queues;
        if let Some(queue) = queues.get_mut(&self.queue) {
            queue.remove(&self.place);
            if queue.is_empty() {
                queues.remove(&self.queue);
            }
        }
        self.budget.0.waiting.dec();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::http::memory::ledger::tests::user;

    fn take_share(budget: &Budget, client: &Client) -> Vec<Reservation> {
        std::iter::from_fn(|| budget.try_reserve(client, 10)).collect()
    }

    #[test]
    fn a_client_waits_for_its_own_memory_while_another_is_served() {
        let (budget, ann) = (Budget::new(80, Gauge::default(), Gauge::default()), user("ann", 1));
        let mut held = take_share(&budget, &ann);
        let [mut large, mut small] =
            [10, 5].map(|bytes| budget.reserve(&ann, bytes, Need::Required).boxed());
        assert!((&mut large).now_or_never().is_none() && (&mut small).now_or_never().is_none());
        assert!(budget.reserve(&user("bob", 1), 10, Need::Required).now_or_never().is_some());
        assert_eq!((budget.0.reserved.get(), budget.0.waiting.get()), (40, 2));
        held.pop();
        assert!((&mut large).now_or_never().is_none());
        drop(small.now_or_never().unwrap());
        assert!(large.now_or_never().is_some());
    }

    #[test]
    fn a_cancelled_wait_leaves_nothing_behind() {
        for is_granted in [false, true] {
            let (budget, ann) = (Budget::new(80, Gauge::default(), Gauge::default()), user("a", 1));
            let (mut held, mut wait) =
                (take_share(&budget, &ann), budget.reserve(&ann, 9, Need::Required).boxed());
            assert!((&mut wait).now_or_never().is_none());
            held.truncate(if is_granted { 0 } else { held.len() });
            drop((wait, held));
            assert_eq!((budget.0.reserved.get(), budget.0.waiting.get()), (0, 0));
            assert!(budget.0.state.lock().queues.is_empty());
        }
    }

    #[test]
    fn more_than_the_whole_budget_can_still_be_had() {
        let budget = Budget::new(80, Gauge::default(), Gauge::default());
        assert!(budget.reserve(&user("ann", 1), 1000, Need::Required).now_or_never().is_some());
    }
}
