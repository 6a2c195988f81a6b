//! Applies the retention rules on age and versions. Each step first looks whether there is work, so that an idle store
//! writes nothing, and then does a bounded amount in one transaction.

use std::collections::HashSet;
use std::time::Duration;

use vfs_core::{Kind, Result};

use super::lineage;
use super::snapshots::Pinned;
use crate::catalog::rows::*;
use crate::catalog::{Keys, Purpose, Record, View, unseal};
use crate::clock::{Clock, Timeline};
use crate::store::Store;
use crate::tree::{Edit, places};

/// How many events one transaction of the expiry handles, so that writers never wait long.
const BATCH_EVENTS: usize = 1000;
/// Events outlive history by this much, so that the change feed works with history turned off.
const FEED_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

pub(crate) fn expire(store: &Store) -> Result<()> {
    repeat(store, expired_events, advance_horizon)?;
    repeat(store, uncounted_events, limit_versions)?;
    repeat(store, stale_events, |edit, events| {
        let mut horizons = edit.transaction.claim_single::<Horizons>()?;
        for (key, _) in events {
            horizons.feed = horizons.feed.max(leading_number(&key));
            edit.transaction.delete::<Event>(&key)?;
        }
        edit.transaction.put_single(&horizons)
    })
}

/// Lets the history of all commits up to `last` expire, whatever their age.
pub(super) fn expire_until(store: &Store, last: u64) -> Result<()> {
    let find = move |view: &dyn View, _: &Clock| {
        let horizon = view.single::<Horizons>()?.history.sequence;
        take_commits(view, horizon, |sequence, _| Ok(sequence <= last))
    };
    repeat(store, find, advance_horizon)
}

/// A batch of events with their keys.
type Events = Vec<(Vec<u8>, Event)>;

fn repeat(
    store: &Store,
    find: impl Fn(&dyn View, &Clock) -> Result<Events> + Copy + Send + 'static,
    apply: fn(&mut Edit, Events) -> Result<()>,
) -> Result<()> {
    // Only a full batch is followed by another, for writers may never stop making more.
    let mut is_behind = !find(&*store.catalog.view()?, &store.clock)?.is_empty();
    while store.is_open() && is_behind {
        let clock = store.clock.clone();
        is_behind = store.edit_blocking(Purpose::Upkeep, move |edit| {
            edit.lock_history(false)?;
            let events = find(edit.view(), &clock)?;
            let is_full = events.len() >= BATCH_EVENTS;
            apply(edit, events).map(|()| is_full)
        })?;
    }
    Ok(())
}

/// The events of whole commits after `sequence`, for as long as `wants` the next commit.
fn take_commits(
    view: &dyn View,
    sequence: u64,
    mut wants: impl FnMut(u64, &Event) -> Result<bool>,
) -> Result<Events> {
    let (mut events, settled) = (Events::new(), view.settled()?);
    view.each_while(Event::keys_after(sequence), |key, event: Event| {
        let sequence = leading_number(key);
        let is_first = events.last().is_none_or(|(last, _)| leading_number(last) != sequence);
        let is_wanted = wants(sequence, &event)?;
        let takes = !is_first || (is_wanted && sequence <= settled && events.len() < BATCH_EVENTS);
        events.extend(takes.then(|| (key.to_vec(), event)));
        Ok(takes)
    })?;
    Ok(events)
}

fn is_older(timeline: &Timeline, stamp: Stamp, age: Duration) -> bool {
    timeline.believed.duration_since(timeline.time_of(stamp)).unwrap_or_default() >= age
}

fn ended_row(view: &dyn View, sequence: u64, event: &Event) -> Result<Option<(Vec<u8>, Past)>> {
    let Some(key) = event.past_key(sequence) else { return Ok(None) };
    Ok(view.get::<Past>(&key)?.map(|past| (key, past)))
}

fn expired_events(view: &dyn View, clock: &Clock) -> Result<Events> {
    let (policy, timeline) = (view.single::<Policy>()?, clock.now(view)?);
    take_commits(view, view.single::<Horizons>()?.history.sequence, |sequence, event| {
        Ok(policy.seconds.is_some_and(|age| {
            is_older(&timeline, event.stamp(sequence), Duration::from_secs(age))
        }))
    })
}

fn advance_horizon(edit: &mut Edit, events: Events) -> Result<()> {
    let (pinned, mut horizons) =
        (Pinned::read(edit.view())?, edit.transaction.claim_single::<Horizons>()?);
    for (key, event) in events {
        horizons.history = event.stamp(leading_number(&key));
        match ended_row(edit.view(), horizons.history.sequence, &event)? {
            Some((key, past)) if pinned.holds(past.row.born, past.died.sequence) => {
                edit.hold(&key, &past)?
            }
            Some((key, past)) => edit.erase(&key, &past)?,
            None => {}
        }
    }
    edit.transaction.put_single(&horizons)
}

fn stale_events(view: &dyn View, clock: &Clock) -> Result<Events> {
    let (expired, timeline) = (view.single::<Horizons>()?.history.sequence, clock.now(view)?);
    take_commits(view, 0, |sequence, event| {
        Ok(sequence <= expired && is_older(&timeline, event.stamp(sequence), FEED_AGE))
    })
}

