//! Checks passwords: once for each that is right, and slowly for those that are wrong.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use prometheus_client::metrics::counter::Counter;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use super::throttle::{Throttle, network_of};
use super::{Credentials, random};
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult};

/// Every failure takes at least this long, whichever kind of hash it met, or none.
const LEAST_FAILURE_TIME: Duration = Duration::from_millis(200);
/// Longer passwords are refused unseen: the cost of SHA-crypt grows with the square of the length.
const MAX_PASSWORD_BYTES: usize = 1024;

/// A password checker that remembers successes, and throttles failures.
pub(crate) struct Verifier {
    /// Digests of hash, password and network. With the hash in it, a changed password ends a login;
    /// with the network in it, a throttled guesser elsewhere cannot try passwords against it.
    verified: Cache<[u8; 32], ()>,
    secret: [u8; 32],
    hashing: Arc<Semaphore>,
    throttle: Arc<Throttle>,
    slowest_micros: AtomicU64,
    failures: Counter,
}

impl Verifier {
    pub fn new(failures: Counter) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            verified: Cache::new(4096),
            secret: random::bytes(),
            hashing: Semaphore::new((cores / 2).clamp(1, 4)).into(),
            throttle: Throttle::new().into(),
            slowest_micros: 0.into(),
            failures,
        }
    }

    /// Whether the password fits `hash`. An unknown user has none, and is checked against a `decoy`.
    pub async fn verify(
        &self,
        given: &Credentials,
        address: Option<IpAddr>,
        hash: Option<&PasswordHash>,
        decoy: Option<PasswordHash>,
    ) -> HttpResult<bool> {
        let key = hash.map(|hash| self.key(hash, &given.password, address));
        if self.is_verified(key) {
            return Ok(true);
        }
        Box::pin(self.verify_slowly(given, address, key, hash.cloned().or(decoy))).await
    }

    fn is_verified(&self, key: Option<[u8; 32]>) -> bool {
        key.is_some_and(|key| self.verified.get(&key).is_some())
    }

    async fn verify_slowly(
        &self,
        given: &Credentials,
        address: Option<IpAddr>,
        key: Option<[u8; 32]>,
        tried: Option<PasswordHash>,
    ) -> HttpResult<bool> {
        self.check_throttle(given, address)?;
        let turn = self.hashing.clone().acquire_owned().await.map_err(HttpError::internal)?;
        // While this one waited, another request may have verified the same password, or used up
        // the attempts.
        if self.is_verified(key) {
            return Ok(true);
        }
        self.check_throttle(given, address)?;

        let started = Instant::now();
        let (name, password) =
            (given.name[..given.name.floor_char_boundary(255)].to_owned(), given.password.clone());
        let (throttle, failures) = (self.throttle.clone(), self.failures.clone());
        // The permit and the count of failures go into the task, so that a client cannot escape
        // either by hanging up.
        let matches = tokio::task::spawn_blocking(move || {
            let matches = password.len() <= MAX_PASSWORD_BYTES
                && tried.is_some_and(|hash| hash.matches(&password))
                && key.is_some();
            if !matches {
                throttle.count_failure(address, &name, Instant::now());
                failures.inc();
                tracing::warn!(
                    address = address.map(tracing::field::display),
                    user = name,
                    "login failed"
                );
            }
            drop(turn);
            matches
        });
        let matches = matches.await.map_err(HttpError::internal)?;
        let slowest = self.slowest_micros.fetch_max(started.elapsed().as_micros() as u64, Relaxed);
        match key.filter(|_| matches) {
            Some(key) => self.verified.insert(key, ()),
            None => {
                let time = Duration::from_micros(slowest)
                    .clamp(LEAST_FAILURE_TIME, 10 * LEAST_FAILURE_TIME);
                tokio::time::sleep_until((started + time).into()).await;
            }
        }
        Ok(matches)
    }

    /// Runs other hashing under the same limit on concurrent hashes.
    pub async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> HttpResult<T> {
        let turn = self.hashing.clone().acquire_owned().await.map_err(HttpError::internal)?;
        tokio::task::spawn_blocking(move || (work(), turn).0).await.map_err(HttpError::internal)
    }

    fn key(&self, hash: &PasswordHash, password: &str, address: Option<IpAddr>) -> [u8; 32] {
        let network = match network_of(address) {
            Some(IpAddr::V4(v4)) => v4.to_ipv6_mapped().octets(),
            Some(IpAddr::V6(v6)) => v6.octets(),
            None => [0; 16],
        };
        blake3::keyed_hash(
            &self.secret,
            &[&network, hash.as_str().as_bytes(), &[0], password.as_bytes()].concat(),
        )
        .into()
    }

    fn check_throttle(&self, given: &Credentials, address: Option<IpAddr>) -> HttpResult<()> {
        let name = &given.name[..given.name.floor_char_boundary(255)];
        let Some(wait) = self.throttle.wait(address, name, Instant::now()) else { return Ok(()) };
        let seconds = wait.as_secs() + 1;
        let cause = format!("too many failed logins; try again in {seconds} seconds");
        Err(HttpError::new(StatusCode::TOO_MANY_REQUESTS, cause).with_header(RETRY_AFTER, seconds))
    }
}
