//! Reads the history beneath a folder in the order of its events, and weighs each past row.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use vfs_core::{Result, VfsPath};

use super::owners::{Owner, Sharing};
use crate::catalog::rows::*;
use crate::catalog::{Keys, View};
use crate::clock::Timeline;
use crate::history::snapshots::Pinned;
use crate::store::Store;
use crate::tree::{Edit, Moment, Tree};

const PAGE_EVENTS: usize = 1000;
/// How many entries' properties are read at once. Each may have a megabyte.
const PAGE_PROPERTIES: usize = 64;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// What the rows about one change take, besides its path.
const RECORD_BYTES: u64 = 512;
/// What a member of a deleted folder takes, besides its content and properties.
const MEMBER_BYTES: u64 = 256;
/// Properties up to this size, as Explorer sets on every file, count as part of the record.
const SMALL_PROPERTY_BYTES: u64 = 1024;
/// The most that an append leaves behind while the longer file is kept: a chunk and its indexes.
const TAIL_BYTES: u64 = 256 << 10;

/// A past row that holds bytes which can be given up.
pub(super) struct Item {
    pub key: Vec<u8>,
    pub past: Past,
    pub owner: Owner,
    pub bytes: u64,
    /// Lower ranks go first, and within one rank the oldest.
    pub rank: u64,
    pub is_protected: bool,
    /// It is protected for more than a day.
    pub must_stay: bool,
}

/// The rules of an allowance. The limit on size has none: it takes the oldest, whatever it is.
struct Allowance {
    timeline: Timeline,
    /// A day ago, by the clock and by the time that is believed after a jump.
    a_day_ago: [SystemTime; 2],
    is_forever: bool,
}

/// The history beneath one folder, in one view of the catalog.
pub(super) struct Scan<'a> {
    store: &'a Store,
    pub view: &'a dyn View,
    pub sharing: Sharing,
    pub pinned: Pinned,
    folder: VfsPath,
    /// The events of this commit and all before are left out.
    after: u64,
    horizon: u64,
    allowance: Option<Allowance>,
}

/// Whether a row is the last to hold its content. After a move or a change of properties, the next
/// row holds the same.
pub(super) fn is_version(past: &Past) -> bool {
    !matches!(past.end_reason, EndReason::Moved | EndReason::Updated)
}

fn charged_user(past: &Past) -> Option<String> {
    past.actor.as_ref().map(|actor| actor.user.to_string()).or_else(|| past.row.author.clone())
}

/// How a row belongs to a deleted folder.
#[derive(Clone, Copy)]
pub(super) enum Inside<'a> {
    /// It was deleted with the folder.
    Member,
    /// It had ended before.
    Ended(&'a Past),
    /// It is in a folder that had been deleted before.
    MemberOfEnded,
}

/// Visits every row that would go with the deleted folder `top`.
pub(super) fn each_inside(
    view: &dyn View,
    top: u64,
    mut visit: impl FnMut(&Row, Inside) -> Result<()>,
) -> Result<()> {
    let mut ahead = vec![(top, Inside::Member)];
    while let Some((folder, how)) = ahead.pop() {
        view.each(Tree::member_keys(folder), |_, row: Row| {
            ahead.extend(row.is_dir().then_some((row.id, how)));
            visit(&row, how)
        })?;
        view.each(Tree::member_keys(folder), |_, past: Past| {
            if past.row.is_dir() && past.is_deleted() {
                ahead.push((past.row.id, Inside::MemberOfEnded));
            }
            if past.is_dropped { Ok(()) } else { visit(&past.row, Inside::Ended(&past)) }
        })?;
    }
    Ok(())
}

/// A lifetime, rounded down to four significant bits so that there are few ranks.
fn rank_of(lifetime: Duration) -> u64 {
    let micros = u64::try_from(lifetime.as_micros()).unwrap_or(u64::MAX);
    let shift = (u64::BITS - micros.leading_zeros()).saturating_sub(4);
    micros >> shift << shift
}

