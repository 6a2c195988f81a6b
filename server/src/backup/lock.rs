//! Keeps two runs out of one repository. It needs only that a listing shows what has been written.
//!
//! A run writes an object of its own, and goes on only if a listing then shows no other.

use std::time::{Duration, Instant};

use vfs_core::{Error, ErrorKind, Result};

use super::objects::{LOCKS, Objects};
use super::random_id;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(60);
/// A lock that has not been renewed for this long is taken for that of a run that was killed.
const LIFE: Duration = Duration::from_secs(15 * 60);

/// The sole right to write to a repository, until it is dropped or its holder stalls.
pub(super) struct Lock<'a> {
    objects: &'a Objects,
    /// The start of the names of all locks of this server.
    start: String,
    name: String,
    renewed: Instant,
    /// When it was taken, by the clock of the bucket.
    pub taken: Duration,
}

fn lost() -> Error {
    Error::from(ErrorKind::Conflict).because("another run has taken the backups over")
}

impl<'a> Lock<'a> {
    /// A `server` runs one backup at a time, so any other lock of its own is left from a run that has ended.
    pub fn take(objects: &'a Objects, server: &str) -> Result<Self> {
        let start = format!("{LOCKS}/{server}-");
        let name = format!("{start}{}", random_id());
        objects.put(&name, b"\n".into())?;
        let mut lock =
            Self { objects, start, name, renewed: Instant::now(), taken: Duration::ZERO };
        loop {
            let mut others = objects.list(LOCKS)?;
            lock.taken = others.remove(&lock.name).ok_or_else(lost)?.modified;
            if others.is_empty() {
                return Ok(lock);
            }
            for (name, other) in others {
                if !name.starts_with(&lock.start) && lock.taken < other.modified + LIFE {
                    return Err(Error::from(ErrorKind::Unavailable).because(format!(
                        "another server is backing up there; if it was killed, {} ends by itself within {} minutes",
                        objects.place_of(&name),
                        LIFE.as_secs() / 60
                    )));
                }
                objects.delete(&name)?;
            }
        }
    }

    /// Fails if the lock has been broken. It takes a new name, so that whoever breaks the old one
    /// either does so before the check here, or sees the new one afterwards.
    pub fn renew(&mut self) -> Result<()> {
        let (name, renewed) = (format!("{}{}", self.start, random_id()), Instant::now());
        self.objects.put(&name, b"\n".into())?;
        let old = std::mem::replace(&mut self.name, name);
        self.objects.list(LOCKS)?.get(&old).ok_or_else(lost)?;
        self.renewed = renewed;
        self.objects.delete(&old)
    }

    /// Must be called often. It also ends a run that has been stopped.
    pub fn keep(&mut self) -> Result<()> {
        self.objects.check_wanted()?;
        if self.renewed.elapsed() < RENEWAL_INTERVAL { Ok(()) } else { self.renew() }
    }

    /// Deletes an object, after a look at the lock. Another node of this server breaks a lock at once,
    /// and the time for which a machine was suspended does not count towards a renewal.
    pub fn delete(&mut self, name: &str) -> Result<()> {
        self.keep()?;
        self.objects.list(LOCKS)?.get(&self.name).ok_or_else(lost)?;
        self.objects.delete(name)
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.objects.delete_at_last(&self.name);
    }
}
