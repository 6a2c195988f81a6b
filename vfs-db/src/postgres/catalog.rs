use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use vfs_core::Result;

use super::advisory_locks;
use super::database::{Database, Use};
use super::lease::Lease;
use super::session::{Failure, LOCK_TIMEOUT, Session};
use super::transaction::WriteTxn;
use super::view::ReadTxn;
use crate::catalog::rows::Hash;
use crate::catalog::{Catalog, Generations, Job, View};
use crate::store::pins::Pins;

const ATTEMPTS_AFTER_CONFLICT: u32 = 12;
const ATTEMPTS_AFTER_LOSS: u32 = 3;
const VACUUM_TIME: Duration = Duration::from_secs(6 * 3600);

/// The catalog as one table in PostgreSQL, with this process's lease on it.
pub(super) struct PostgresCatalog {
    lease: Lease,
    database: Arc<Database>,
}

impl PostgresCatalog {
    pub fn start(database: Arc<Database>, pins: Pins) -> Result<Self> {
        Ok(Self { lease: Lease::take(database.clone(), pins)?, database })
    }
}

/// Runs a job until it commits, or fails in a way that another attempt cannot mend. One whose
/// connection ended during the commit may have taken effect, and so is not run again.
fn run(database: &Database, mut session: Session, job: &mut dyn Job) -> Result<()> {
    let (mut attempts, started) = (0, Instant::now());
    loop {
        attempts += 1;
        let transaction = WriteTxn::new(database, &session);
        let ran = job.run(&transaction);
        let may_have_committed = ran.is_ok();
        let outcome = ran.and_then(|()| transaction.commit());
        match session.failure() {
            Some(Failure::Conflict) if attempts < ATTEMPTS_AFTER_CONFLICT => {}
            Some(Failure::Busy) if started.elapsed() < LOCK_TIMEOUT => {}
            Some(Failure::Lost) if attempts < ATTEMPTS_AFTER_LOSS && !may_have_committed => {}
            _ => return outcome,
        }
        drop(session);
        std::thread::sleep(Duration::from_millis(fastrand::u64(..1 << attempts.min(8))));
        session = database.wait(database.session(Use::Writing))?;
    }
}

impl Catalog for PostgresCatalog {
    fn view(&self) -> Result<Box<dyn View + '_>> {
        let session = self.database.wait(self.database.session(Use::Reading))?;
        Ok(Box::new(ReadTxn { database: &self.database, session }))
    }

    /// A job gets a thread only once it has a connection.
    fn submit(&self, mut job: Box<dyn Job>) {
        let database = self.database.clone();
        self.database.handle.spawn(async move {
            let session = database.session(Use::Writing).await;
            tokio::task::spawn_blocking(move || {
                let outcome = session.and_then(|session| run(&database, session, &mut *job));
                job.finish(outcome);
            });
        });
    }

    fn generations(&self) -> Option<&Generations> {
        None
    }

    fn pinned_elsewhere(&self, go_on: &dyn Fn() -> Result<()>) -> Result<HashSet<Hash>> {
        self.lease.call_roll(go_on)
    }

    fn try_to_collect(&self) -> Result<Option<Box<dyn Send>>> {
        let lock =
            self.database.wait(advisory_locks::try_alone(self.database.clone(), "collector"))?;
        Ok(lock.map(|lock| Box::new(lock) as _))
    }

    /// As far as that goes without stopping every node.
    fn erase_traces(&self) -> Result<()> {
        self.database.wait(async {
            let session = self.database.session(Use::Writing).await?;
            session.script("VACUUM ourdav.rows", VACUUM_TIME).await
        })
    }

    fn size(&self) -> Result<u64> {
        let size = self.database.query("SELECT pg_total_relation_size('ourdav.rows')", &[]);
        Ok(self.database.wait(size)?[0].get::<_, i64>(0) as u64)
    }

    fn check_health(&self) -> Result<()> {
        self.database.wait(self.database.query("SELECT FROM ourdav.settings", &[])).map(drop)
    }
}
