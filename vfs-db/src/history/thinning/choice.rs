//! Decides which past rows give up their bytes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::SystemTime;

use vfs_core::Result;

use super::HistoryUse;
use super::dropping::{Loss, Step};
use super::owners::Owner;
use super::scan::{Inside, Item, Scan, each_inside, is_version};
use crate::catalog::rows::{Hash, Past, Row};

/// The most items that are chosen at once, which bounds the memory that this takes.
const MOST_ITEMS: usize = 50_000;

/// What to drop to bring history within a limit.
pub(super) struct Choice {
    /// Oldest first, so that a crash between two leaves no row that holds bytes uncounted.
    pub steps: Vec<Step>,
    /// False if more has to go after these.
    pub is_complete: bool,
    pub left: HistoryUse,
}

/// One owner's history.
#[derive(Default)]
struct Holding {
    bytes: u64,
    /// The commits that ended its oldest and its newest item.
    oldest: u64,
    newest: u64,
    /// The bytes that are not protected, by [rank](Item::rank).
    by_rank: BTreeMap<u64, u64>,
}

/// What an owner gives up: every item below `rank`, and `bytes` of those in it.
struct Cut {
    rank: u64,
    bytes: u64,
}

impl Holding {
    fn cut(&self, mut debt: u64) -> Cut {
        for (&rank, &bytes) in &self.by_rank {
            if bytes >= debt {
                return Cut { rank, bytes: debt };
            }
            debt -= bytes;
        }
        Cut { rank: u64::MAX, bytes: 0 }
    }
}

impl Cut {
    fn takes(&mut self, item: &Item) -> bool {
        if item.rank == self.rank && self.bytes > 0 {
            self.bytes = self.bytes.saturating_sub(item.bytes);
            return true;
        }
        item.rank < self.rank
    }
}

impl Choice {
    pub fn of(scan: &Scan, limit: u64) -> Result<Self> {
        let (mut holdings, mut protected_bytes) = (HashMap::<Owner, Holding>::new(), 0u64);
        let mut lasting_bytes = 0u64;
        let record_bytes = scan.each_item(scan.events(), |item| {
            if item.must_stay {
                lasting_bytes = lasting_bytes.saturating_add(item.bytes);
            }
            if item.bytes > 0 {
                let died = item.past.died.sequence;
                let first = || Holding { oldest: died, ..Holding::default() };
                let holding = holdings.entry(item.owner).or_insert_with(first);
                holding.newest = died;
                holding.bytes = holding.bytes.saturating_add(item.bytes);
                let sum = match item.is_protected {
                    true => &mut protected_bytes,
                    false => holding.by_rank.entry(item.rank).or_default(),
                };
                *sum = sum.saturating_add(item.bytes);
            }
            true
        })?;
        let left = HistoryUse {
            protected_bytes,
            lasting_bytes,
            record_bytes,
            is_forever: scan.is_forever(),
        };
        let (mut cuts, mut chosen) = (cuts(scan, &holdings, limit)?, Vec::new());
        if !cuts.is_empty() {
            scan.each_item(scan.events(), |item| {
                // An allowance takes nothing that frees nothing. The limit on size takes all that is old.
                let is_eligible = !item.is_protected && (item.bytes > 0 || item.rank == 0);
                if is_eligible && cuts.get_mut(&item.owner).is_some_and(|cut| cut.takes(&item)) {
                    chosen.push(item);
                }
                chosen.len() < MOST_ITEMS
            })?;
        }
        Ok(Self { is_complete: chosen.len() < MOST_ITEMS, steps: steps_for(scan, chosen)?, left })
    }
}

