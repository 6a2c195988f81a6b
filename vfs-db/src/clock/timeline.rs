//! What a store knows of its clock: which time it believes, and which stamps were wrong.

use std::time::{Duration, SystemTime};

use crate::catalog::codec::fields;
use crate::catalog::rows::{Single, Stamp};
use crate::catalog::{CatalogTable, Record};

pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);
/// A smaller jump is believed at once. Clocks drift, and nodes learn of each other's notes late.
pub(super) const TOLERANCE: Duration = Duration::from_secs(60);
/// After a smaller step back, commits keep their rising stamps until the clock has caught up.
const LEAST_SETBACK: Duration = Duration::from_secs(1);
/// A jump is believed once it has held for as long as it is large, or for this long.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(7 * DAY.as_secs());

/// The catalog's row about the clock. A store of an earlier release has none at first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Timeline {
    /// What the clock showed when it was last read.
    pub(super) seen: SystemTime,
    /// The time by which history expires. It lags by the jumps that are not believed yet.
    pub believed: SystemTime,
    /// The jump that is being waited out, and for how long it has held.
    jump: Duration,
    waited: Duration,
    setbacks: Vec<Setback>,
}
fields!(Timeline { seen, believed, jump, waited, setbacks });

impl Record for Timeline {
    const TABLE: CatalogTable = CatalogTable::Meta;
}

impl Single for Timeline {
    const KEY: &'static [u8] = b"clock";
}

/// A step back of the clock. Stamps are never rewritten, since it may be the new time that is
/// wrong. They are read through these, which makes them rise with their numbers again.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Setback {
    /// Commits up to this one count as made no later than `time`.
    after: u64,
    /// Those from there up to this one count as made no earlier than `time`.
    until: u64,
    time: SystemTime,
    /// Some while the clock may still turn out to have been right before the step.
    doubt: Option<Doubt>,
}
fields!(Setback { after, until, time, doubt });

/// The latest time that the clock had shown before a setback, and the time believed then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Doubt {
    latest: SystemTime,
    believed: SystemTime,
}
fields!(Doubt { latest, believed });

/// One reading of the wall clock, with what it is compared against.
#[derive(Clone, Copy)]
pub(super) struct ClockReading {
    pub now: SystemTime,
    /// How long the store is known to have run since `seen`, by the monotonic clock.
    pub running: Duration,
    /// The stamp of the last commit, taken before `now`.
    pub last: Stamp,
}

/// How the clock has moved, as a [`ClockReading`] shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Steady,
    /// The clock jumped ahead, or the store was closed for so long. Nothing tells the two apart.
    Forward,
    Back(Duration),
    /// Forward, and so far that the last setback was a mistake.
    Returned,
}

pub(super) fn span(from: SystemTime, to: SystemTime) -> Duration {
    to.duration_since(from).unwrap_or_default()
}

impl Timeline {
    pub fn new(now: SystemTime) -> Self {
        let (jump, waited, setbacks) = Default::default();
        Self { seen: now, believed: now, jump, waited, setbacks }
    }

    /// False for a time beyond a jump that is still being waited out.
    pub fn believes(&self, time: SystemTime) -> bool {
        span(self.believed, time) <= TOLERANCE
    }

    /// When a commit was made, as well as that is known.
    pub fn time_of(&self, Stamp { sequence, time }: Stamp) -> SystemTime {
        self.setbacks.iter().fold(time, |time, setback| match sequence {
            _ if sequence <= setback.after => time.min(setback.time),
            _ if sequence <= setback.until => time.max(setback.time),
            _ => time,
        })
    }

    /// The timeline by which to look up `time` while the clock shows `now`. If `time` is far ahead
    /// of a clock that was set back, the caller means the times from before that setback.
    pub fn asked_about(mut self, time: SystemTime, now: SystemTime) -> Self {
        if let Some((index, doubt)) = self.undone_by(now, time) {
            self.undo(index, doubt.latest, u64::MAX);
        }
        self
    }

