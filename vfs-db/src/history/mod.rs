//! The past of the tree. All of it is read from rows that keep the span in which they were live.

pub(crate) mod expiry;
pub(crate) mod feed;
mod names;
pub(crate) mod purge;
pub(crate) mod restore;
pub(crate) mod snapshots;
pub(crate) mod thinning;
pub(crate) mod touched;
mod trash;
mod versions;
pub(crate) mod views;

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use vfs_core::{Error, ErrorKind, Result};

use crate::catalog::View;
use crate::catalog::rows::{Event, Horizons, Policy, leading_number};
use crate::clock;

/// How much history a store keeps. History goes as soon as any one limit is exceeded, unless a
/// snapshot holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retention {
    /// For how long after it was replaced or removed something is kept, in whole seconds. Zero
    /// turns history off.
    pub age: Option<Duration>,
    /// How many earlier versions one path keeps.
    pub versions: Option<u64>,
    /// How many bytes history holds, before deduplication. Whoever adds more gives up their own
    /// oldest, down to an equal share; see `DbFs::set_homes`.
    pub bytes: Option<u64>,
    /// How often a snapshot is taken.
    pub snapshot_interval: Option<Duration>,
    /// How many of the scheduled snapshots are kept; at least one.
    pub snapshots_kept: u64,
}

impl Retention {
    /// No history but what snapshots hold.
    pub const OFF: Self = Self { age: Some(Duration::ZERO), ..Self::FOREVER };
    /// No limit.
    pub const FOREVER: Self = Self {
        age: None,
        versions: None,
        bytes: None,
        snapshot_interval: None,
        snapshots_kept: 30,
    };
}

/// Thirty days.
impl Default for Retention {
    fn default() -> Self {
        Policy::DEFAULT.into()
    }
}

impl From<Retention> for Policy {
    fn from(
        Retention { age, versions, bytes, snapshot_interval, snapshots_kept }: Retention,
    ) -> Self {
        let [seconds, snapshot_seconds] =
            [age, snapshot_interval].map(|span| span.map(|span| span.as_secs()));
        Self { seconds, versions, bytes, snapshot_seconds, snapshots_kept }
    }
}

impl From<Policy> for Retention {
    fn from(Policy { seconds, versions, bytes, snapshot_seconds, snapshots_kept }: Policy) -> Self {
        let [age, snapshot_interval] =
            [seconds, snapshot_seconds].map(|span| span.map(Duration::from_secs));
        Self { age, versions, bytes, snapshot_interval, snapshots_kept }
    }
}

/// A state of the tree to go back to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum When {
    /// As it was at this time.
    At(SystemTime),
    /// As the snapshot of this name holds it.
    Snapshot(String),
}

impl When {
    /// The last commit that belongs to this state.
    pub(crate) fn sequence(&self, view: &dyn View) -> Result<u64> {
        match self {
            Self::At(time) => sequence_at(view, *time),
            Self::Snapshot(name) => Ok(snapshots::find(view, name)?.taken.sequence),
        }
    }
}

/// The last commit made by `time`, found by a binary search over the events.
fn sequence_at(view: &dyn View, time: SystemTime) -> Result<u64> {
    let timeline = clock::timeline(view)?.asked_about(time, view.now()?);
    let horizon = view.single::<Horizons>()?.history;
    if time < timeline.time_of(horizon) {
        let earliest = names::moment(timeline.time_of(horizon) + Duration::from_secs(1));
        return Err(
            Error::from(ErrorKind::NotFound).because(format!("history reaches back to {earliest}"))
        );
    }
    let last = view.first::<Event>(&Event::keys_after(horizon.sequence).reversed())?;
    let (mut known, mut highest) =
        (horizon.sequence, last.map_or(0, |(key, _)| leading_number(&key)));
    while known < highest {
        let middle = known + (highest - known) / 2;
        match view.first::<Event>(&Event::keys_after(middle))? {
            Some((key, event)) if timeline.time_of(event.stamp(leading_number(&key))) <= time => {
                known = leading_number(&key)
            }
            _ => highest = middle,
        }
    }
    Ok(known)
}