/// The newest bytes are those that went over the limit, so their owners give up as many. Nobody is
/// cut below an equal share, or one user's full trash would leave the others no history at all.
fn cuts(
    scan: &Scan,
    holdings: &HashMap<Owner, Holding>,
    limit: u64,
) -> Result<HashMap<Owner, Cut>> {
    let total = holdings.values().fold(0u64, |total, holding| total.saturating_add(holding.bytes));
    let (mut excess, mut debts) = (total.saturating_sub(limit), HashMap::<Owner, u64>::new());
    if excess > 0 && holdings.values().any(|holding| !holding.by_rank.is_empty()) {
        scan.each_item(scan.events().reversed(), |item| {
            let part = item.bytes.min(excess);
            *debts.entry(item.owner).or_default() += part;
            excess -= part;
            excess > 0
        })?;
    }
    let mut arrivals: Vec<_> = holdings.values().map(|holding| holding.oldest).collect();
    arrivals.sort_unstable();
    let cut = |(owner, debt): (Owner, u64)| {
        let holding = holdings.get(&owner)?;
        // Those who came after an owner's newest item do not count, or their saves would cut it.
        let owners = arrivals.partition_point(|&arrival| arrival <= holding.newest);
        let share = limit / owners.max(1) as u64;
        let debt = debt.min(holding.bytes.saturating_sub(share));
        (debt > 0).then(|| (owner, holding.cut(debt)))
    };
    Ok(debts.into_iter().filter_map(cut).collect())
}

/// The files and folders that are about to be dropped. The rows that they left behind when they were
/// moved, or their properties changed, hold the same bytes and must go with them.
#[derive(Default)]
struct Doomed {
    folders: HashSet<u64>,
    /// Each content with the time at which it was stored.
    contents: HashSet<(Hash, SystemTime)>,
    /// For each content and home, the first time at which it was stored and the last commit that
    /// ended it. This finds a temporary file that was moved over one with the same content.
    spans: HashMap<(Hash, Option<String>), (SystemTime, u64)>,
}

impl Doomed {
    fn add(&mut self, row: &Row, home: &Option<String>, died: u64) {
        self.folders.extend(row.is_dir().then_some(row.id));
        if let Some(content) = row.content {
            self.contents.insert((content.hash, row.stored));
            let span = self.spans.entry((content.hash, home.clone())).or_insert((row.stored, died));
            *span = (span.0.min(row.stored), span.1.max(died));
        }
    }

    fn left_behind(&self, past: &Past, home: Option<String>) -> bool {
        let Some(content) = past.row.content else {
            return past.row.is_dir() && self.folders.contains(&past.row.id);
        };
        let is_within = |&(stored, died): &(SystemTime, u64)| {
            stored <= past.row.stored && past.died.sequence <= died
        };
        self.contents.contains(&(content.hash, past.row.stored))
            || self.spans.get(&(content.hash, home)).is_some_and(is_within)
    }
}

fn steps_for(scan: &Scan, chosen: Vec<Item>) -> Result<Vec<Step>> {
    let (mut doomed, mut steps) = (Doomed::default(), Vec::new());
    for Item { key, past, .. } in chosen {
        let (home, died) = (scan.sharing.home_of(&past.path), past.died.sequence);
        if !is_version(&past) {
            steps.push(Step { key, died, loss: Loss::Properties });
            continue;
        }
        doomed.add(&past.row, &home, died);
        if past.row.is_dir() {
            each_inside(scan.view, past.row.id, |row, inside| {
                if matches!(inside, Inside::Member) {
                    doomed.add(row, &home, died);
                }
                Ok(())
            })?;
        }
        steps.push(Step { key, died, loss: Loss::Everything });
    }
    if let Some(last) = steps.last().map(|step| step.died) {
        let mut events = scan.events();
        events.end = Some(last.saturating_add(1).to_be_bytes().into());
        scan.each_page(events, |page| {
            for (key, past) in page {
                if !is_version(&past)
                    && doomed.left_behind(&past, scan.sharing.home_of(&past.path))
                    && !scan.protects(past.row.stored, past.died)
                {
                    steps.push(Step { key, died: past.died.sequence, loss: Loss::Everything });
                }
            }
            Ok(true)
        })?;
    }
    steps.sort_by_key(|step| step.died);
    Ok(steps)
}
