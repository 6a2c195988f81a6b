//! PostgreSQL's advisory locks on paths: within a transaction, or held for longer by an
//! [`AdvisoryLock`].
//!
//! The latter has a connection of its own, which may be lost unnoticed. So it also locks a random
//! key, its *witness*, and each commit checks that this process's witnesses are still locked.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use vfs_core::{Result, VfsPath};

use super::database::{Database, Use};
use super::session::{Failure, LIMIT_IDLING, LOCK_TIMEOUT, Session, WAIT_BRIEFLY, unavailable};

/// How often a lock's connection shows that it is alive, well within the limit on idling.
const PING_INTERVAL: Duration = Duration::from_secs(15);

pub(super) const LOCK: &str = "
    SELECT CASE WHEN is_exclusive THEN pg_advisory_xact_lock(key) ELSE pg_advisory_xact_lock_shared(key) END
    FROM unnest($1::bigint[], $2::boolean[]) AS wanted(key, is_exclusive)";

fn key_of(realm: &str, path: &str) -> i64 {
    let hash = blake3::Hasher::new().update(realm.as_bytes()).update(path.as_bytes()).finalize();
    i64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

/// The parameters of [`LOCK`] for folded paths, each exclusive or not. Their ancestors are locked
/// shared, and all in one order, so that no two callers wait for each other.
pub(super) fn locks_for<'a>(
    realm: &str,
    wanted: impl IntoIterator<Item = (&'a VfsPath, bool)>,
) -> (Vec<i64>, Vec<bool>) {
    let mut locks = BTreeMap::<&str, bool>::new();
    for (path, is_exclusive) in wanted {
        let text = path.as_str();
        for (end, _) in text.match_indices('/') {
            locks.entry(&text[..end.max(1)]).or_default();
        }
        *locks.entry(text).or_default() |= is_exclusive;
    }
    locks.into_iter().map(|(path, is_exclusive)| (key_of(realm, path), is_exclusive)).unzip()
}

/// A guard of advisory locks in PostgreSQL, which keep other processes out until it is dropped.
///
/// If PostgreSQL ends the locks sooner, as when their connection is lost, this process commits
/// nothing for as long as the guard lives.
pub struct AdvisoryLock {
    database: Arc<Database>,
    witness: i64,
    _release: oneshot::Sender<()>,
}

impl AdvisoryLock {
    fn keep(database: Arc<Database>, session: Session, witness: i64) -> Self {
        let (release, mut released) = oneshot::channel();
        database.witnesses.lock().insert(witness);
        database.handle.spawn(async move {
            while tokio::time::timeout(PING_INTERVAL, &mut released).await.is_err()
                && session.query("SELECT", &[]).await.is_ok()
            {}
        });
        Self { database, witness, _release: release }
    }
}

impl Drop for AdvisoryLock {
    fn drop(&mut self) {
        self.database.witnesses.lock().remove(&self.witness);
    }
}

pub(super) async fn take(
    database: Arc<Database>,
    realm: &'static str,
    (mut keys, mut modes): (Vec<i64>, Vec<bool>),
) -> Result<AdvisoryLock> {
    let (witness, started) = (fastrand::i64(1..), Instant::now());
    keys.push(witness);
    modes.push(true);
    // The connection goes back between tries, or those who wait would leave none for the others.
    loop {
        let session = database.session(Use::Locks(realm)).await?;
        match session
            .pipeline(&[("BEGIN", &[]), LIMIT_IDLING, WAIT_BRIEFLY, (LOCK, &[&keys, &modes])])
            .await
        {
            Err(_)
                if session.failure() == Some(Failure::Busy) && started.elapsed() < LOCK_TIMEOUT => {
            }
            locked => return locked.map(|_| AdvisoryLock::keep(database, session, witness)),
        }
    }
}

/// The witnesses of the locks that this process holds, for a query that finds which have ended.
pub(super) fn witnesses(database: &Database) -> Vec<i64> {
    database.witnesses.lock().iter().copied().collect()
}

/// Fails if one of the `ended` witnesses belongs to a guard that is still alive.
pub(super) fn check_none_lost(database: &Database, ended: &[i64]) -> Result<()> {
    match ended.iter().any(|witness| database.witnesses.lock().contains(witness)) {
        true => Err(unavailable("a connection that held locks was lost")),
        false => Ok(()),
    }
}

pub(super) async fn check_held(database: &Database, session: &Session) -> Result<()> {
    let ended = "SELECT ARRAY(SELECT key FROM unnest($1::bigint[]) AS key WHERE pg_try_advisory_xact_lock_shared(key))";
    let rows = session.query(ended, &[&witnesses(database)]).await?;
    check_none_lost(database, &rows[0].get::<_, Vec<i64>>(0))
}

/// Locks a whole realm, unless another process holds a lock in it.
pub(super) async fn try_alone(
    database: Arc<Database>,
    realm: &'static str,
) -> Result<Option<AdvisoryLock>> {
    let (session, witness) = (database.session(Use::Locks(realm)).await?, fastrand::i64(1..));
    let attempt = "SELECT WHERE pg_try_advisory_xact_lock($1) AND pg_try_advisory_xact_lock($2)";
    let key = key_of(realm, "/");
    let won =
        session.pipeline(&[("BEGIN", &[]), LIMIT_IDLING, (attempt, &[&key, &witness])]).await?;
    Ok((!won.is_empty()).then(|| AdvisoryLock::keep(database, session, witness)))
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
