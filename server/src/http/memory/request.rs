//! One request's part of the budget.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header::RETRY_AFTER;
use axum::http::{Extensions, StatusCode};
use parking_lot::Mutex;

use super::{Budget, Client, Need, Owner, Reservation};
use crate::http::{HttpError, HttpResult};

/// How long a request waits while it holds something that the others may need to finish. Ending
/// that wait is what rules out a deadlock.
const WAIT_WHILE_HOLDING: Duration = Duration::from_secs(5);

/// The memory that a request has reserved. Clones share it, and the last one gives it back.
#[derive(Clone)]
pub(crate) struct RequestMemory(Arc<Shared>);

/// What the clones of a [`RequestMemory`] share.
struct Shared {
    budget: Budget,
    longest_wait: Duration,
    held: Mutex<Held>,
}

/// A request's reservations, their sum, and who pays for them.
struct Held {
    client: Client,
    reservations: Vec<Reservation>,
    bytes: usize,
}

impl RequestMemory {
    /// Buffers up to this size need no reservation, since the number of requests bounds them.
    pub const FREE_BYTES: usize = 32 << 10;

    /// With `holds_window`, its unread body takes up the flow-control window of other requests.
    pub fn new(
        budget: &Budget,
        network: Option<IpAddr>,
        longest_wait: Duration,
        holds_window: bool,
    ) -> Self {
        let client = Client { owner: Owner::Visitors, network };
        let held = Held { client, reservations: Vec::new(), bytes: 0 }.into();
        let longest_wait =
            if holds_window { longest_wait.min(WAIT_WHILE_HOLDING) } else { longest_wait };
        Self(Arc::new(Shared { budget: budget.clone(), longest_wait, held }))
    }

    /// The one that the proxy layer has given a request.
    pub fn of(extensions: &Extensions) -> HttpResult<Self> {
        extensions.get().cloned().ok_or_else(|| HttpError::internal("the route has no proxy layer"))
    }

    /// Later reservations are this user's, and not a visitor's.
    pub fn charge_to(&self, user: Arc<str>) {
        self.0.held.lock().client.owner = Owner::User(user);
    }

    pub fn is_empty(&self) -> bool {
        self.0.held.lock().bytes == 0
    }

    /// Waits until the request holds `bytes` in all, or fails with 503. Hold no lock meanwhile.
    pub fn reserve(&self, bytes: usize) -> impl Future<Output = HttpResult<()>> {
        self.reserve_for(Need::Required, bytes)
    }

    /// Like [`reserve`](Self::reserve), from the part of a share that is open to `need`.
    pub async fn reserve_for(&self, need: Need, bytes: usize) -> HttpResult<()> {
        let Some((client, lacking)) = self.lacking(bytes) else { return Ok(()) };
        let Shared { budget, longest_wait, .. } = &*self.0;
        let limit =
            if self.is_empty() { *longest_wait } else { WAIT_WHILE_HOLDING.min(*longest_wait) };
        // Boxed, because it would make the future of every small request large.
        let wait = Box::pin(tokio::time::timeout(limit, budget.reserve(&client, lacking, need)));
        self.keep(wait.await.map_err(|_| HttpError::out_of_memory())?, lacking);
        Ok(())
    }

    /// Tells whether the request now holds `bytes` in all, which it could do without.
    pub fn try_reserve_spare(&self, bytes: usize) -> bool {
        let Some((client, lacking)) = self.lacking(bytes) else { return true };
        let reservation = self.0.budget.try_reserve_spare(&client, lacking);
        reservation.map(|reservation| self.keep(reservation, lacking)).is_some()
    }

    fn lacking(&self, bytes: usize) -> Option<(Client, usize)> {
        let held = self.0.held.lock();
        (bytes > held.bytes.max(Self::FREE_BYTES))
            .then(|| (held.client.clone(), bytes - held.bytes))
    }

    fn keep(&self, reservation: Reservation, bytes: usize) {
        let mut held = self.0.held.lock();
        held.reservations.push(reservation);
        held.bytes += bytes;
    }
}

impl HttpError {
    /// The refusal of a request for which its client's share of the budget has no room.
    pub fn out_of_memory() -> Self {
        let cause = "too many transfers are under way for limits.memory; try again, fewer at once";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause).with_header(RETRY_AFTER, 5)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use prometheus_client::metrics::gauge::Gauge;

    use super::*;

    const MIB: usize = 1 << 20;

    /// Without the limit on their wait, the runtime would sleep until the year is over.
    #[tokio::test(start_paused = true)]
    async fn requests_that_hold_something_do_not_wait_for_each_other_for_good() {
        let (reserved, year) = (Gauge::default(), Duration::from_secs(365 * 24 * 3600));
        let budget = Budget::new(8 * MIB, reserved.clone(), Gauge::default());
        let requests = [(); 4].map(|()| RequestMemory::new(&budget, None, year, false));
        for request in &requests {
            request.reserve(MIB).await.and(request.reserve(MIB).await).unwrap();
        }
        assert_eq!(reserved.get() as usize, 4 * MIB);
        let multiplexed = RequestMemory::new(&budget, None, year, true);
        let waits = requests.iter().chain([&multiplexed]).map(|request| request.reserve(2 * MIB));
        let refusals = tokio::time::timeout(year / 2, join_all(waits)).await.unwrap();
        assert!(refusals.into_iter().all(|refusal| refusal.unwrap_err().status == 503));
        drop(requests);
        assert_eq!(reserved.get(), 0);
    }
}
