//! PostgreSQL's advisory locks on paths: within a transaction, or held for longer by an
//! [`AdvisoryLock`].
//!
//! The latter lies on another connection than the commit, and that may be lost unnoticed. So such a
//! connection also locks a random key, its *witness*, and each commit checks that this process's
//! witnesses are still locked.
//!
//! Locks that are free at once share a connection, so that the pool does not limit how many changes
//! are under way. One that has to wait gets its own.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_postgres::Row;
use vfs_core::{Result, VfsPath};

use super::database::{Database, Use};
use super::session::{
    Failure, LIMIT_IDLING, LOCK_TIMEOUT, Session, Statement, WAIT_BRIEFLY, unavailable,
};
use crate::catalog::Purpose;

/// For how long a connection takes on further locks. PostgreSQL grants a connection what it holds
/// already even while another waits, so one that never emptied could keep that other out for ever.
const SHARING_TIME: Duration = Duration::from_millis(50);
/// How many locks it takes on. PostgreSQL has one table of fixed size for those of all nodes.
const MOST_SHARED_LOCKS: usize = 256;
/// How long to wait for another request to open a shared connection.
const OPENING_TIME: Duration = Duration::from_millis(250);

/// The realm of the lock that makes a process the only collector.
pub(super) const COLLECTOR: &str = "collector";

pub(super) const LOCK: &str = "
    SELECT CASE WHEN is_exclusive THEN pg_advisory_xact_lock(key) ELSE pg_advisory_xact_lock_shared(key) END
    FROM unnest($1::bigint[], $2::boolean[]) AS wanted(key, is_exclusive)";
/// Fails unless each of the witnesses is locked by another connection.
pub(super) const REQUIRE_WITNESSES: &str = "
    SELECT ourdav.refuse('55000', 'a connection that held locks was lost')
    FROM unnest($1::bigint[]) AS witness WHERE pg_try_advisory_xact_lock_shared(witness)";
const LOCK_WITNESS: &str = "SELECT pg_advisory_xact_lock($1::bigint)";
/// These locks belong to the connection, so that each request can give back its own.
const TRY_TO_HOLD: &str = "
    SELECT CASE WHEN is_exclusive THEN pg_try_advisory_lock(key) ELSE pg_try_advisory_lock_shared(key) END
    FROM unnest($1::bigint[], $2::boolean[]) AS wanted(key, is_exclusive)";
const GIVE_BACK: &str = "
    SELECT CASE WHEN is_exclusive THEN pg_advisory_unlock(key) ELSE pg_advisory_unlock_shared(key) END
    FROM unnest($1::bigint[], $2::boolean[]) AS held(key, is_exclusive)";