    /// Forgets the setbacks that concern only commits before this one.
    pub(super) fn forget_before(&mut self, sequence: u64) {
        self.setbacks.retain(|setback| setback.until >= sequence || setback.doubt.is_some());
    }

    pub(super) fn advance(&mut self, ClockReading { now, running, last }: ClockReading) -> Step {
        let expected = self.seen + running;
        (self.believed, self.waited) = (self.believed + running, self.waited + running);
        for setback in &mut self.setbacks {
            setback.doubt.take_if(|doubt| doubt.latest <= expected);
        }
        let gap = span(expected, now);
        let step = if span(now, expected) > TOLERANCE || span(now, last.time) > LEAST_SETBACK {
            let latest = expected.max(last.time);
            // A step back within a jump that was never believed is that jump's correction.
            let is_doubtful = span(now, self.believed) > TOLERANCE;
            let doubt = is_doubtful.then_some(Doubt { latest, believed: self.believed });
            let after = last.sequence;
            self.setbacks.push(Setback { after, until: after, time: now, doubt });
            Step::Back(span(now, latest))
        } else if gap <= TOLERANCE {
            self.believed += gap;
            Step::Steady
        } else if let Some((index, doubt)) = self.undone_by(expected, now) {
            self.undo(index, doubt.latest.min(now), last.sequence);
            self.believed = self.believed.max(doubt.believed);
            Step::Returned
        } else {
            // A gap counts towards the wait, or a store that only brief commands open would wait
            // for ever. It counts for a day at most, so that one gap never confirms a large jump.
            self.waited += gap.min(DAY);
            Step::Forward
        };
        (self.seen, self.believed) = (now, self.believed.min(now));
        self.wait_out_jumps();
        step
    }

    /// A jump that comes during the wait for another has its own wait afterwards.
    fn wait_out_jumps(&mut self) {
        self.jump = self.jump.min(span(self.believed, self.seen));
        if self.waited >= self.jump.min(LONGEST_WAIT) {
            self.believed += self.jump;
            (self.jump, self.waited) = (span(self.believed, self.seen), Duration::ZERO);
        }
    }

    /// The doubtful setback, if any, of which a jump between these times makes up half or more.
    /// That jump shows that the clock was behind after the setback.
    fn undone_by(&self, from: SystemTime, to: SystemTime) -> Option<(usize, Doubt)> {
        self.setbacks.iter().enumerate().find_map(|(index, setback)| {
            let is_made_up = |doubt: &Doubt| {
                from < doubt.latest && span(from, to) >= span(setback.time, doubt.latest) / 2
            };
            Some((index, setback.doubt.filter(is_made_up)?))
        })
    }

