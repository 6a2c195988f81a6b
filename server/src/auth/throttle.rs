//! Slows down guessing. Calls take the time, so that no test has to sleep.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

/// One failure is forgiven in this time.
const FORGIVEN: Duration = Duration::from_secs(30);
/// Different passwords that one address may try for one user.
const GUESSES: u32 = 10;
const FAILURES_OF_ADDRESS: u32 = 20;
const FAILURES_OF_USER: u32 = 30;

/// One IPv6 customer has a whole /64.
pub(crate) fn network_of(address: Option<IpAddr>) -> Option<IpAddr> {
    address.map(|address| match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & !u128::from(u64::MAX)).into(),
        v4 => v4,
    })
}

/// A rate limit on failed logins, by address and by user.
pub(crate) struct Throttle {
    /// When all failures under a key will have been forgiven.
    clear_at: Cache<u64, Instant>,
    hasher: RandomState,
}

impl Throttle {
    pub fn new() -> Self {
        Self { clear_at: Cache::new(50_000), hasher: RandomState::new() }
    }

    fn keys(&self, address: Option<IpAddr>, name: &str) -> [(u64, u32); 2] {
        [
            // Callers whose address is unknown must not lock each other out.
            (self.hasher.hash_one((1, network_of(address).ok_or(name))), FAILURES_OF_ADDRESS),
            (self.hasher.hash_one((2, name)), FAILURES_OF_USER),
        ]
    }

    fn wait_under(&self, (key, allowed): (u64, u32), now: Instant) -> Option<Duration> {
        let wait = self.clear_at.get(&key)?.checked_duration_since(now + FORGIVEN * (allowed - 1));
        wait.filter(|wait| !wait.is_zero())
    }

    fn count_under(&self, key: u64, now: Instant) {
        self.clear_at.insert(key, self.clear_at.get(&key).unwrap_or(now).max(now) + FORGIVEN);
    }

    /// How long the failures of this address, or those for this user, hold up another attempt.
    pub fn wait(&self, address: Option<IpAddr>, name: &str, now: Instant) -> Option<Duration> {
        self.keys(address, name).into_iter().filter_map(|key| self.wait_under(key, now)).max()
    }

    pub fn count_failure(&self, address: Option<IpAddr>, name: &str, now: Instant) {
        self.keys(address, name).into_iter().for_each(|(key, _)| self.count_under(key, now));
    }

    /// How long its own guesses hold up a `caller`, which is one user at one address.
    pub fn wait_after_guesses(&self, caller: impl Hash, now: Instant) -> Option<Duration> {
        self.wait_under((self.hasher.hash_one(caller), GUESSES), now)
    }

    pub fn count_guess(&self, caller: impl Hash, now: Instant) {
        self.count_under(self.hasher.hash_one(caller), now);
    }

    /// Takes back a guess that has turned out right.
    pub fn forgive_guess(&self, caller: impl Hash) {
        let key = self.hasher.hash_one(caller);
        if let Some(earlier) = self.clear_at.get(&key).and_then(|end| end.checked_sub(FORGIVEN)) {
            self.clear_at.insert(key, earlier);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_limit_holds_alone_and_wears_off() {
        let address = |n: u32| Some(format!("2001:db8:{}::{n}", n % 1000).parse().unwrap());
        type Attempt = fn(u32) -> (u32, u32);
        let attempts: [(Attempt, u32); 2] = [(|n| (1000 * n % 9000, n), 20), (|n| (n, 0), 30)];
        for (attempt, allowed) in attempts {
            let (throttle, now) = (Throttle::new(), Instant::now());
            let wait =
                |n, now| throttle.wait(address(attempt(n).0), &attempt(n).1.to_string(), now);
            for n in 0..allowed {
                assert_eq!(wait(n, now), None);
                throttle.count_failure(address(attempt(n).0), &attempt(n).1.to_string(), now);
            }
            assert_eq!((wait(allowed, now), wait(allowed, now + FORGIVEN)), (Some(FORGIVEN), None));
            assert_eq!(throttle.wait(address(999), "another", now), None);
        }
    }
}