impl<'a> Scan<'a> {
    pub fn for_size(store: &'a Store, view: &'a dyn View) -> Result<Self> {
        let horizon = view.single::<Horizons>()?.history.sequence;
        let (sharing, pinned, folder) =
            (Sharing::read(view)?, Pinned::read(view)?, VfsPath::root());
        Ok(Self { store, view, sharing, pinned, folder, after: horizon, horizon, allowance: None })
    }

    pub fn for_allowance(store: &'a Store, view: &'a dyn View, folder: &VfsPath) -> Result<Self> {
        let (scan, timeline) = (Self::for_size(store, view)?, store.clock.now(view)?);
        let allowance = Some(Allowance {
            a_day_ago: [view.now()?, timeline.believed].map(|now| now - DAY),
            is_forever: view.single::<Policy>()?.seconds.is_none(),
            timeline,
        });
        Ok(Self { folder: folder.folded(), after: scan.sharing.since, allowance, ..scan })
    }

    pub fn is_forever(&self) -> bool {
        self.allowance.as_ref().is_some_and(|allowance| allowance.is_forever)
    }

    /// Whether an allowance must leave alone what was live from `began` until `died`.
    pub fn protects(&self, began: SystemTime, died: Stamp) -> bool {
        let Some(Allowance { timeline, a_day_ago, is_forever }) = &self.allowance else {
            return false;
        };
        // After the clock was set back, the times of what was stored before tell nothing.
        let ended = timeline.time_of(died);
        let is_doubtful = ended != died.time || began > died.time;
        *is_forever || a_day_ago.iter().any(|&then| ended > then && (began <= then || is_doubtful))
    }

    /// The keys of the events to read, oldest first.
    pub fn events(&self) -> Keys {
        Event::keys_after(self.after)
    }

    /// Visits the past rows that are still whole, in pages, until `visit` returns false. Gives the
    /// bytes of the records that it has passed.
    pub fn each_page(
        &self,
        mut keys: Keys,
        mut visit: impl FnMut(Vec<(Vec<u8>, Past)>) -> Result<bool>,
    ) -> Result<u64> {
        let mut record_bytes = 0;
        loop {
            self.store.check_open()?;
            let (events, mut wanted) = (self.view.page::<Event>(&keys, PAGE_EVENTS)?, Vec::new());
            for (key, event) in &events {
                let is_beneath = |path: &&VfsPath| path.folded().starts_with(&self.folder);
                let Some(path) = event.path.as_ref().filter(is_beneath) else { continue };
                record_bytes += RECORD_BYTES + 2 * path.as_str().len() as u64;
                let sequence = leading_number(key);
                let past_key = event.past_key(sequence).filter(|_| sequence > self.horizon);
                wanted.extend(past_key.map(|past_key| (key, past_key)));
            }
            let past_keys: Vec<_> = wanted.iter().map(|(_, past_key)| past_key).collect();
            let rows = self.view.get_all::<Past>(&past_keys)?;
            let whole = wanted.into_iter().zip(rows).filter_map(|((event, key), past)| {
                let is_its = |past: &Past| *event == Event::key(past.died.sequence, past.event);
                past.filter(|past| !past.is_dropped && is_its(past)).map(|past| (key, past))
            });
            let goes_on = visit(whole.collect())? && events.len() == PAGE_EVENTS;
            match events.last().filter(|_| goes_on) {
                Some((last, _)) => keys.pass(last),
                None => return Ok(record_bytes),
            }
        }
    }

