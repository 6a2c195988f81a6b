//! The audit trail: who logged in, changed rights, deleted or moved something, and when.

mod action;
mod allowance;
mod backlog;
mod copy;
mod event;
mod search;

use std::fmt::Display;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;
use parking_lot::Mutex;
use quick_cache::sync::Cache;

pub(crate) use self::action::{Action, Category};
use self::backlog::Backlog;
pub(crate) use self::copy::copy_trail;
pub(crate) use self::event::{Actor, Event};
pub(crate) use self::search::{Cursor, Filter, Page};
use crate::state::Logs;

/// The time between two writes, in which events gather.
const WRITE_INTERVAL: Duration = Duration::from_millis(250);
/// How often a client that proves itself with every request gets an event.
const LOGIN_INTERVAL: Duration = Duration::from_secs(3600);

/// A handle on the trail that all nodes and commands share. Recording never waits for the storage.
#[derive(Clone)]
pub(crate) struct Audit(Arc<Trail>);

struct Trail {
    logs: Arc<dyn Logs>,
    backlog: Mutex<Backlog>,
    /// Held while the backlog is being stored.
    storing: tokio::sync::Mutex<()>,
    /// Whether the last attempt to store it failed.
    has_failed: AtomicBool,
    /// When each client's login was last recorded, by a hash of user, address and means.
    logins: Cache<u64, Instant>,
    hasher: RandomState,
}

impl Audit {
    pub fn new(logs: Arc<dyn Logs>) -> Self {
        let (backlog, storing, has_failed, hasher) = Default::default();
        Self(Arc::new(Trail {
            logs,
            backlog,
            storing,
            has_failed,
            logins: Cache::new(16_384),
            hasher,
        }))
    }

    /// Adds an event. `subject` is the path, user or group that it is about. Neither that nor
    /// `detail` may hold a secret.
    pub fn record(
        &self,
        actor: &Actor,
        action: Action,
        subject: impl Display,
        detail: impl Display,
    ) {
        let event = Event::new(actor.clone(), action, subject, detail);
        self.change_backlog(|backlog| backlog.offer(&event, Instant::now()));
    }

    /// Notes a login that comes with every request. Only one an hour becomes an event.
    pub fn note_login(&self, user: &str, address: Option<IpAddr>, via: &str) {
        let client = self.0.hasher.hash_one((user, address, via));
        if self.0.logins.get(&client).is_none_or(|last| last.elapsed() >= LOGIN_INTERVAL) {
            self.0.logins.insert(client, Instant::now());
            self.record(&Actor::user(user, address).via(via), Action::SignedIn, "", "");
        }
    }

    /// Notes a failed login. `user` is only for a name that has an account, since people type
    /// passwords where the name belongs.
    pub fn note_failed_login(&self, user: Option<&str>, address: Option<IpAddr>) {
        let source = (user.map(String::from), address);
        self.change_backlog(|backlog| backlog.count_failure(source, Instant::now()));
    }

    /// Waits until all that has been recorded is stored, or that has failed and been logged.
    pub async fn flush(&self) {
        // In a task, since lines that a cancelled caller had appended would be appended again.
        let trail = self.0.clone();
        let _ = tokio::spawn(async move { trail.store().await }).await;
    }

    /// Like [`flush`](Self::flush), with the events that are still being counted.
    pub async fn settle(&self) {
        self.0.backlog.lock().sum_up(None);
        self.flush().await;
    }

    /// Whether events are waiting for storage that has failed.
    pub fn is_failing(&self) -> bool {
        self.0.has_failed.load(Relaxed)
    }

    /// Erases the events that are older than `age`.
    pub async fn expire(&self, age: Duration) -> anyhow::Result<()> {
        for category in Category::ALL {
            self.0.logs.expire(category.log(), age).await?;
        }
        Ok(())
    }

    fn change_backlog(&self, change: impl FnOnce(&mut Backlog)) {
        let mut backlog = self.0.backlog.lock();
        change(&mut backlog);
        if !backlog.has_writer
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            backlog.has_writer = true;
            runtime.spawn(write_until_idle(Arc::downgrade(&self.0)));
        }
    }
}

impl Trail {
    async fn store(&self) {
        let (_turn, mut failure) = (self.storing.lock().await, None);
        for category in Category::ALL {
            let lines = self.backlog.lock().waiting(category);
            let count @ 1.. = lines.len() else { continue };
            match self.logs.append(category.log(), lines).await {
                Ok(()) => self.backlog.lock().stored(category, count),
                Err(error) => failure = Some(error),
            }
        }
        let had_failed = self.has_failed.swap(failure.is_some(), Relaxed);
        if let Some(error) = failure.filter(|_| !had_failed) {
            tracing::warn!("cannot write the audit trail; its events wait: {error:#}");
        }
    }
}

/// Stores the backlog at intervals, until it has stayed empty for one or the trail is dropped.
async fn write_until_idle(trail: Weak<Trail>) {
    while let Some(trail) = trail.upgrade() {
        {
            let mut backlog = trail.backlog.lock();
            backlog.sum_up(Some(Instant::now()));
            if backlog.is_empty() {
                backlog.has_writer = false;
                return;
            }
        }
        trail.store().await;
        drop(trail);
        tokio::time::sleep(WRITE_INTERVAL).await;
    }
}
