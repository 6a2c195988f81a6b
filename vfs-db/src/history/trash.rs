//! What was deleted beneath a folder, at any depth, as one flat list. An item belongs to the folder
//! that it was in, wherever that is now.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use vfs_core::history::{TrashItem, View as Selected, ViewPath, names};
use vfs_core::{Detail, Entry, Error, ErrorKind, Links, Result, VfsPath, fold_name};

use super::views;
use crate::catalog::rows::{Event, EventKey, Past, Policy, Sweep, Trashed, leading_number};
use crate::catalog::{Keys, View};
use crate::clock;
use crate::listing::Pager;
use crate::tree::{Finder, Moment, ResolvedRow, Tree};

/// Each row of a page may have a megabyte of properties.
const PAGE_ROWS: usize = 64;
const INDEX_ROWS: usize = 1000;
/// How many items are sorted at once, in 8 MiB. For more, the index is read again.
const SORTED_ITEMS: usize = 500_000;

/// A row of the trash.
pub(crate) struct Item {
    pub key: Vec<u8>,
    pub past: Past,
    pub belongs_at: VfsPath,
    pub sweep: Option<Sweep>,
}

impl Item {
    fn new(finder: &mut Finder, key: Vec<u8>, past: Past) -> Result<Option<Self>> {
        if !past.is_in_trash() || past.is_dropped {
            return Ok(None);
        }
        let folder = finder.last_path(leading_number(&key))?;
        let belongs_at = folder.and_then(|folder| folder.join(&past.row.name).ok());
        let belongs_at = belongs_at.unwrap_or_else(|| past.path.clone());
        let place = if past.row.is_dir() { finder.place(past.row.id)? } else { None };
        Ok(Some(Self { key, past, belongs_at, sweep: place.and_then(|place| place.sweep) }))
    }

    fn name(&self) -> String {
        let Past { row, died, event, .. } = &self.past;
        names::trashed(&row.name, row.is_dir(), died.time, (died.sequence, *event))
    }

    /// The moment at which its members are read.
    pub fn moment(&self) -> Moment {
        let after = self.past.died.sequence - 1;
        match &self.sweep {
            Some(sweep) => Moment::Swept { after, since: sweep.since.sequence },
            None => Moment::After(after),
        }
    }

    /// The row under its name in the trash.
    pub(super) fn resolved(&self) -> ResolvedRow {
        let (mut row, path) = (self.past.row.clone(), self.past.path.clone());
        row.name = self.name();
        ResolvedRow { row, moment: self.moment(), path: path.clone(), origin: Some(path) }
    }
}

fn is_beneath(path: &VfsPath, folder: &VfsPath) -> bool {
    path.depth() > folder.depth() && path.folded().starts_with(&folder.folded())
}

/// The item of this name. It is also found through the path that its folder had.
pub(super) fn find(view: &dyn View, folder: &VfsPath, name: &str) -> Result<Option<Item>> {
    let Some((sequence, index)) = names::key_of_trashed(name) else { return Ok(None) };
    let event = view.get::<Event>(&Event::key(sequence, index))?;
    let Some(key) = event.and_then(|event| event.past_key(sequence)) else { return Ok(None) };
    let Some(past) = view.get::<Past>(&key)? else { return Ok(None) };
    Ok(Item::new(&mut Finder::new(view), key, past)?.filter(|item| {
        fold_name(&item.name()) == fold_name(name)
            && (is_beneath(&item.belongs_at, folder) || is_beneath(&item.past.path, folder))
    }))
}

/// The item with this path and the resolved folder of that path, unless it has left the trash.
pub(crate) fn find_by_path(view: &dyn View, path: &VfsPath) -> Result<(VfsPath, Item)> {
    let (folder, name) = ViewPath::parse_trash_item(path)?;
    let folder = Tree::at(view, Moment::Now).locate(&folder, Links::Follow)?.path;
    match find(view, &folder, &name)? {
        // One that has expired may still be there for a snapshot.
        Some(item) if view.get::<Trashed>(&item.past.trash_key())?.is_some() => Ok((folder, item)),
        _ => Err(Error::new(ErrorKind::NotFound, path).because("it is no longer in the trash")),
    }
}

