//! How a collector learns what other processes have pinned: it calls the roll, and waits until each
//! has answered or its lease has run out, by the database's clock.
//!
//! Pins only spare transfers a failure. What keeps data safe is that a commit checks its chunks
//! and packs again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use vfs_core::Result;

use super::database::{Database, Use};
use crate::catalog::rows::Hash;
use crate::store::pins::Pins;

const LISTEN_INTERVAL: Duration = Duration::from_millis(500);
const RENEW_INTERVAL: Duration = Duration::from_secs(3);

const LAST_CALL: &str =
    "SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM ourdav.roll_calls";
const ANSWER: &str = "
    INSERT INTO ourdav.nodes VALUES ($1, clock_timestamp(), $2, $3) ON CONFLICT (id)
    DO UPDATE SET seen = excluded.seen, roll_call = excluded.roll_call, pins = excluded.pins";
/// After a restart of the database, all get the time of a lease to come back.
const DROP_EXPIRED: &str = "
    DELETE FROM ourdav.nodes
    WHERE greatest(seen, pg_postmaster_start_time()) < clock_timestamp() - interval '15 seconds'";

/// This process's registration in `ourdav.nodes`, which a background task renews.
pub(super) struct Lease {
    database: Arc<Database>,
    id: i64,
    renewal: JoinHandle<()>,
}

/// The state of the task that renews the lease and answers roll calls.
struct Node {
    database: Arc<Database>,
    id: i64,
    pins: Pins,
    answered: Option<(i64, Instant)>,
}

impl Node {
    /// The pins are read after the call, so they are at least as new as it.
    async fn listen(&mut self) -> Result<()> {
        let session = self.database.session(Use::Lease).await?;
        let call: i64 = session.query(LAST_CALL, &[]).await?[0].get(0);
        if self.answered.is_none_or(|(last, at)| last != call || at.elapsed() >= RENEW_INTERVAL) {
            let pins: Vec<u8> = self.pins.snapshot().into_iter().flatten().collect();
            session.query(ANSWER, &[&self.id, &call, &pins]).await?;
            self.answered = Some((call, Instant::now()));
        }
        Ok(())
    }
}

impl Lease {
    pub fn take(database: Arc<Database>, pins: Pins) -> Result<Self> {
        let id = fastrand::i64(..);
        let mut node = Node { database: database.clone(), id, pins, answered: None };
        database.wait(node.listen())?;
        let renewal = database.handle.spawn(async move {
            loop {
                tokio::time::sleep(LISTEN_INTERVAL).await;
                if let Err(error) = node.listen().await {
                    tracing::debug!(%error, "cannot renew the lease");
                }
            }
        });
        Ok(Self { database, id, renewal })
    }

    pub fn call_roll(&self, go_on: &dyn Fn() -> Result<()>) -> Result<HashSet<Hash>> {
        let database = &self.database;
        let call: i64 =
            database.wait(database.query("SELECT nextval('ourdav.roll_calls')", &[]))?[0].get(0);
        loop {
            let silent = "SELECT FROM ourdav.nodes WHERE id <> $1 AND roll_call < $2";
            database.wait(database.query(DROP_EXPIRED, &[]))?;
            if database.wait(database.query(silent, &[&self.id, &call]))?.is_empty() {
                break;
            }
            go_on()?;
            std::thread::sleep(LISTEN_INTERVAL / 5);
        }
        let pins = "SELECT pins FROM ourdav.nodes WHERE id <> $1";
        let rows = database.wait(database.query(pins, &[&self.id]))?;
        Ok(rows.iter().flat_map(|row| row.get::<_, &[u8]>(0).as_chunks().0).copied().collect())
    }
}

impl Drop for Lease {
    /// Gives the lease back if that is quick, so that no collector waits for it to run out.
    fn drop(&mut self) {
        self.renewal.abort();
        let ((done, ended), database, id) =
            (std::sync::mpsc::channel(), self.database.clone(), self.id);
        self.database.handle.spawn(async move {
            done.send(
                database.query("DELETE FROM ourdav.nodes WHERE id = $1", &[&id]).await.is_ok(),
            )
        });
        let _ = ended.recv_timeout(Duration::from_secs(1));
    }
}
