//! Keeps history within a number of bytes: the allowance of a folder that has a quota, or the
//! store's limit on size. Whoever went over the limit gives up their own history, and nobody else's.
//!
//! Nothing is counted while changes commit, so writers share no row for this. The events are read
//! through when the question is asked, a page at a time.

mod choice;
mod dropping;
pub(crate) mod owners;
mod scan;

use std::time::Instant;

use vfs_core::{Result, VfsPath};

use self::choice::Choice;
use self::scan::Scan;
use super::expiry;
use crate::catalog::rows::{Policy, Totals};
use crate::store::Store;
use crate::store::chunk_store::Effort;

/// Between two routine checks of the limit on size lies this many times what the last one took.
const PAUSE_FACTOR: u32 = 20;

/// What the history of a folder still takes after `DbFs::thin_history`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistoryUse {
    /// The bytes of content and properties that no allowance may take.
    pub protected_bytes: u64,
    /// The part of those in deleted folders that stay protected for more than a day.
    pub lasting_bytes: u64,
    /// About how many bytes the records of its changes take. They go only with age or a purge.
    pub record_bytes: u64,
    /// Whether the retention rules protect all history, and not only that of a day ago.
    pub is_forever: bool,
}

/// Brings the history beneath `folder` within `allowance`, as far as that takes nothing protected.
pub(crate) fn fit_allowance(store: &Store, folder: &VfsPath, allowance: u64) -> Result<HistoryUse> {
    owners::begin_allowances(store)?;
    loop {
        let choice = {
            let view = store.catalog.view()?;
            Choice::of(&Scan::for_allowance(store, &*view, folder)?, allowance)?
        };
        dropping::apply(store, &choice.steps)?;
        if choice.is_complete {
            return Ok(choice.left);
        }
    }
}

/// Applies the retention rules' limit on size.
pub(crate) fn fit_size(store: &Store, effort: Effort) -> Result<()> {
    let (policy, totals) = {
        let view = store.catalog.view()?;
        (view.single::<Policy>()?, view.single::<Totals>()?)
    };
    let unheld = totals.history_bytes.saturating_sub(totals.held_bytes);
    let Some(limit) = policy.bytes.filter(|&limit| unheld > limit) else { return Ok(()) };
    let (state, started) = ([unheld, totals.past_rows, limit], Instant::now());
    let has_news = store.size_check.lock().is_none_or(|(at, seen)| at <= started && seen != state);
    if effort == Effort::Routine && !has_news {
        return Ok(());
    }
    let mut last_thinned = 0;
    loop {
        let choice = Choice::of(&Scan::for_size(store, &*store.catalog.view()?)?, limit)?;
        dropping::apply(store, &choice.steps)?;
        last_thinned = choice.steps.last().map_or(last_thinned, |step| step.died);
        if choice.is_complete {
            break;
        }
    }
    if last_thinned > 0 {
        let until = {
            let view = store.catalog.view()?;
            let settled = view.settled()?;
            Scan::for_size(store, &*view)?.last_empty_commit(last_thinned.min(settled))?
        };
        expiry::expire_until(store, until)?;
    }
    *store.size_check.lock() = Some((Instant::now() + started.elapsed() * PAUSE_FACTOR, state));
    Ok(())
}
