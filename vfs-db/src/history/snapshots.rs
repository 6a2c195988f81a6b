//! A snapshot is a name for a sequence number. Expiry spares the rows that were live at it.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use vfs_core::history::names;
use vfs_core::{Error, ErrorKind, RESERVED_NAME, Result, VfsPath, fold_name};

use crate::catalog::rows::{Held, Policy, Snapshot, Stamp};
use crate::catalog::{Keys, Purpose, View};
use crate::clock::Clock;
use crate::store::Store;
use crate::tree::Edit;

/// A snapshot's name and time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name under `.ourdav/snapshots`.
    pub name: String,
    /// When it was taken.
    pub taken: SystemTime,
    /// Whether the schedule took it, and so will remove it.
    pub is_scheduled: bool,
}

impl From<Snapshot> for SnapshotInfo {
    fn from(Snapshot { name, taken, is_scheduled }: Snapshot) -> Self {
        Self { name, taken: taken.time, is_scheduled }
    }
}

pub(super) fn find(view: &dyn View, name: &str) -> Result<Snapshot> {
    let missing =
        || Error::from(ErrorKind::NotFound).because(format!("there is no snapshot {name:?}"));
    view.get(fold_name(name).as_bytes())?.ok_or_else(missing)
}

/// Oldest first.
pub(crate) fn all(view: &dyn View) -> Result<Vec<Snapshot>> {
    let mut all = Vec::new();
    view.each(Keys::all(), |_, snapshot: Snapshot| {
        all.push(snapshot);
        Ok(())
    })?;
    all.sort_by_key(|snapshot| snapshot.taken.sequence);
    Ok(all)
}

/// The commits that snapshots stand for.
pub(crate) struct Pinned(Vec<u64>);

impl Pinned {
    pub fn read(view: &dyn View) -> Result<Self> {
        Ok(Self(all(view)?.iter().map(|snapshot| snapshot.taken.sequence).collect()))
    }

    /// The snapshots that show a row which was live from `born` until just before `died`.
    pub fn between(&self, born: u64, died: u64) -> &[u64] {
        let later = &self.0[self.0.partition_point(|&taken| taken < born)..];
        &later[..later.partition_point(|&taken| taken < died)]
    }

    pub fn holds(&self, born: u64, died: u64) -> bool {
        !self.between(born, died).is_empty()
    }
}

/// Without a name, it is named after the time.
pub(crate) fn create(edit: &mut Edit, name: Option<&str>, is_scheduled: bool) -> Result<Snapshot> {
    if let Some(name) = name
        && (!(1..=200).contains(&name.len())
            || name == RESERVED_NAME
            || name.ends_with(['.', ' '])
            || !name.chars().all(names::is_legal_on_windows))
    {
        let rule =
            "a snapshot's name has 1 to 200 bytes, none of <>:\"/\\|?*, and no final dot or space";
        return Err(Error::from(ErrorKind::InvalidPath).because(rule));
    }
    // Waits for the commits under way, whose sequence numbers are lower.
    edit.transaction.lock(&[VfsPath::root()], false)?;
    let taken = edit.stamp()?;
    let is_free = |name: &str| {
        Ok::<_, Error>(edit.view().get::<Snapshot>(fold_name(name).as_bytes())?.is_none())
    };
    let by_time =
        format!("{}{}", if is_scheduled { "auto-" } else { "" }, names::moment(taken.time));
    let name = match name {
        Some(name) if is_free(name)? => name.to_owned(),
        Some(name) => {
            return Err(
                Error::from(ErrorKind::AlreadyExists).because(format!("the snapshot {name:?}"))
            );
        }
        None if is_free(&by_time)? => by_time,
        None => format!("{by_time}-{}", taken.sequence),
    };
    let snapshot = Snapshot { name, taken, is_scheduled };
    edit.transaction.put(fold_name(&snapshot.name).as_bytes(), &snapshot).map(|()| snapshot)
}

pub(crate) fn delete(edit: &mut Edit, name: &str) -> Result<()> {
    edit.lock_history(false)?;
    find(edit.view(), name)?;
    edit.transaction.delete::<Snapshot>(fold_name(name).as_bytes())
}

/// After a snapshot's row was lost, makes others that hold the expired rows which only it held.
pub(crate) fn recover(edit: &mut Edit) -> Result<()> {
    let (pinned, mut spans) = (Pinned::read(edit.view())?, Vec::new());
    edit.view().each(Keys::all(), |_, Held { born, died }| {
        spans.extend((!pinned.holds(born, died)).then_some((died, born)));
        Ok(())
    })?;
    spans.sort_unstable();
    let (mut last, time) = (None, edit.stamp()?.time);
    for (died, born) in spans {
        if last.is_none_or(|sequence| sequence < born) {
            let sequence = *last.insert(died - 1);
            let (name, taken) = (format!("recovered-{sequence}"), Stamp { sequence, time });
            edit.transaction
                .put(name.clone().as_bytes(), &Snapshot { name, taken, is_scheduled: false })?;
        }
    }
    Ok(())
}

/// If a snapshot is due, the scheduled ones that it pushes out.
fn due(view: &dyn View, clock: &Clock) -> Result<Option<Vec<Snapshot>>> {
    let policy = view.single::<Policy>()?;
    let Some(interval) = policy.snapshot_seconds.map(Duration::from_secs) else { return Ok(None) };
    let (mut scheduled, timeline, now) = (all(view)?, clock.now(view)?, view.now()?);
    scheduled.retain(|snapshot| snapshot.is_scheduled);
    let taken = |snapshot: &Snapshot| timeline.time_of(snapshot.taken);
    // One that still lies in the future was taken by another clock, and must not hold up the rest.
    let distance = |time| now.duration_since(time).unwrap_or_else(|ahead| ahead.duration());
    if scheduled.last().is_some_and(|last| distance(taken(last)) < interval) {
        return Ok(None);
    }
    // Those taken since a jump that is not believed yet push out only each other.
    let is_rival =
        |snapshot: &Snapshot| timeline.believes(now) || !timeline.believes(taken(snapshot));
    let kept = policy.snapshots_kept.max(1) as usize;
    let (rivals, earlier): (Vec<_>, Vec<_>) = scheduled.into_iter().rev().partition(is_rival);
    Ok(Some(rivals.into_iter().skip(kept - 1).chain(earlier.into_iter().skip(kept)).collect()))
}

pub(crate) fn follow_schedule(store: &Store) -> Result<()> {
    let clock = store.clock.clone();
    if due(&*store.catalog.view()?, &clock)?.is_none() {
        return Ok(());
    }
    store.edit_blocking(Purpose::Upkeep, move |edit| {
        edit.transaction.lock(&[VfsPath::root()], false)?;
        let Some(pushed_out) = due(edit.view(), &clock)? else { return Ok(()) };
        create(edit, None, true)?;
        pushed_out.iter().try_for_each(|old| delete(edit, &old.name))
    })
}
