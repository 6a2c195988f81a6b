//! The past of the tree. All of it is read from rows that keep the span in which they were live.

pub(crate) mod activity;
mod descent;
pub(crate) mod erase;
pub(crate) mod expiry;
pub(crate) mod feed;
mod lineage;
pub(crate) mod purge;
pub(crate) mod restore;
pub(crate) mod revive;
pub(crate) mod size;
pub(crate) mod snapshots;
pub(crate) mod thinning;
pub(crate) mod touched;
pub(crate) mod trash;
pub(crate) mod versions;
pub(crate) mod views;

use std::time::{Duration, SystemTime};

use vfs_core::history::{Retention, When, names};
use vfs_core::{Error, ErrorKind, Result, VfsPath};

use crate::catalog::rows::{Event, Horizons, Policy, leading_number};
use crate::catalog::{Keys, Record, View};
use crate::clock;
use crate::store::Store;

impl From<Retention> for Policy {
    fn from(rules: Retention) -> Self {
        let Retention { versions, bytes, snapshots_kept, .. } = rules;
        let [seconds, snapshot_seconds] =
            [rules.age, rules.snapshot_interval].map(|span| span.map(|span| span.as_secs()));
        Self { seconds, versions, bytes, snapshot_seconds, snapshots_kept }
    }
}

impl From<Policy> for Retention {
    fn from(Policy { seconds, versions, bytes, snapshot_seconds, snapshots_kept }: Policy) -> Self {
        let mut rules = Self::FOREVER;
        [rules.age, rules.snapshot_interval] =
            [seconds, snapshot_seconds].map(|span| span.map(Duration::from_secs));
        (rules.versions, rules.bytes, rules.snapshots_kept) = (versions, bytes, snapshots_kept);
        rules
    }
}

/// The last commit that belongs to a state.
pub(crate) fn sequence_of(view: &dyn View, when: &When) -> Result<u64> {
    match when {
        When::At(time) => sequence_at(view, *time),
        When::Snapshot(name) => Ok(snapshots::find(view, name)?.taken.sequence),
        _ => Err(ErrorKind::Unsupported.into()),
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

/// How many rows are read from one view, or changed in one transaction, so that writers never wait long.
const PAGE_ROWS: usize = 1000;

/// Visits a range of rows in pages, each from a view of its own. `visit` may commit changes.
fn each_page<R: Record>(
    store: &Store,
    mut keys: Keys,
    mut visit: impl FnMut(&dyn View, Vec<(Vec<u8>, R)>) -> Result<()>,
) -> Result<()> {
    loop {
        store.check_open()?;
        let view = store.catalog.view()?;
        let page = view.page::<R>(&keys, PAGE_ROWS)?;
        let last = page.last().filter(|_| page.len() == PAGE_ROWS).map(|(key, _)| key.clone());
        visit(&*view, page)?;
        match last {
            Some(last) => keys.pass(&last),
            None => return Ok(()),
        }
    }
}

/// The deepest path that contains both.
fn common_ancestor(one: &VfsPath, other: &VfsPath) -> VfsPath {
    one.take(one.segments().zip(other.segments()).take_while(|(one, other)| one == other).count())
}