    /// Like [`each_page`](Self::each_page), for single items. What snapshots hold is left out.
    pub fn each_item(&self, keys: Keys, mut visit: impl FnMut(Item) -> bool) -> Result<u64> {
        self.each_page(keys, |mut page| {
            // A folder that a snapshot holds may have been filled since.
            page.retain(|(_, past)| {
                !self.pinned.holds(past.row.born, past.died.sequence)
                    || (past.row.is_dir() && past.is_deleted())
            });
            let properties =
                self.property_sizes(page.iter().map(|(_, past)| past.row.properties))?;
            let authors = self.authors(&page)?;
            for (((key, past), properties), author) in page.into_iter().zip(properties).zip(authors)
            {
                if (is_version(&past) || properties > 0)
                    && !visit(self.weigh(key, past, properties, author)?)
                {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    /// The user whom each row is charged to: the one who ended it, so that nobody pushes out another's
    /// history. Where that is not known, it is the author of the row that took its place, or else its own.
    fn authors(&self, page: &[(Vec<u8>, Past)]) -> Result<Vec<Option<String>>> {
        let is_saved_over = |past: &Past| {
            past.actor.is_none()
                && is_version(past)
                && !past.is_deleted()
                && self.sharing.home_of(&past.path).is_none()
        };
        let saved_over = page.iter().filter(|(_, past)| is_saved_over(past));
        let names: Vec<_> = saved_over.map(|(key, _)| Past::row_key(key)).collect();
        // Most successors are live or in this page, which spares a query for each.
        let live = self.view.get_all::<Row>(&names)?;
        let known: HashMap<_, _> = (names.iter().zip(&live))
            .filter_map(|(name, row)| Some((*name, row.as_ref()?)))
            .chain(page.iter().map(|(key, past)| (Past::row_key(key), &past.row)))
            .map(|(name, row)| ((name, row.born), &row.author))
            .collect();
        let author = |(key, past): &(Vec<u8>, Past)| {
            let (name, died) = (Past::row_key(key), past.died.sequence);
            if !is_saved_over(past) {
                return Ok(charged_user(past));
            }
            if let Some(&author) = known.get(&(name, died)) {
                return Ok(author.clone());
            }
            let after = Tree::at(self.view, Moment::After(died));
            let successor = after.member_or_dropped(leading_number(key), &past.row.name)?;
            Ok(successor.map_or_else(|| past.row.author.clone(), |(row, _)| row.author))
        };
        page.iter().map(author).collect()
    }

    /// The bytes that each set of properties counts for.
    fn property_sizes(&self, hashes: impl Iterator<Item = Option<Hash>>) -> Result<Vec<u64>> {
        let hashes: Vec<_> = hashes.map(|hash| hash.filter(|_| self.allowance.is_some())).collect();
        let mut sizes: HashMap<Hash, u64> =
            hashes.iter().flatten().map(|&hash| (hash, 0)).collect();
        for some in Vec::from_iter(sizes.keys().copied()).chunks(PAGE_PROPERTIES) {
            for (hash, chunk) in some.iter().zip(self.view.get_all::<Chunk>(some)?) {
                sizes.insert(*hash, chunk.map_or(0, |chunk| chunk.length.into()));
            }
        }
        let counted = |hash| Some(sizes[&hash]).filter(|&size| size > SMALL_PROPERTY_BYTES);
        Ok(hashes.into_iter().map(|hash| hash.and_then(counted).unwrap_or(0)).collect())
    }

    fn weigh(
        &self,
        key: Vec<u8>,
        past: Past,
        properties: u64,
        mut author: Option<String>,
    ) -> Result<Item> {
        let (mut began, mut extra, mut must_stay) = (past.row.stored, properties, false);
        let mut cost = past.cost;
        match past.end_reason {
            // The item is the properties alone, which began with the row.
            EndReason::Moved | EndReason::Updated => {
                let event = self.view.get::<Event>(&Event::key(past.row.born, 0))?;
                began = event.map_or(began, |event| event.time);
            }
            EndReason::Extended if self.is_forever() => extra += past.row.size.min(TAIL_BYTES),
            // Once the longer file is dropped, this row alone holds the content.
            EndReason::Extended => extra += past.row.size,
            _ if past.row.is_dir() => {
                let folder = self.weigh_folder(&past)?;
                (began, author) = (folder.began, folder.author);
                if self.pinned.holds(past.row.born, past.died.sequence) {
                    extra = 0;
                }
                if folder.is_held {
                    cost = cost.saturating_sub(folder.held_bytes);
                }
                (extra, must_stay) = (extra + folder.bytes, folder.must_stay || folder.is_held);
            }
            _ => {}
        }
        let (bytes, rank) = match self.allowance {
            Some(_) => {
                let lifetime = past.died.time.duration_since(began).unwrap_or(Duration::MAX);
                (cost.saturating_add(extra), rank_of(lifetime))
            }
            None => (cost, 0),
        };
        let owner = self.sharing.owner_of(&past.path, &author);
        let is_protected = must_stay || self.protects(began, past.died);
        Ok(Item { key, past, owner, bytes, rank, is_protected, must_stay })
    }

    fn weigh_folder(&self, top: &Past) -> Result<DeletedFolder> {
        // A folder keeps its members through a move, so a snapshot of any of its rows holds them all.
        let is_held = |row: &Row| {
            row.is_dir() && self.pinned.holds(Edit::commit_of(row.id), top.died.sequence)
        };
        let mut folder = DeletedFolder {
            began: top.row.stored,
            author: None,
            bytes: 0,
            must_stay: false,
            is_held: is_held(&top.row),
            held_bytes: 0,
        };
        let (mut properties, mut trash_owner, mut is_mixed) = (Vec::new(), None, false);
        each_inside(self.view, top.row.id, |row, inside| {
            folder.began = folder.began.min(row.stored);
            if let Some(author) = &row.author {
                is_mixed |= folder.author.get_or_insert_with(|| author.clone()) != author;
            }
            folder.is_held |= matches!(inside, Inside::Member) && is_held(row);
            match inside {
                Inside::Member if self.pinned.holds(row.born, top.died.sequence) => {
                    folder.held_bytes += row.size;
                }
                Inside::Member => {
                    folder.bytes +=
                        MEMBER_BYTES + row.target.as_ref().map_or(0, String::len) as u64;
                    properties.extend(row.properties.map(Some));
                }
                Inside::Ended(past) => {
                    folder.must_stay |=
                        self.allowance.is_some() && past.died.sequence <= self.after;
                    if past.is_deleted() && row.size > 0 {
                        let owner = self.sharing.owner_of(&past.path, &charged_user(past));
                        folder.must_stay |= *trash_owner.get_or_insert(owner.clone()) != owner;
                    }
                }
                Inside::MemberOfEnded => {}
            }
            if properties.len() >= PAGE_EVENTS {
                folder.bytes += self.property_sizes(properties.drain(..))?.iter().sum::<u64>();
            }
            Ok(())
        })?;
        folder.bytes += self.property_sizes(properties.into_iter())?.iter().sum::<u64>();
        folder.author.take_if(|_| is_mixed);
        if top.actor.is_some() {
            folder.author = charged_user(top);
        }
        let owner = self.sharing.owner_of(&top.path, &folder.author);
        folder.must_stay |= trash_owner.is_some_and(|inner| inner != owner);
        Ok(folder)
    }

    /// The last commit, up to `most`, before the first version or deleted entry that is still kept.
    pub fn last_empty_commit(&self, most: u64) -> Result<u64> {
        let mut last = most;
        self.each_page(self.events(), |page| {
            let is_kept = |past: &Past| {
                let is_pinned = self.pinned.holds(past.row.born, past.died.sequence);
                past.is_in_trash() || (is_version(past) && !is_pinned)
            };
            let first = page.iter().find(|(_, past)| is_kept(past));
            last = first.map_or(last, |(_, past)| last.min(past.died.sequence - 1));
            Ok(first.is_none())
        })?;
        Ok(last)
    }
}

/// What is known of a deleted folder from the rows inside it.
struct DeletedFolder {
    /// When the oldest of them was stored, so that a new folder of old files counts as old.
    began: SystemTime,
    /// The user who deleted it, or else who wrote its files, unless several did.
    author: Option<String>,
    /// What the members take besides their content.
    bytes: u64,
    /// It holds another owner's trash, or history from before allowances.
    must_stay: bool,
    /// A snapshot holds it or a folder in it, so dropping it would not free that folder's members.
    is_held: bool,
    /// The content of the members that a snapshot shows.
    held_bytes: u64,
}
