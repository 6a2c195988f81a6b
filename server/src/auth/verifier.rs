//! Checks passwords: each only once, and only a few different ones for a caller.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use quick_cache::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::comparison::{Comparison, Expected, Verdict};
use super::directory::{ANSWER_TIMEOUT, unavailable};
use super::throttle::{Throttle, network_of};
use super::{Credentials, random};
use crate::audit::Audit;
use crate::http::{ConnectionId, HttpError, HttpResult};

/// Every failure takes at least this long, whichever kind of hash it met, or none.
const LEAST_FAILURE_TIME: Duration = Duration::from_millis(200);
/// How many passwords directories are asked about at once.
const QUESTIONS: usize = 8;

/// A keyed digest, which is all that is remembered of a password.
type Digest = [u8; 32];

/// One password that is offered for one user from one address.
#[derive(Clone)]
struct Attempt {
    address: Option<IpAddr>,
    name: String,
    is_device: bool,
    /// For how long a directory's answer holds, if a directory is to judge.
    answer_life: Option<Duration>,
    /// A digest of the network, the name and the expected hash. So a changed password ends a login, and a guesser
    /// elsewhere cannot try passwords against one.
    caller: Digest,
    /// A digest of the caller and the password.
    digest: Digest,
}

/// A password checker that remembers its answers, and throttles guessing.
pub(crate) struct Verifier {
    /// The attempt with which a caller has logged in on a connection. Only this passes a throttle
    /// that the caller's own address has used up.
    connections: Cache<(ConnectionId, Digest), Digest>,
    /// The attempt of each caller that was right.
    verified: Cache<Digest, Digest>,
    /// The attempts that have been counted as guesses, each with whether it has proved wrong.
    guesses: Arc<Cache<Digest, bool>>,
    /// Whether a directory has accepted an attempt, and when it was asked. It may say otherwise
    /// later, so for its attempts the caches above only tell whom the throttle lets pass.
    answers: Arc<Cache<Digest, (bool, Instant)>>,
    /// Makes asking the throttle and counting a guess one step.
    counting: Mutex<()>,
    secret: [u8; 32],
    hashing: Arc<Semaphore>,
    /// Apart from `hashing`, so that a slow directory holds up no local user.
    asking: Arc<Semaphore>,
    throttle: Arc<Throttle>,
    slowest_micros: AtomicU64,
    failures: Counter,
    audit: Audit,
}

fn unless_held_up(wait: Option<Duration>) -> HttpResult<()> {
    let Some(seconds) = wait.map(|wait| wait.as_secs() + 1) else { return Ok(()) };
    let cause = format!("too many failed logins; try again in {seconds} seconds");
    Err(HttpError::new(StatusCode::TOO_MANY_REQUESTS, cause).with_header(RETRY_AFTER, seconds))
}