fn uncounted_events(view: &dyn View, _: &Clock) -> Result<Events> {
    match view.single::<Policy>()?.versions {
        Some(_) => take_commits(view, view.single::<Horizons>()?.counted, |_, _| Ok(true)),
        None => Ok(Events::new()),
    }
}

fn limit_versions(edit: &mut Edit, events: Events) -> Result<()> {
    let (pinned, mut horizons) =
        (Pinned::read(edit.view())?, edit.transaction.claim_single::<Horizons>()?);
    let kept = edit.view().single::<Policy>()?.versions.unwrap_or(u64::MAX);
    let mut names = std::collections::BTreeSet::new();
    for (key, event) in events {
        horizons.counted = leading_number(&key);
        names.extend(event.past_key(horizons.counted).map(|key| Past::row_key(&key).to_vec()));
    }
    names.iter().try_for_each(|name| keep_newest(edit, name, kept, &pinned))?;
    edit.transaction.put_single(&horizons)
}

/// Drops the content of all but the newest versions under one name, and under the former names of the
/// file that has it. The pieces of a resumed upload do not count, or they would push out the version
/// that it replaced. A deleted file has a count of its own, and the trash keeps its last content.
fn keep_newest(edit: &mut Edit, row_key: &[u8], kept: u64, pinned: &Pinned) -> Result<()> {
    let view = edit.view();
    let live = view.get::<Row>(row_key)?;
    // A name that nothing has now keeps its last content, whatever the limit.
    let kept = if live.is_some() { kept } else { kept.max(1) };
    let (id, mut count) = (live.as_ref().map(|row| row.id), 0);
    let mut newer = live.and_then(|row| row.content);
    let mut names = vec![row_key.to_vec()];
    for former in id.map_or(Ok(Vec::new()), |id| lineage::former_names(view, id))? {
        let key = Row::key(former.parent, former.path.name());
        names.extend((!names.contains(&key)).then_some(key));
    }
    for name in &names {
        let mut moved_on = HashSet::new();
        view.each_while(Past::keys_of(name).reversed(), |key, mut past: Past| {
            let is_other = Some(past.row.id) != id;
            // The versions of a file that has moved on are counted under its present name.
            if is_other && past.end_reason == EndReason::Moved {
                let place = places::get(view, past.row.id)?;
                let lives_on = place.is_some_and(|it| it.arrival.is_some() && it.ended.is_none());
                moved_on.extend(lives_on.then_some(past.row.id));
            }
            if (is_other && name != row_key) || moved_on.contains(&past.row.id) {
                return Ok(true);
            }
            if is_other && past.is_in_trash() {
                (count, newer) = (0, None);
            }
            if past.row.kind != Kind::File || past.row.content.is_none() {
                // All before a row that this limit has dropped is dropped too. Thinning leaves no size.
                return Ok(!past.is_dropped || past.row.size == 0);
            }
            count += u64::from(past.row.content != newer && past.end_reason != EndReason::Extended);
            newer = past.row.content;
            if count > kept
                && !past.is_in_trash()
                && !pinned.holds(past.row.born, past.died.sequence)
            {
                edit.drop_content(key, &past)?;
                (past.row.content, past.row.properties, past.cost, past.is_dropped) =
                    (None, None, 0, true);
                edit.transaction.put(key, &past)?;
            }
            Ok(true)
        })?;
    }
    Ok(())
}

/// Erases expired rows whose snapshots have since been deleted.
pub(crate) fn release_held(store: &Store) -> Result<()> {
    let mut keys = Keys::all();
    while store.is_open() {
        let (pinned, page) = {
            let view = store.catalog.view()?;
            (Pinned::read(&*view)?, view.page::<Held>(&keys, BATCH_EVENTS)?)
        };
        let Some((last, _)) = page.last() else { break };
        keys.pass(last);
        let free: Vec<_> =
            page.into_iter().filter(|(_, held)| !pinned.holds(held.born, held.died)).collect();
        if !free.is_empty() {
            store.edit_blocking(Purpose::Upkeep, move |edit| {
                edit.lock_history(false)?;
                free.iter().try_for_each(|(key, _)| {
                    edit.view().get(key)?.map_or(Ok(()), |past| edit.erase(key, &past))
                })
            })?;
        }
    }
    Ok(())
}

/// Removes the places that the members of thinned folders have left, once their history has expired.
pub(crate) fn release_places(store: &Store) -> Result<()> {
    let mut keys = Keys::prefixed(Place::PREFIX);
    while store.is_open() {
        let (mut expired, mut last) = (Vec::new(), None);
        {
            let view = store.catalog.view()?;
            let horizon = view.single::<Horizons>()?.history.sequence;
            view.scan_raw(Place::TABLE, &keys, BATCH_EVENTS, &mut |key, value| {
                // A damaged row is left to `check`.
                if unseal(key, value).is_ok_and(|place| places::has_expired(&place, horizon)) {
                    expired.push(leading_number(&key[Place::PREFIX.len()..]));
                }
                last = Some(key.to_vec());
                Ok(())
            })?;
        }
        let Some(last) = last else { break };
        keys.pass(&last);
        if !expired.is_empty() {
            store.edit_blocking(Purpose::Upkeep, move |edit| {
                edit.lock_history(false)?;
                let horizon = edit.view().single::<Horizons>()?.history.sequence;
                expired.iter().try_for_each(|&id| places::release(edit, id, horizon))
            })?;
        }
    }
    Ok(())
}