    /// Gives the commits before a setback their times back, and dates those since from `time`.
    fn undo(&mut self, index: usize, time: SystemTime, until: u64) {
        self.setbacks[index] = Setback { until, time, doubt: None, ..self.setbacks[index] };
        for later in self.setbacks[index + 1..].iter_mut().filter(|later| later.time < time) {
            (later.time, later.doubt) = (time, None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOURS_IN_YEARS: i64 = 5 * 365 * 24;

    fn at(hours: i64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs((400_000 + hours) as u64 * 3600)
    }

    /// A store, with the stamps of its commits.
    struct Life(Timeline, Vec<Stamp>);

    impl Life {
        fn from(hour: i64) -> Self {
            Self(Timeline::new(at(hour)), vec![Stamp { sequence: 0, time: at(hour) }])
        }

        /// After running for some hours, it finds the clock at `hour`, and commits.
        fn see(&mut self, running_hours: u64, hour: i64) -> Step {
            let (running, last) =
                (Duration::from_secs(running_hours * 3600), self.1[self.1.len() - 1]);
            self.1.push(Stamp { sequence: last.sequence + 1, time: at(hour) });
            self.0.advance(ClockReading { now: at(hour), running, last })
        }

        fn times(&self) -> Vec<SystemTime> {
            self.1.iter().map(|stamp| self.0.time_of(*stamp)).collect()
        }
    }

    #[test]
    fn a_jump_is_believed_after_a_week_and_expiry_goes_on_meanwhile() {
        let mut life = Life::from(0);
        assert_eq!(life.see(0, HOURS_IN_YEARS), Step::Forward);
        assert_eq!(life.see(167, HOURS_IN_YEARS + 167), Step::Steady);
        assert_eq!(life.0.believed, at(167));
        life.see(1, HOURS_IN_YEARS + 168);
        assert_eq!(life.0.believed, at(HOURS_IN_YEARS + 168));
    }

    #[test]
    fn one_jump_does_not_vouch_for_another() {
        let mut life = Life::from(0);
        for (running, hour) in [(0, 2), (1, HOURS_IN_YEARS), (0, 2 * HOURS_IN_YEARS)] {
            life.see(running, hour);
        }
        assert_eq!(life.0.believed, at(3));
    }

    #[test]
    fn a_corrected_jump_leaves_no_credit_for_the_next() {
        let mut life = Life::from(0);
        life.see(0, HOURS_IN_YEARS);
        life.see(160, HOURS_IN_YEARS + 160);
        life.see(0, 160);
        life.see(0, HOURS_IN_YEARS);
        life.see(160, HOURS_IN_YEARS + 160);
        assert_eq!(life.0.believed, at(320));
    }

    #[test]
    fn a_store_that_is_seldom_open_does_not_lag_ever_more() {
        for (running, period) in [(8, 24), (0, 24), (0, 30 * 24)] {
            let mut life = Life::from(0);
            for hour in (1..200).map(|n| n * period) {
                life.see(running, hour);
                assert!(life.0.believed >= at(hour - 14 * period), "{running} of {period}");
            }
        }
    }

    #[test]
    fn commits_from_the_future_date_from_the_correction() {
        for first in [0, HOURS_IN_YEARS] {
            let mut life = Life::from(first);
            life.see(0, HOURS_IN_YEARS);
            assert!(matches!(life.see(1, 2), Step::Back(_)));
            // A night switched off changes nothing.
            assert_eq!(life.see(1, 20), Step::Forward);
            assert_eq!(life.times(), [first.min(2), 2, 2, 20].map(at));
        }
    }

    #[test]
    fn a_clock_that_was_behind_costs_no_earlier_time() {
        let mut life = Life::from(0);
        life.see(5, 5);
        // It starts twice without the time.
        for (running, hour) in [(0, -HOURS_IN_YEARS), (1, 1 - HOURS_IN_YEARS), (0, -HOURS_IN_YEARS)]
        {
            life.see(running, hour);
        }
        let asked = life.0.clone().asked_about(at(3), at(-HOURS_IN_YEARS));
        assert_eq!([0, 1].map(|n| asked.time_of(life.1[n])), [0, 5].map(at));
        assert_eq!(life.see(0, 9), Step::Returned);
        assert_eq!((life.times(), life.0.believed), ([0, 5, 5, 5, 5, 9].map(at).into(), at(5)));
    }

    #[test]
    fn times_rise_with_the_commits_whatever_the_clock_does() {
        for seed in 0..500 {
            let (mut life, mut rng, mut hour) = (Life::from(0), fastrand::Rng::with_seed(seed), 0);
            for _ in 0..20 {
                let running = rng.u64(..30);
                let step = rng.choice([0, 0, 3, 50, HOURS_IN_YEARS / 4]).unwrap();
                hour += running as i64 + if rng.bool() { step } else { -step };
                life.see(running, hour);
                assert!(life.times().is_sorted() && life.0.believed <= at(hour), "seed {seed}");
                // The order must not come from giving up on the times.
                assert_eq!(life.times().last(), Some(&at(hour)), "seed {seed}");
            }
        }
    }
}
