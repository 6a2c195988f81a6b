//! One connection in use: timeouts, pipelining, and what its errors mean.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use deadpool_postgres::{Object, Pool, PoolError};
use futures_util::future::join_all;
use tokio::runtime::Handle;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use vfs_core::{Error, ErrorKind, Result};

/// The values for a statement's placeholders.
pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];
/// An SQL statement with its parameters.
pub(super) type Statement<'a> = (&'static str, Parameters<'a>);

/// How long to wait for the server's answer. It is longer than `lock_timeout`, so that it ends only
/// the wait for a server that has gone silent.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];

/// Every statement is a lookup in an index, whatever the statistics of a young table suggest.
/// The TCP settings let the server drop the locks of a machine that has vanished, or stopped reading.
const SETTINGS: &str = "
    SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET enable_sort = off;
    SET jit = off; SET lock_timeout = '20s'; SET statement_timeout = 0;
    SET idle_in_transaction_session_timeout = 0; SET default_transaction_isolation = 'read committed';
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
    SET tcp_user_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// Follows `BEGIN` where locks will be held, so that a stalled process loses them. That is sooner than
/// [`LOCK_TIMEOUT`], so those who wait for it succeed.
pub(super) const LIMIT_IDLING: Statement =
    ("SET LOCAL idle_in_transaction_session_timeout = '10s'", &[]);
/// How often a [kept](Session::kept_alive) connection shows that its process runs.
const PING_INTERVAL: Duration = Duration::from_secs(2);

/// Shortens the wait for a lock behind which others would queue. The caller tries again, for
/// [`LOCK_TIMEOUT`].
pub(super) const WAIT_BRIEFLY: Statement = ("SET LOCAL lock_timeout = '250ms'", &[]);
/// How long a busy lock is tried for in all.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(20);

/// The class of a failed statement, which decides whether its transaction is tried again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Failure {
    /// Another transaction came first, and this one was rolled back.
    Conflict,
    /// It waited too long for a lock, and was rolled back.
    Busy,
    /// The connection ended.
    Lost,
    Other,
}

/// A connection that is taken from its pool. Dropping it rolls back any open transaction.
pub(super) struct Session {
    client: Option<Object>,
    handle: Handle,
    is_in_transaction: AtomicBool,
    /// After one failure every statement fails, even if a caller overlooked the first.
    failure: OnceLock<(Failure, Error)>,
}

pub(super) fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::from(ErrorKind::Unavailable).because(format!("PostgreSQL: {cause}"))
}

/// By the classes of "Appendix A. PostgreSQL Error Codes". Details are left out: they quote rows.
fn classify(error: &tokio_postgres::Error) -> (Failure, Error) {
    let Some(refusal) = error.as_db_error() else {
        let cause = std::error::Error::source(error).map(|source| format!(": {source}"));
        return (Failure::Lost, unavailable(format!("{error}{}", cause.unwrap_or_default())));
    };
    let (code, message) = (refusal.code(), refusal.message());
    let other =
        |kind| (Failure::Other, Error::from(kind).because(format!("PostgreSQL: {message}")));
    match &code.code()[..2] {
        _ if *code == SqlState::UNIQUE_VIOLATION => (Failure::Conflict, unavailable(message)),
        _ if *code == SqlState::LOCK_NOT_AVAILABLE => {
            (Failure::Busy, unavailable("another change is in the way"))
        }
        "40" => (Failure::Conflict, unavailable(message)),
        "08" | "57" => (Failure::Lost, unavailable(message)),
        _ if *code == SqlState::DISK_FULL => other(ErrorKind::NoSpace),
        "54" => other(ErrorKind::TooLong),
        "XX" if *code != SqlState::INTERNAL_ERROR => other(ErrorKind::Corrupt),
        _ => other(ErrorKind::Unavailable),
    }
}

impl Session {
    pub async fn open(pool: &Pool, handle: Handle) -> Result<Self> {
        let mut pauses = CONNECT_PAUSES.into_iter();
        let client = loop {
            match (pool.get().await, pauses.next()) {
                (Ok(client), _) => break client,
                (Err(PoolError::Backend(_)), Some(pause)) => tokio::time::sleep(pause).await,
                (Err(PoolError::Backend(error)), None) => return Err(classify(&error).1),
                (Err(_), _) => return Err(unavailable("no connection came in time")),
            }
        };
        let is_new = client.statement_cache.size() == 0;
        let (is_in_transaction, failure) = Default::default();
        let session = Self { client: Some(client), handle, is_in_transaction, failure };
        if is_new {
            session.script(SETTINGS, ANSWER_TIMEOUT).await?;
        }
        Ok(session)
    }

