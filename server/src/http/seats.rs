//! Shares the connections among their users, so that none can take them all.

use std::sync::Arc;

use axum::http::header::RETRY_AFTER;
use axum::http::{Extensions, StatusCode};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::memory::Owner;
use super::{HttpError, HttpResult};

/// Anyone may have so many connections, which is what a browser opens.
const LEAST_SHARE: usize = 6;

/// The count of each user's connections. Clones share it.
#[derive(Clone)]
pub(crate) struct Seats(Arc<Mutex<Counts>>);

/// The state of [`Seats`].
struct Counts {
    total: usize,
    taken: usize,
    by_owner: HashMap<Owner, usize>,
}

/// One connection's place in [`Seats`], which belongs to whoever last used the connection. Its requests
/// carry it as an extension.
pub(crate) struct Seat {
    seats: Seats,
    owner: Mutex<Option<Owner>>,
}

impl Seats {
    pub fn new(total: usize) -> Self {
        Self(Arc::new(Mutex::new(Counts { total, taken: 0, by_owner: HashMap::default() })))
    }

    /// The seat of a new connection, which is nobody's yet.
    pub fn add(&self) -> Arc<Seat> {
        Arc::new(Seat { seats: self.clone(), owner: Mutex::new(None) })
    }
}

impl Counts {
    /// An owner may have three quarters of what the others leave.
    fn take(&mut self, owner: &Owner) -> bool {
        let held = self.by_owner.get(owner).copied().unwrap_or(0);
        let fits = held < LEAST_SHARE || held / 3 < self.total.saturating_sub(self.taken);
        if fits {
            self.by_owner.insert(owner.clone(), held + 1);
            self.taken += 1;
        }
        fits
    }

    fn give_back(&mut self, owner: Owner) {
        self.taken -= 1;
        if let Some(held @ 2..) = self.by_owner.remove(&owner) {
            self.by_owner.insert(owner, held - 1);
        }
    }
}

impl Seat {
    /// Counts a request's connection as `owner`'s, or fails with 503. An application that serves the
    /// router itself has its own limits.
    pub fn claim(extensions: &Extensions, owner: Owner) -> HttpResult<()> {
        if extensions.get::<Arc<Self>>().is_none_or(|seat| seat.give_to(owner)) {
            return Ok(());
        }
        let cause = "you have too many of limits.connections open; try again, fewer at once";
        Err(HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause).with_header(RETRY_AFTER, 5))
    }

    fn give_to(&self, new: Owner) -> bool {
        let mut owner = self.owner.lock();
        if owner.as_ref() != Some(&new) {
            let mut counts = self.seats.0.lock();
            if !counts.take(&new) {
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
        let take_all = |owner: Owner| -> Vec<_> {
            std::iter::from_fn(|| Some(seats.add()).filter(|it| it.give_to(owner.clone())))
                .collect()
        };
        let (ann, visitors) = (take_all(Owner::User("ann".into())), take_all(Owner::Visitors));
        assert_eq!((ann.len(), visitors.len()), (3072, 768));
        assert!(ann[0].give_to(Owner::User("bob".into())));
        drop((ann, visitors));
        let counts = seats.0.lock();
        assert!(counts.taken == 0 && counts.by_owner.is_empty());
    }
}