fn key_of(realm: &str, path: &str) -> i64 {
    let hash = blake3::Hasher::new().update(realm.as_bytes()).update(path.as_bytes()).finalize();
    i64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

/// Advisory locks, as the two parameters of [`LOCK`].
pub(super) struct Locks {
    pub keys: Vec<i64>,
    pub are_exclusive: Vec<bool>,
}

impl Locks {
    fn of(pairs: impl Iterator<Item = (i64, bool)>) -> Self {
        let (keys, are_exclusive) = pairs.unzip();
        Self { keys, are_exclusive }
    }

    fn pairs(&self) -> impl Iterator<Item = (i64, bool)> {
        self.keys.iter().copied().zip(self.are_exclusive.iter().copied())
    }
}

/// The locks for folded paths, each exclusive or not. Their ancestors are locked shared, and all in
/// one order, so that no two callers wait for each other.
pub(super) fn locks_for<'a>(
    realm: &str,
    wanted: impl IntoIterator<Item = (&'a VfsPath, bool)>,
) -> Locks {
    let mut locks = BTreeMap::<&str, bool>::new();
    for (path, is_exclusive) in wanted {
        let text = path.as_str();
        for (end, _) in text.match_indices('/') {
            locks.entry(&text[..end.max(1)]).or_default();
        }
        *locks.entry(text).or_default() |= is_exclusive;
    }
    Locks::of(locks.into_iter().map(|(path, is_exclusive)| (key_of(realm, path), is_exclusive)))
}

/// A connection in an open transaction, which holds locks and their witness.
#[derive(Clone)]
struct Holder {
    session: Arc<Session>,
    realm: &'static str,
    witness: i64,
}

impl Holder {
    async fn new(database: &Database, realm: &'static str) -> Result<Self> {
        let session = database.session(Use::Locks(realm)).await?.kept_alive();
        Ok(Self { session, realm, witness: fastrand::i64(1..) })
    }

    /// Begins the transaction, and gives the last `N` answers to the statements.
    async fn begin<const N: usize>(&self, then: &[Statement<'_>]) -> Result<[Vec<Row>; N]> {
        let start: [Statement; 3] =
            [("BEGIN", &[]), LIMIT_IDLING, (LOCK_WITNESS, &[&self.witness])];
        self.session.last_answers(&[&start[..], then].concat()).await
    }
}

/// A [`Holder`] that takes on further locks.
struct SharedHolder {
    session: Weak<Session>,
    witness: i64,
    opened: Instant,
    /// All that it has been asked for, and whether exclusively.
    asked: HashMap<i64, bool>,
}

impl SharedHolder {
    /// None if it is too old or too full, or has been asked for a lock that must keep one of these
    /// out. The locks of one connection never exclude each other.
    fn admit(&mut self, realm: &'static str, locks: &Locks) -> Option<Holder> {
        let clashes =
            |(key, is_exclusive)| self.asked.get(&key).is_some_and(|&was| was || is_exclusive);
        let is_full = self.asked.len() + locks.keys.len() > MOST_SHARED_LOCKS;
        if is_full || self.opened.elapsed() > SHARING_TIME || locks.pairs().any(clashes) {
            return None;
        }
        self.asked.extend(locks.pairs());
        let session = self.session.upgrade().filter(|session| session.failure().is_none())?;
        Some(Holder { session, realm, witness: self.witness })
    }
}

/// The connections for one realm's locks.
struct Realm {
    shared: tokio::sync::Mutex<Option<SharedHolder>>,
    /// Those who wait for a lock get half of the pool, so that free paths stay within reach.
    waiting: Semaphore,
}

/// The advisory locks that this process believes it holds.
#[derive(Default)]
pub(super) struct HeldLocks {
    by_guard: Mutex<HashMap<u64, Holder>>,
    realms: Mutex<HashMap<&'static str, Arc<Realm>>>,
}

/// The parameter of [`REQUIRE_WITNESSES`]. While this lives, only a loss ends those locks.
pub(super) struct Witnesses {
    pub keys: Vec<i64>,
    _sessions: Vec<Arc<Session>>,
}

impl HeldLocks {
    /// Those that a commit for this `purpose` relies on. A check or backup can take hours to notice
    /// that it has lost the collector's lock, and must not stop users' changes meanwhile.
    pub fn witnesses(&self, purpose: Purpose) -> Witnesses {
        let held = self.by_guard.lock();
        let needed = held.values().filter(|it| purpose == Purpose::Upkeep || it.realm != COLLECTOR);
        let holders: HashMap<_, _> = needed.map(|it| (it.witness, it.session.clone())).collect();
        let (keys, _sessions) = holders.into_iter().unzip();
        Witnesses { keys, _sessions }
    }
}

/// A guard of advisory locks in PostgreSQL, which keep other processes out until it is dropped.
///
/// If PostgreSQL ends the locks sooner, as when their connection is lost, this process commits
/// nothing that they might protect for as long as the guard lives.
pub struct AdvisoryLock {
    database: Arc<Database>,
    id: u64,
    /// Its locks on a shared connection. Any others end with their transaction.
    shared: Option<Locks>,
}

impl AdvisoryLock {
    fn new(database: Arc<Database>, holder: Holder, shared: Option<Locks>) -> Self {
        let id = fastrand::u64(..);
        database.locks.by_guard.lock().insert(id, holder);
        Self { database, id, shared }
    }
}

impl Drop for AdvisoryLock {
    fn drop(&mut self) {
        let holder = self.database.locks.by_guard.lock().remove(&self.id);
        if let Some((holder, locks)) = holder.zip(self.shared.take()) {
            self.database.handle.spawn(give_back(holder.session, locks));
        }
    }
}

/// After a failure, the session gives up all its locks when it is dropped.
async fn give_back(session: Arc<Session>, locks: Locks) {
    let give_back: Statement = (GIVE_BACK, &[&locks.keys, &locks.are_exclusive]);
    let _ = match Arc::try_unwrap(session) {
        Ok(last) => last.pipeline(&[give_back, ("COMMIT", &[])]).await,
        Err(shared) => shared.pipeline(&[give_back]).await,
    };
}

/// Takes locks, and asks the `question` as soon as they are held. Must run to its end.
pub(super) async fn take(
    database: Arc<Database>,
    name: &'static str,
    locks: Locks,
    question: Statement<'_>,
) -> Result<(AdvisoryLock, Vec<Row>)> {
    let (started, waiting) = (Instant::now(), Semaphore::new(database.pool_size.div_ceil(2)));
    let new = || Arc::new(Realm { shared: None.into(), waiting });
    let realm = database.locks.realms.lock().entry(name).or_insert_with(new).clone();
    if let Some(taken) = take_if_free(&database, name, &realm, &locks, question).await? {
        return Ok(taken);
    }
    let lock: Statement = (LOCK, &[&locks.keys, &locks.are_exclusive]);
    // The connection goes back between tries, so that all who wait get their turn.
    while let Some(left) = LOCK_TIMEOUT.checked_sub(started.elapsed())
        && let Ok(_turn) = timeout(left, realm.waiting.acquire()).await
    {
        let holder = Holder::new(&database, name).await?;
        match holder.begin(&[WAIT_BRIEFLY, lock, question]).await {
            Err(_) if holder.session.failure() == Some(Failure::Busy) => {}
            held => return held.map(|[rows]| (AdvisoryLock::new(database, holder, None), rows)),
        }
    }
    Err(unavailable("another change is in the way"))
}

async fn take_if_free(
    database: &Arc<Database>,
    name: &'static str,
    realm: &Realm,
    locks: &Locks,
    question: Statement<'_>,
) -> Result<Option<(AdvisoryLock, Vec<Row>)>> {
    let Ok(mut shared) = timeout(OPENING_TIME, realm.shared.lock()).await else { return Ok(None) };
    let statements: [Statement; 2] =
        [(TRY_TO_HOLD, &[&locks.keys, &locks.are_exclusive]), question];
    let (answers, holder) = match shared.as_mut().and_then(|shared| shared.admit(name, locks)) {
        Some(holder) => {
            drop(shared);
            (holder.session.last_answers(&statements).await?, holder)
        }
        None => {
            let holder = Holder::new(database, name).await?;
            let answers = holder.begin(&statements).await?;
            *shared = Some(SharedHolder {
                session: Arc::downgrade(&holder.session),
                witness: holder.witness,
                opened: Instant::now(),
                asked: locks.pairs().collect(),
            });
            (answers, holder)
        }
    };
    let [granted, rows] = answers;
    let granted = locks.pairs().zip(granted).filter(|(_, row)| row.get(0));
    let granted = Locks::of(granted.map(|(lock, _)| lock));
    let has_all = granted.keys.len() == locks.keys.len();
    let guard = AdvisoryLock::new(database.clone(), holder, Some(granted));
    Ok(has_all.then_some((guard, rows)))
}

/// Locks a whole realm, unless another process holds a lock in it.
pub(super) async fn try_alone(
    database: Arc<Database>,
    realm: &'static str,
) -> Result<Option<AdvisoryLock>> {
    let (holder, key) = (Holder::new(&database, realm).await?, key_of(realm, "/"));
    let [won] = holder.begin(&[("SELECT WHERE pg_try_advisory_xact_lock($1)", &[&key])]).await?;
    Ok((!won.is_empty()).then(|| AdvisoryLock::new(database, holder, None)))
}

/// Takes the lock for setting up the tables. It waits for as long as another process's migration
/// takes.
pub(super) async fn for_setup(database: Arc<Database>) -> Result<AdvisoryLock> {
    loop {
        match try_alone(database.clone(), "setup").await? {
            Some(lock) => return Ok(lock),
            None => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}