/// Describes items of the trash of `folder`.
pub(crate) fn records(
    view: &dyn View,
    folder: &VfsPath,
    items: Vec<Item>,
) -> Result<Vec<TrashItem>> {
    if items.is_empty() {
        return Ok(Vec::new());
    }
    let (timeline, age) = (clock::timeline(view)?, view.single::<Policy>()?.seconds);
    let entries =
        views::entries_of(view, items.iter().map(Item::resolved).collect(), Detail::Basic)?;
    let mut finder = Finder::new(view);
    finder.prefetch(entries.iter().map(|entry| entry.id))?;
    let record = |(Item { past, belongs_at, sweep, .. }, mut entry): (Item, Entry)| {
        finder.trace(&mut entry)?;
        let path = Selected::TrashItem(entry.name.clone()).of(folder)?;
        let mut item = TrashItem::new(path, entry, belongs_at, timeline.time_of(past.died));
        let began = timeline.time_of(sweep.as_ref().map_or(past.died, |sweep| sweep.since));
        item.expires = age.and_then(|age| began.checked_add(Duration::from_secs(age)));
        item.size = past.cost.saturating_add(sweep.map_or(0, |sweep| sweep.bytes));
        item.deleted_by = past.actor;
        Ok(item)
    };
    items.into_iter().zip(entries).map(record).collect()
}

/// A pager over the trash of one folder, newest deletion first.
pub(crate) struct TrashPager {
    folder: VfsPath,
    detail: Detail,
    /// The deletions of the next items, the newest last.
    ahead: Vec<EventKey>,
    /// Set while items that were deleted before this event are still to be looked for.
    rest: Option<EventKey>,
}

impl TrashPager {
    pub fn new(folder: VfsPath, detail: Detail) -> Self {
        let rest = Some(EventKey { sequence: u64::MAX, index: 0 });
        Self { folder, detail, ahead: Vec::new(), rest }
    }

    /// Reads through the whole index, whose paths are those at the time of deletion, for the newest
    /// items from before `end` whose folder is here now.
    fn look_ahead(&mut self, view: &dyn View, end: EventKey) -> Result<()> {
        let (mut newest, mut finder, mut keys) =
            (BinaryHeap::new(), Finder::new(view), Keys::all());
        let folder = self.folder.folded();
        let beneath = format!("{}/", folder.as_str().trim_end_matches('/'));
        loop {
            let page = view.page::<Trashed>(&keys, INDEX_ROWS)?;
            let parent_of = |trashed: &Trashed| leading_number(&trashed.past_key);
            finder
                .prefetch(page.iter().map(|(_, it)| parent_of(it)).filter(|_| !folder.is_root()))?;
            for (key, trashed) in &page {
                let is_here = folder.is_root()
                    || match finder.last_path(parent_of(trashed))? {
                        Some(parent) => parent.folded().starts_with(&folder),
                        None => key.starts_with(Trashed::prefix(&beneath)),
                    };
                newest.extend(
                    EventKey::at_end_of(key).filter(|it| is_here && *it < end).map(Reverse),
                );
                if newest.len() > SORTED_ITEMS {
                    newest.pop();
                }
            }
            match page.last().filter(|_| page.len() == INDEX_ROWS) {
                Some((last, _)) => keys.pass(last),
                None => break,
            }
        }
        self.ahead = newest.into_sorted_vec().into_iter().map(|Reverse(key)| key).collect();
        self.ahead.reverse();
        self.rest = self.ahead.first().copied().filter(|_| self.ahead.len() == SORTED_ITEMS);
        Ok(())
    }

    /// The next items, and whether more may follow.
    pub fn items(&mut self, view: &dyn View) -> Result<(Vec<Item>, bool)> {
        if let Some(end) = self.rest.filter(|_| self.ahead.is_empty()) {
            self.look_ahead(view, end)?;
        }
        let rows = if self.detail == Detail::Basic { 8 * PAGE_ROWS } else { PAGE_ROWS };
        let next: Vec<_> =
            self.ahead.drain(self.ahead.len().saturating_sub(rows)..).rev().collect();
        let events = view.get_all::<Event>(&Vec::from_iter(next.iter().map(|it| it.to_bytes())))?;
        let keys = next.iter().zip(events).filter_map(|(key, event)| event?.past_key(key.sequence));
        let keys: Vec<_> = keys.collect();
        let (mut finder, mut items) = (Finder::new(view), Vec::new());
        finder.prefetch(keys.iter().map(|key| leading_number(key)))?;
        for (past, key) in view.get_all::<Past>(&keys)?.into_iter().zip(keys) {
            let sweep = finder.place(leading_number(&key))?.and_then(|place| place.sweep);
            // What went with its folder is part of that folder's item.
            if let Some(past) = past.filter(|past| !sweep.is_some_and(|sweep| sweep.took(past))) {
                let item = Item::new(&mut finder, key, past)?;
                items.extend(item.filter(|item| is_beneath(&item.belongs_at, &self.folder)));
            }
        }
        Ok((items, !self.ahead.is_empty() || self.rest.is_some()))
    }
}

impl Pager for TrashPager {
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        let (items, has_more) = self.items(view)?;
        let rows = items.iter().map(Item::resolved).collect();
        Ok((views::entries_of(view, rows, self.detail)?, has_more))
    }
}