    /// Keeps an open transaction within [`LIMIT_IDLING`] for as long as this process runs.
    pub fn kept_alive(self) -> Arc<Self> {
        let session = Arc::new(self);
        let kept = Arc::downgrade(&session);
        session.handle.spawn(async move {
            loop {
                tokio::time::sleep(PING_INTERVAL).await;
                let Some(session) = kept.upgrade() else { return };
                // The next statement reports a failure.
                let _ =
                    tokio::time::timeout(ANSWER_TIMEOUT, session.client().batch_execute("")).await;
            }
        });
        session
    }

    fn client(&self) -> &Object {
        self.client.as_ref().expect("it is taken only when the session is dropped")
    }

    pub fn failure(&self) -> Option<Failure> {
        self.failure.get().map(|(failure, _)| *failure)
    }

    pub fn is_in_transaction(&self) -> bool {
        self.is_in_transaction.load(SeqCst)
    }

    async fn within<T>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        if let Some((_, error)) = self.failure.get() {
            return Err(error.clone());
        }
        let failure = match tokio::time::timeout(timeout, work).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => classify(&error),
            Err(_) => (Failure::Other, unavailable("no answer came in time")),
        };
        Err(self.failure.get_or_init(|| failure).1.clone())
    }

    /// Runs statements without parameters, as one transaction.
    pub async fn script(&self, sql: &str, timeout: Duration) -> Result<()> {
        self.within(timeout, self.client().batch_execute(sql)).await
    }

    pub async fn query(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.pipeline(&[(sql, parameters)]).await
    }

    /// Sends the statements together, to be run in order, and gives the rows of the last.
    pub async fn pipeline(&self, statements: &[Statement<'_>]) -> Result<Vec<Row>> {
        self.last_answers(statements).await.map(|[rows]| rows)
    }

    /// Like [`pipeline`](Self::pipeline), but gives the rows of each of the last `N` statements.
    pub async fn last_answers<const N: usize>(
        &self,
        statements: &[Statement<'_>],
    ) -> Result<[Vec<Row>; N]> {
        let exchange = async {
            // All first: a statement that had to be prepared would be overtaken by the next.
            let mut prepared = Vec::with_capacity(statements.len());
            for (sql, parameters) in statements {
                prepared.push((self.client().prepare_cached(sql).await?, *parameters));
                if sql.starts_with("BEGIN") || *sql == "COMMIT" {
                    self.is_in_transaction.store(*sql != "COMMIT", SeqCst);
                }
            }
            let answers =
                prepared.iter().map(|(sql, parameters)| self.client().query(sql, parameters));
            join_all(answers).await.into_iter().collect::<Result<Vec<_>, _>>()
        };
        let answers = self.within(ANSWER_TIMEOUT, exchange).await?;
        let mut last = answers.into_iter().skip(statements.len().saturating_sub(N));
        Ok(std::array::from_fn(|_| last.next().unwrap_or_default()))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let (failure, Some(client)) = (self.failure(), self.client.take()) else { return };
        if failure.is_some_and(|failure| !matches!(failure, Failure::Conflict | Failure::Busy)) {
            // It may hold a lock, or owe an answer.
            drop(Object::take(client));
        } else if failure.is_some() || self.is_in_transaction() {
            // A lock can be granted just as the wait for it times out. If that lock is the session's,
            // it outlives the transaction.
            let end = match failure {
                // Its COMMIT has rolled it back, and a ROLLBACK would draw a warning.
                Some(_) if !self.is_in_transaction() => "SELECT pg_advisory_unlock_all()",
                Some(_) => "ROLLBACK; SELECT pg_advisory_unlock_all()",
                None => "ROLLBACK",
            };
            self.handle.spawn(async move {
                let ended = tokio::time::timeout(ANSWER_TIMEOUT, client.batch_execute(end)).await;
                if !matches!(ended, Ok(Ok(()))) {
                    drop(Object::take(client));
                }
            });
        }
    }
}
