//! The running count of what a folder uses. Changes reserve room, run side by side, and then settle
//! what they took. No lock is held across I/O, except to keep a folder from being measured twice.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use vfs_core::{Error, Result};

/// Between two measurements lies at least this many times what the last one took.
pub(super) const PAUSE_FACTOR: u32 = 50;
/// The part of its limit that a [`Schedule`] without a life lets through unmeasured.
const UNMEASURED_PART: u64 = 16;

/// The bytes that are used and reserved under one limit. It outlives a reload, as uploads do.
#[derive(Default)]
pub(super) struct Meter {
    counts: Mutex<Counts>,
    measuring: tokio::sync::Mutex<()>,
}

/// The state of a [`Meter`].
#[derive(Default)]
struct Counts {
    used: u64,
    reserved: u64,
    /// The sum of the [sway](Reservation::begin) of all changes that have begun, and that have ended.
    begun: u128,
    ended: u128,
    /// When the last measurement ended, and how long it took.
    measured: Option<(Instant, Duration)>,
    /// What `used` was then.
    used_then: u64,
    /// Something has changed that could not be booked.
    is_doubted: bool,
}

impl Counts {
    fn is_older_than(&self, least: Duration) -> bool {
        self.measured.is_none_or(|(at, took)| at.elapsed() >= least.max(took * PAUSE_FACTOR))
    }
}

impl Meter {
    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { meter: self.clone(), bytes: 0, sway: None }
    }

    /// Books bytes that another node has added.
    pub fn book(self: &Arc<Self>, added: u64) {
        let mut change = self.reservation();
        change.begin(added);
        change.settle(added, 0);
    }

    /// Notes that the count may be wrong, so that it is measured sooner.
    pub fn doubt(&self) {
        self.counts.lock().is_doubted = true;
    }
}

/// When a folder is measured again, to notice what other programs and nodes have done.
#[derive(Clone, Copy)]
pub(super) struct Schedule {
    /// For how long a measurement is trusted. With none, even the first waits until a part of the
    /// limit has been added, which spares most large folders the walk.
    pub life: Option<Duration>,
    /// A refusal is checked against a new measurement once the last is this old. With none, always.
    pub pause: Option<Duration>,
    /// By how much the count may grow between two measurements.
    pub step: u64,
}

/// Finds out what a folder really uses.
pub(super) type Measure = Box<dyn Fn() -> BoxFuture<'static, Result<u64>> + Send + Sync>;

/// A [`Meter`] with its limit under the present configuration.
pub(super) struct Budget {
    pub meter: Arc<Meter>,
    pub limit: u64,
    pub schedule: Schedule,
    pub measure: Measure,
    pub refusal: Error,
}

impl Budget {
    pub fn used(&self) -> u64 {
        self.meter.counts.lock().used
    }

    fn is_due(&self, counts: &Counts, coming: u64) -> bool {
        let Schedule { life, pause, step } = self.schedule;
        let growth = counts.used.saturating_add(coming).saturating_sub(counts.used_then);
        match life {
            None if counts.measured.is_none() => growth > self.limit / UNMEASURED_PART,
            None => growth > step,
            Some(_) if counts.is_doubted && counts.is_older_than(pause.unwrap_or_default()) => true,
            Some(life) => counts.is_older_than(life) || growth > step,
        }
    }

    /// Measures the folder if that is due before so many bytes are added. Only the first measurement
    /// is waited for by others.
    pub async fn refresh(&self, coming: u64) -> Result<()> {
        let (is_due, is_first) = {
            let counts = self.meter.counts.lock();
            (self.is_due(&counts, coming), counts.measured.is_none())
        };
        if is_due && (is_first || self.meter.measuring.try_lock().is_ok()) {
            self.measure_if(|counts| self.is_due(counts, coming)).await?;
        }
        Ok(())
    }

    /// Measures the folder, unless that is costly and was done a moment ago.
    pub async fn recheck(&self) -> Result<()> {
        let is_old = |counts: &Counts| {
            counts.is_doubted || self.schedule.pause.is_none_or(|pause| counts.is_older_than(pause))
        };
        self.measure_if(is_old).await
    }

    async fn measure_if(&self, is_wanted: impl Fn(&Counts) -> bool) -> Result<()> {
        let _alone = self.meter.measuring.lock().await;
        let ended_before = {
            let mut counts = self.meter.counts.lock();
            if !is_wanted(&counts) {
                return Ok(());
            }
            counts.is_doubted = false;
            counts.ended
        };
        let started = Instant::now();
        let found = (self.measure)().await.inspect_err(|_| self.meter.doubt())?;
        // The measurement may or may not show the changes that ran beside it. So it corrects the
        // count only as far as those cannot explain the difference.
        let mut counts = self.meter.counts.lock();
        let margin = u64::try_from(counts.begun - ended_before).unwrap_or(u64::MAX);
        counts.used = counts.used.clamp(found.saturating_sub(margin), found.saturating_add(margin));
        counts.used_then = counts.used;
        counts.measured = Some((Instant::now(), started.elapsed()));
        Ok(())
    }

    /// Makes `reservation` hold at least `bytes`. It may exceed the limit by `credit`.
    pub async fn reserve(
        &self,
        reservation: &mut Reservation,
        bytes: u64,
        credit: u64,
    ) -> Result<()> {
        let limit = self.limit.saturating_add(credit);
        if !reservation.try_hold(bytes, limit) {
            self.recheck().await?;
            if !reservation.try_hold(bytes, limit) {
                return Err(self.refusal.clone());
            }
        }
        Ok(())
    }
}

/// Room that a change has set aside in a [`Meter`], until it is settled or dropped.
pub(super) struct Reservation {
    meter: Arc<Meter>,
    bytes: u64,
    /// Some while the change runs.
    sway: Option<u64>,
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Holds at least `bytes`, if that keeps the meter within `limit`.
    pub fn try_hold(&mut self, bytes: u64, limit: u64) -> bool {
        let mut counts = self.meter.counts.lock();
        let more = bytes.saturating_sub(self.bytes);
        // Later reservations have allowed for the room that this one holds already.
        let held = if more == 0 { Some(bytes) } else { counts.reserved.checked_add(more) };
        let fits = held.and_then(|held| held.checked_add(counts.used)).is_some_and(|n| n <= limit);
        if fits {
            counts.reserved += more;
            self.bytes += more;
        }
        fits
    }

    /// Marks the start of the change. Its `sway` is the most bytes by which it can mislead a
    /// measurement that runs beside it.
    pub fn begin(&mut self, sway: u64) {
        self.meter.counts.lock().begun += u128::from(sway);
        self.sway = Some(sway);
    }

    /// Books what the change did, and gives the reserved room back in the same step.
    pub fn settle(mut self, added: u64, removed: u64) {
        let mut counts = self.meter.counts.lock();
        counts.used = counts.used.saturating_add(added).saturating_sub(removed);
        counts.reserved -= std::mem::take(&mut self.bytes);
        counts.ended += u128::from(self.sway.take().unwrap_or(0));
    }
}

/// A change that began and was not settled may have been made in part.
impl Drop for Reservation {
    fn drop(&mut self) {
        if self.bytes > 0 || self.sway.is_some() {
            let mut counts = self.meter.counts.lock();
            counts.reserved -= self.bytes;
            counts.ended += u128::from(self.sway.unwrap_or(0));
            counts.is_doubted |= self.sway.is_some();
        }
    }
}
