//! Watches the clock that stamps commits, so that a wrong one neither erases history nor spoils
//! its times. The wall clock is compared with the monotonic one, and with what the catalog noted.

mod timeline;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use vfs_core::{Result, VfsPath};

pub(crate) use self::timeline::Timeline;
use self::timeline::{ClockReading, DAY, LONGEST_WAIT, Step, TOLERANCE, span};
use crate::catalog::rows::{Horizons, Policy, Single};
use crate::catalog::{Transaction, View};

/// How often the time is noted while there are commits. An idle store notes it once a day. Time
/// that was not noted passes for a jump after a restart, and only delays expiry a little.
const BUSY_INTERVAL: Duration = Duration::from_secs(600);

/// This process's view of the store's clock. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Clock(Arc<Watch>);

/// The state that the clones of a [`Clock`] share.
#[derive(Default)]
struct Watch {
    /// The timeline as it was last read, and when this process first read it so.
    known: Mutex<Option<(Timeline, Instant)>>,
    /// The catalog had no timeline when it was last read.
    is_unstored: AtomicBool,
    has_warned: AtomicBool,
}

/// The stored timeline, for reading the times of commits.
pub(crate) fn timeline(view: &dyn View) -> Result<Timeline> {
    Ok(view.get(Timeline::KEY)?.unwrap_or_else(|| Timeline::new(SystemTime::UNIX_EPOCH)))
}

/// A stored timeline, brought up to the present.
struct Observation {
    timeline: Timeline,
    step: Step,
    is_worth_noting: bool,
}

impl Clock {
    fn observe(&self, view: &dyn View) -> Result<Observation> {
        let last = view.last_stamp()?;
        let (stored, now) = (view.get::<Timeline>(Timeline::KEY)?, view.now()?);
        let (mut known, is_stored) = (self.0.known.lock(), stored.is_some());
        self.0.is_unstored.store(!is_stored, Relaxed);
        known.take_if(|(known, _)| stored.as_ref().is_some_and(|stored| stored != known));
        let (timeline, since) = known.get_or_insert_with(|| {
            (stored.unwrap_or_else(|| Timeline::new(last.time)), Instant::now())
        });
        let (mut timeline, running) = (timeline.clone(), since.elapsed());
        let interval = if span(timeline.seen, last.time) > TOLERANCE { BUSY_INTERVAL } else { DAY };
        let step = timeline.advance(ClockReading { now, running, last });
        let is_worth_noting = step != Step::Steady || !is_stored || running >= interval;
        Ok(Observation { timeline, step, is_worth_noting })
    }

    /// The timeline as of now, whether or not that has been noted.
    pub fn now(&self, view: &dyn View) -> Result<Timeline> {
        Ok(self.observe(view)?.timeline)
    }

    /// Whether commits would get wrong times until [`note`](Self::note) has run.
    pub fn is_set_anew(&self, view: &dyn View) -> Result<bool> {
        Ok(matches!(self.observe(view)?.step, Step::Back(_) | Step::Returned))
    }

    /// Whether [`note`](Self::note) has work to do. Logs a jump that holds expiry back.
    pub fn has_news(&self, view: &dyn View) -> Result<bool> {
        let Observation { timeline, is_worth_noting, .. } = self.observe(view)?;
        let lag = span(timeline.believed, timeline.seen);
        // Every night that a machine is switched off looks like a jump, and is not worth a warning.
        let kept = view.single::<Policy>()?.seconds.filter(|&seconds| seconds > 0);
        let is_large = lag
            > kept.map_or(2 * DAY, |seconds| {
                Duration::from_secs(seconds / 2).clamp(TOLERANCE, 2 * DAY)
            });
        if !self.0.has_warned.swap(is_large, Relaxed) && is_large {
            tracing::warn!(
                "the clock has jumped {} ahead, or the store was closed for so long; \
                 history expires as if it had not, until the new time has held for {}",
                in_words(lag),
                in_words(lag.min(LONGEST_WAIT))
            );
        }
        Ok(is_worth_noting)
    }

    /// Gives a store of an earlier release its timeline, as part of the first commit. Until then the
    /// last stamp stands in for the believed time, and a commit by a wrong clock would replace that.
    pub fn store_if_missing(&self, transaction: &dyn Transaction) -> Result<()> {
        if self.0.is_unstored.load(Relaxed)
            && transaction.claim::<Timeline>(Timeline::KEY)?.is_none()
        {
            let known = self.0.known.lock().clone();
            known.map_or(Ok(()), |(timeline, _)| transaction.put_single(&timeline))?;
        }
        Ok(())
    }

    /// Stores the timeline, and lets the stamps follow a clock that was set back. Gives a line for
    /// the log, if the times of commits are read differently from now on.
    pub fn note(&self, transaction: &dyn Transaction) -> Result<Option<String>> {
        if self.is_set_anew(transaction)? {
            // Waits for the commits under way, whose stamps are from before.
            transaction.lock(&[VfsPath::root()], false)?;
        }
        transaction.claim::<Timeline>(Timeline::KEY)?;
        let Observation { mut timeline, step, .. } = self.observe(transaction)?;
        let Horizons { history, feed, .. } = (transaction as &dyn View).single()?;
        timeline.forget_before(history.sequence.min(feed));
        transaction.put_single(&timeline)?;
        Ok(match step {
            Step::Back(by) => {
                transaction.set_back_stamps(timeline.seen)?;
                Some(format!(
                    "the clock has gone back by {}; changes dated later count as made just now",
                    in_words(by)
                ))
            }
            Step::Returned => {
                Some("the clock is no longer behind; changes have their times back".into())
            }
            Step::Steady | Step::Forward => None,
        })
    }
}

fn in_words(span: Duration) -> String {
    match span.as_secs() {
        seconds if span >= 2 * DAY => format!("{} days", seconds / DAY.as_secs()),
        seconds => format!("{:#}", jiff::SignedDuration::from_secs(seconds as i64)),
    }
}
