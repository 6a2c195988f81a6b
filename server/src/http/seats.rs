//! Shares the connections among their users, so that none can take them all.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::http::header::RETRY_AFTER;
use axum::http::{Extensions, StatusCode};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::{HttpError, HttpResult};

/// Anyone may have so many connections, which is what a browser opens.
const LEAST_SHARE: usize = 6;

/// Whom a connection is counted for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Occupant {
    User(Arc<str>),
    /// The network of a caller who has not logged in, or is a guest.
    Address(Option<IpAddr>),
}

/// The count of each user's connections. Clones share it.
#[derive(Clone)]
pub(crate) struct Seats(Arc<Mutex<Counts>>);

/// The state of [`Seats`].
struct Counts {
    total: usize,
    taken: usize,
    by_owner: HashMap<Occupant, usize>,
}

/// One connection's place in [`Seats`], which belongs to whoever last used the connection. Its requests
/// carry it as an extension.
pub(crate) struct Seat {
    seats: Seats,
    owner: Mutex<Option<Occupant>>,
    was_refused: AtomicBool,
}

impl Seats {
    pub fn new(total: usize) -> Self {
        Self(Arc::new(Mutex::new(Counts { total, taken: 0, by_owner: HashMap::default() })))
    }

    /// The seat of a new connection, which is nobody's yet.
    pub fn add(&self) -> Arc<Seat> {
        Arc::new(Seat { seats: self.clone(), owner: None.into(), was_refused: false.into() })
    }
}

impl Counts {
    /// An owner may have three quarters of what the others leave.
    fn take(&mut self, owner: &Occupant, has_seat: bool) -> bool {
        let held = self.by_owner.get(owner).copied().unwrap_or(0);
        let fits = held < LEAST_SHARE
            || held / 3 < self.total.saturating_sub(self.taken - usize::from(has_seat));
        if fits {
            self.by_owner.insert(owner.clone(), held + 1);
            self.taken += 1;
        }
        fits
    }

    fn give_back(&mut self, owner: Occupant) {
        self.taken -= 1;
        if let Some(held @ 2..) = self.by_owner.remove(&owner) {
            self.by_owner.insert(owner, held - 1);
        }
    }
}

impl Seat {
    /// Counts a request's connection as `owner`'s, or fails with 503. An application that serves the
    /// router itself has its own limits.
    pub fn claim(extensions: &Extensions, owner: Occupant) -> HttpResult<()> {
        if extensions.get::<Arc<Self>>().is_none_or(|seat| seat.give_to(owner)) {
            return Ok(());
        }
        let cause = "you have too many of limits.connections open; try again, fewer at once";
        Err(HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause).with_header(RETRY_AFTER, 5))
    }

    /// Like [`claim`](Self::claim), for a connection that is nobody's yet.
    pub fn claim_if_free(extensions: &Extensions, owner: Occupant) -> HttpResult<()> {
        match extensions.get::<Arc<Self>>() {
            Some(seat) if seat.owner.lock().is_none() => Self::claim(extensions, owner),
            _ => Ok(()),
        }
    }

    /// Whether the connection has only been refused, and so counts for nobody.
    pub fn is_turned_away(&self) -> bool {
        self.was_refused.load(Relaxed) && self.owner.lock().is_none()
    }

    fn give_to(&self, new: Occupant) -> bool {
        let mut owner = self.owner.lock();
        if owner.as_ref() != Some(&new) {
            let mut counts = self.seats.0.lock();
            if !counts.take(&new, owner.is_some()) {
                self.was_refused.store(true, Relaxed);
                return false;
            }
            owner.replace(new).into_iter().for_each(|former| counts.give_back(former));
        }
        true
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.owner.get_mut().take().into_iter().for_each(|it| self.seats.0.lock().give_back(it));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_owner_gets_three_quarters_of_what_the_others_leave() {
        let seats = Seats::new(4096);
        let take_all = |owner: Occupant| -> Vec<_> {
            std::iter::from_fn(|| Some(seats.add()).filter(|it| it.give_to(owner.clone())))
                .collect()
        };
        let (ann, visitors) =
            (take_all(Occupant::User("ann".into())), take_all(Occupant::Address(None)));
        assert_eq!((ann.len(), visitors.len()), (3072, 768));
        assert!(ann[0].give_to(Occupant::User("bob".into())));
        drop((ann, visitors));
        let counts = seats.0.lock();
        assert!(counts.taken == 0 && counts.by_owner.is_empty());
    }
}
