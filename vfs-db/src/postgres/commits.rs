//! Runs the catalog's jobs: each in a transaction of its own, or small uploads in a shared one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use vfs_core::Result;

use super::database::{Database, SHARED_COMMITS, Use};
use super::groups::Groups;
use super::session::{Failure, LOCK_TIMEOUT, Session};
use super::transaction::{ChunkLocks, WriteTxn};
use crate::catalog::{Job, Purpose};

const ATTEMPTS_AFTER_CONFLICT: u32 = 12;
const ATTEMPTS_AFTER_LOSS: u32 = 3;
const ATTEMPTS_OF_GROUP: u32 = 3;
const LARGEST_GROUP: usize = 64;
/// A job takes a lock for each name in its path, and PostgreSQL's table of locks has a fixed size.
const DEEPEST_MEMBER: usize = 16;

type Jobs = Vec<Box<dyn Job>>;

/// The entry point for jobs. Clones share their queue. A job gets a thread only once it has a
/// connection.
#[derive(Clone)]
pub(super) struct Commits {
    database: Arc<Database>,
    groups: Arc<Groups<Box<dyn Job>>>,
}

/// After a conflict, a transaction waits for its turn, so that it cannot lose for ever.
fn chunk_locks(attempt: u32) -> ChunkLocks {
    if attempt == 1 { ChunkLocks::Late } else { ChunkLocks::Early }
}

impl Commits {
    pub fn new(database: Arc<Database>) -> Self {
        Self { database, groups: Groups::new(SHARED_COMMITS, LARGEST_GROUP).into() }
    }

    pub fn submit(&self, job: Box<dyn Job>) {
        if job.footprint().is_none_or(|footprint| footprint.path.depth() > DEEPEST_MEMBER) {
            return self.submit_alone(job);
        }
        self.groups.push(job);
        let commits = self.clone();
        self.database.handle.spawn(async move {
            let Some((jobs, lane)) = commits.groups.next().await else { return };
            let session = commits.database.session(Use::Groups).await;
            tokio::task::spawn_blocking(move || {
                commits.run_group(session, jobs);
                drop(lane);
            });
        });
    }

    fn submit_alone(&self, mut job: Box<dyn Job>) {
        let database = self.database.clone();
        self.database.handle.spawn(async move {
            let session = database.session(Use::Writing).await;
            tokio::task::spawn_blocking(move || {
                let outcome = session.and_then(|session| run(&database, session, &mut *job));
                job.finish(outcome);
            });
        });
    }

    /// Commits jobs together. Any that would wait or fail is run alone, where it concerns no other.
    fn run_group(&self, mut session: Result<Session>, mut jobs: Jobs) {
        let database = &*self.database;
        for attempt in 1.. {
            let current = match session {
                Ok(session) => session,
                Err(error) => return finish(jobs, &Err(error)),
            };
            let transaction = WriteTxn::new(database, &current, chunk_locks(attempt));
            let footprints: Vec<_> = jobs.iter().filter_map(|job| job.footprint()).collect();
            let Ok(are_free) = transaction.begin_group(&footprints) else { break };
            for (mut job, is_free) in std::mem::take(&mut jobs).into_iter().zip(are_free) {
                match is_free && transaction.admit(&mut *job) {
                    true => jobs.push(job),
                    false => self.submit_alone(job),
                }
            }
            if jobs.is_empty() || current.failure().is_some() {
                break;
            }
            let outcome = transaction.commit(Purpose::Upload);
            match current.failure() {
                Some(Failure::Conflict) if attempt < ATTEMPTS_OF_GROUP => {}
                Some(Failure::Conflict | Failure::Busy) => break,
                _ => return finish(jobs, &outcome),
            }
            drop(current);
            session = database.wait(database.session(Use::Groups));
        }
        jobs.into_iter().for_each(|job| self.submit_alone(job));
    }
}

fn finish(jobs: Jobs, outcome: &Result<()>) {
    jobs.into_iter().for_each(|job| job.finish(outcome.clone()));
}

/// Runs a job until it commits, or fails in a way that another attempt cannot mend. One whose
/// connection ended during the commit may have taken effect, and so is not run again.
fn run(database: &Database, mut session: Session, job: &mut dyn Job) -> Result<()> {
    let (mut attempts, started) = (0, Instant::now());
    loop {
        attempts += 1;
        let current = session.kept_alive();
        let transaction = WriteTxn::new(database, &current, chunk_locks(attempts));
        let ran = job.run(&transaction);
        let may_have_committed = ran.is_ok();
        let outcome = ran.and_then(|()| transaction.commit(job.purpose()));
        match current.failure() {
            Some(Failure::Conflict) if attempts < ATTEMPTS_AFTER_CONFLICT => {}
            Some(Failure::Busy) if started.elapsed() < LOCK_TIMEOUT => {}
            Some(Failure::Lost) if attempts < ATTEMPTS_AFTER_LOSS && !may_have_committed => {}
            _ => return outcome,
        }
        drop(current);
        std::thread::sleep(Duration::from_millis(fastrand::u64(..1 << attempts.min(8))));
        session = database.wait(database.session(Use::Writing))?;
    }
}