impl Verifier {
    pub fn new(failures: Counter, audit: Audit) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            connections: Cache::new(16_384),
            verified: Cache::new(4096),
            guesses: Cache::new(4096).into(),
            answers: Cache::new(16_384).into(),
            counting: Mutex::new(()),
            secret: random::bytes(),
            hashing: Semaphore::new((cores / 2).clamp(1, 4)).into(),
            asking: Semaphore::new(QUESTIONS).into(),
            throttle: Throttle::new().into(),
            slowest_micros: 0.into(),
            failures,
            audit,
        }
    }

    /// Whether the password that a request brings is the expected one.
    pub async fn verify(
        &self,
        given: &Credentials,
        connection: Option<ConnectionId>,
        address: Option<IpAddr>,
        expected: Expected<'_>,
    ) -> HttpResult<bool> {
        let attempt = self.attempt(given, address, &expected);
        let connection = connection.map(|id| (id, attempt.caller));
        let is_connected =
            connection.is_some_and(|key| self.connections.get(&key) == Some(attempt.digest));
        if is_connected
            && (attempt.answer_life.is_none() || self.remembered(&attempt) == Some(true))
        {
            return Ok(true);
        }
        // A proxy may put a guesser on the user's connection. That earns one guess, and no more.
        if let Some(key) = connection.filter(|_| !is_connected) {
            self.connections.remove(&key);
        }
        let judging = self.judge(&attempt, &given.password, expected, is_connected);
        let is_right = Box::pin(judging).await?;
        match connection {
            Some(key) if is_right => self.connections.insert(key, attempt.digest),
            Some(key) => drop(self.connections.remove(&key)),
            None => {}
        }
        Ok(is_right)
    }

    /// Whether this password was the last right one of its caller. Nothing is throttled here, so the
    /// answer must not reach the caller before [`verify`](Self::verify) has counted the guess.
    pub(super) fn has_accepted(
        &self,
        given: &Credentials,
        address: Option<IpAddr>,
        expected: &Expected,
    ) -> bool {
        let attempt = self.attempt(given, address, expected);
        self.verified.get(&attempt.caller) == Some(attempt.digest)
    }

    fn attempt(
        &self,
        given: &Credentials,
        address: Option<IpAddr>,
        expected: &Expected,
    ) -> Attempt {
        let network = match network_of(address) {
            Some(IpAddr::V4(v4)) => v4.to_ipv6_mapped().octets(),
            Some(IpAddr::V6(v6)) => v6.octets(),
            None => [0; 16],
        };
        let (mut answer_life, mut mark) = (None, "");
        let hash = match expected {
            Expected::Password(hash) | Expected::Device(hash) | Expected::Link { hash, .. } => {
                hash.as_str()
            }
            Expected::InDirectory { directory, id, password_mark } => {
                (answer_life, mark) = (Some(directory.recheck()), *password_mark);
                *id
            }
            Expected::Nobody(_) => "",
        };
        let name = given.name[..given.name.floor_char_boundary(255)].to_owned();
        let digest =
            |parts: &[&[u8]]| Digest::from(blake3::keyed_hash(&self.secret, &parts.concat()));
        let caller = digest(&[&network, hash.as_bytes(), mark.as_bytes(), &[0], name.as_bytes()]);
        let digest = digest(&[&caller, given.password.as_bytes()]);
        Attempt {
            address,
            name,
            is_device: matches!(expected, Expected::Device(_)),
            answer_life,
            caller,
            digest,
        }
    }

    async fn judge(
        &self,
        attempt: &Attempt,
        password: &str,
        expected: Expected<'_>,
        is_connected: bool,
    ) -> HttpResult<bool> {
        let mut started = Instant::now();
        let known = if is_connected { None } else { self.count(attempt)? };
        let is_right = match known {
            Some(known) => known,
            None => {
                let turn = self.turn_for(&expected).await?;
                started = Instant::now();
                self.check(attempt, password, expected, turn, is_connected).await?
            }
        };
        // A slow directory must not slow the failures of local users.
        let took = if attempt.answer_life.is_none() { started.elapsed() } else { Duration::ZERO };
        let slowest = self.slowest_micros.fetch_max(took.as_micros() as u64, Relaxed);
        if !is_right {
            self.failures.inc();
            let time =
                Duration::from_micros(slowest).clamp(LEAST_FAILURE_TIME, 10 * LEAST_FAILURE_TIME);
            tokio::time::sleep_until((started + time).into()).await;
        }
        Ok(is_right)
    }

    async fn turn_for(&self, expected: &Expected<'_>) -> HttpResult<OwnedSemaphorePermit> {
        let turn = match expected {
            Expected::InDirectory { directory, .. } => {
                let turn =
                    tokio::time::timeout(ANSWER_TIMEOUT, self.asking.clone().acquire_owned());
                let busy = anyhow::anyhow!("too many passwords wait for its answer");
                turn.await.map_err(|_| unavailable(directory.label(), busy))?
            }
            _ => self.hashing.clone().acquire_owned().await,
        };
        turn.map_err(HttpError::internal)
    }

    /// Counts a new password as a guess before it is hashed, since not being answered at once already
    /// tells that it is not the one that is logged in. Gives the answer if that is remembered.
    fn count(&self, attempt: &Attempt) -> HttpResult<Option<bool>> {
        let (_counting, now) = (self.counting.lock(), Instant::now());
        unless_held_up(self.throttle.wait_after_guesses(attempt.caller, now))?;
        match self.verified.get(&attempt.caller) {
            Some(right) if right == attempt.digest => return Ok(self.remembered(attempt)),
            Some(_) => {}
            // Every password gets the same refusal, so none needs counting.
            None => self.check_others_failures(attempt)?,
        }
        if self.guesses.get(&attempt.digest).is_none() {
            self.guesses.insert(attempt.digest, false);
            self.throttle.count_guess(attempt.caller, now);
        }
        self.check_others_failures(attempt)?;
        Ok(self.remembered(attempt))
    }

    fn check_others_failures(&self, attempt: &Attempt) -> HttpResult<()> {
        let wait = self.throttle.wait(attempt.address, &attempt.name, Instant::now());
        unless_held_up(wait.filter(|_| !attempt.is_device))
    }

    /// Refuses while the failures of this address, or those for this name, hold up new logins.
    pub(super) fn check_failures(&self, address: Option<IpAddr>, name: &str) -> HttpResult<()> {
        unless_held_up(self.throttle.wait(address, name, Instant::now()))
    }

    fn remembered(&self, attempt: &Attempt) -> Option<bool> {
        if let Some(life) = attempt.answer_life {
            let (is_right, asked) = self.answers.get(&attempt.digest)?;
            return (asked.elapsed() < life).then_some(is_right);
        }
        if self.verified.get(&attempt.caller) == Some(attempt.digest) {
            return Some(true);
        }
        (self.guesses.get(&attempt.digest) == Some(true)).then_some(false)
    }

    async fn check(
        &self,
        attempt: &Attempt,
        password: &str,
        expected: Expected<'_>,
        turn: OwnedSemaphorePermit,
        is_connected: bool,
    ) -> HttpResult<bool> {
        // While this one waited, another request may have tried the same password, or used up the
        // attempts.
        if let Some(known) = self.remembered(attempt) {
            return Ok(known);
        }
        if !is_connected && self.verified.get(&attempt.caller) != Some(attempt.digest) {
            self.check_others_failures(attempt)?;
        }
        let answers = attempt.answer_life.map(|_| self.answers.clone());
        let (Attempt { address, name, digest, .. }, password) =
            (attempt.clone(), password.to_owned());
        let (throttle, guesses) = (self.throttle.clone(), self.guesses.clone());
        let (audit, may_fit) = (self.audit.clone(), !matches!(expected, Expected::Nobody(_)));
        let is_login = matches!(expected, Expected::Link { is_ldap_login: true, .. });
        let comparison = Comparison::of(expected);
        // The permit and the count of failures go into the task, so that a client cannot escape
        // either by hanging up.
        let checking = tokio::spawn(async move {
            let (asked, verdict) = (Instant::now(), comparison.run(password).await?);
            // A device that repeats one wrong password is counted once, though a directory is asked again.
            let is_repeated = answers.is_some() && guesses.get(&digest) == Some(true);
            if let Some(answers) = answers {
                answers.insert(digest, (verdict == Verdict::Right, asked));
            }
            if verdict != Verdict::Right {
                guesses.insert(digest, true);
            }
            if verdict == Verdict::Wrong && !is_repeated && !is_login {
                throttle.count_failure(address, &name, Instant::now());
                audit.note_failed_login(may_fit.then_some(&*name), address);
                tracing::warn!(
                    address = address.map(tracing::field::display),
                    user = name,
                    "login failed"
                );
            }
            HttpResult::Ok((verdict == Verdict::Right, turn))
        });
        let (is_right, _turn) = checking.await.map_err(HttpError::internal)??;
        if is_right {
            let _counting = self.counting.lock();
            self.verified.insert(attempt.caller, attempt.digest);
            if self.guesses.remove(&attempt.digest).is_some() {
                self.throttle.forgive_guess(attempt.caller);
            }
        }
        Ok(is_right)
    }

    /// Runs other hashing under the same limit on concurrent hashes.
    pub async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> HttpResult<T> {
        let turn = self.hashing.clone().acquire_owned().await.map_err(HttpError::internal)?;
        tokio::task::spawn_blocking(move || (work(), turn).0).await.map_err(HttpError::internal)
    }
}
