//! When the scheduled backup runs, and which node runs it.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::{Backups, Run};
use crate::config::BackupConfig;
use crate::http::dates;

pub(super) const DOCUMENT: &str = "schedule";

/// The wait after a first failure. It doubles with each further one.
const FIRST_RETRY: Duration = Duration::from_secs(60);
/// A node that has shown no sign of life for this many seconds has lost its claim.
const CLAIM_SECONDS: u64 = 60;
const INTERRUPTED: &str = "it was interrupted; earlier backups are unharmed, and the next run goes on from what it had stored";

/// A run that is under way.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    pub token: String,
    #[serde(with = "dates::rfc3339")]
    pub time: Timestamp,
    pub destination: String,
    /// When its node last showed that it is alive, in Unix seconds.
    pub seen: i64,
}

impl Claim {
    pub fn is_fresh(&self, now: Timestamp) -> bool {
        now.as_second().abs_diff(self.seen) < CLAIM_SECONDS
    }
}

/// The state document of the scheduled backup. Whichever node first writes a claim into it runs.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Schedule {
    /// A random name for this server, which a restored one does not inherit.
    pub server: String,
    pub claim: Option<Claim>,
    #[serde(flatten)]
    pub runs: Backups,
    /// How many runs in a row have failed, and when the last of them ended, in Unix seconds.
    failures: u32,
    ended: i64,
}

impl Schedule {
    /// Ends the run that has the claim.
    pub fn end(&mut self, problem: Option<String>, warning: Option<String>) {
        let Some(Claim { time, destination, .. }) = self.claim.take() else { return };
        self.failures = if problem.is_some() { self.failures.saturating_add(1) } else { 0 };
        self.ended = Timestamp::now().as_second();
        self.runs.note(Run { time, destination, problem, warning });
    }

    /// Ends the run that has the claim as one whose process has gone.
    pub fn end_interrupted(&mut self) {
        self.end(Some(INTERRUPTED.into()), None);
    }

    /// When the next run is due. None if at once, as for a destination that has had none.
    pub fn next(
        &self,
        config: &BackupConfig,
        now: Timestamp,
        zone: &TimeZone,
    ) -> Option<Timestamp> {
        let last = self.runs.last_failed.as_ref().or(self.runs.last_good.as_ref())?;
        // A clock that has been set back must not hold the backups up.
        if last.destination != config.place.destination.to_string() || last.time > now {
            return None;
        }
        let after = |time: Timestamp, wait: Duration| {
            let seconds = i64::try_from(wait.as_secs()).unwrap_or(i64::MAX);
            Timestamp::from_second(time.as_second().saturating_add(seconds))
                .unwrap_or(Timestamp::MAX)
        };
        if last.problem.is_some() {
            let wait = FIRST_RETRY * (1 << self.failures.saturating_sub(1).min(10));
            return Some(after(Timestamp::from_second(self.ended).ok()?, wait.min(config.every)));
        }
        let at_its_time = config.at.and_then(|at| {
            let days = jiff::Span::new().try_days((config.every.as_secs() / 86_400) as i64).ok()?;
            let day = zone.to_datetime(last.time).date().checked_add(days).ok()?;
            zone.to_timestamp(day.to_datetime(at)).ok()
        });
        at_its_time.or(Some(after(last.time, config.every)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{BackupPlace, Destination};

    #[test]
    fn a_run_is_due_at_its_time_of_day_and_sooner_after_a_failure() {
        let time = |text: &str| text.parse::<Timestamp>().unwrap();
        let destination = Destination::Bucket("s3://b".into());
        let day = Duration::from_secs(86_400);
        let mut config = BackupConfig {
            place: BackupPlace { destination, key_file: "key".into(), credentials_file: None },
            every: day,
            at: None,
            keep: None,
            reread: day,
            source: Default::default(),
            stores_of_file: Vec::new(),
        };
        let (began, mut schedule) = (time("2026-03-28T14:00:00Z"), Schedule::default());
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let run = |schedule: &mut Schedule, problem: Option<&str>| {
            let (token, destination) = (String::new(), "s3://b".into());
            schedule.claim = Some(Claim { token, time: began, destination, seen: 0 });
            schedule.end(problem.map(String::from), None);
        };
        assert_eq!(schedule.next(&config, began, &zone), None);
        run(&mut schedule, None);
        assert_eq!(schedule.next(&config, began, &zone), Some(time("2026-03-29T14:00:00Z")));
        assert_eq!(schedule.next(&config, time("2026-01-01T00:00:00Z"), &zone), None);
        // That night has no half past two.
        config.at = "02:30".parse().ok();
        assert_eq!(schedule.next(&config, began, &zone), Some(time("2026-03-29T01:30:00Z")));
        let waits = [(); 13].map(|()| {
            run(&mut schedule, Some("away"));
            schedule.next(&config, began, &zone).unwrap().as_second() - schedule.ended
        });
        assert_eq!((&waits[..3], waits[12]), (&[60, 120, 240][..], 61_440));
    }
}
