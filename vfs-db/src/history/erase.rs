//! Erases items of the trash with their versions. What snapshots hold stays, and so does the history
//! of files that were moved out of a deleted folder or brought back by a restore.
//!
//! The rows are found outside any transaction, and go in short ones. An item's own row goes last, so
//! after a crash it is still in the trash and can be erased again.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use twox_hash::XxHash3_64;
use vfs_core::history::Erased;
use vfs_core::{ErrorKind, Kind, Result, VfsPath};

use super::descent::Descents;
use super::snapshots::{self, Pinned};
use super::{PAGE_ROWS, each_page, trash};
use crate::catalog::rows::*;
use crate::catalog::{Keys, Purpose, View};
use crate::store::Store;
use crate::tree::{Edit, Finder, Tree};

/// A row whose deletion ended some entries: that of an item, or of a member that was deleted just before
/// its folder. If it leaves the trash meanwhile, nothing of those entries is erased any more.
struct Deletion {
    key: Vec<u8>,
    died: u64,
    /// The index of its item.
    item: usize,
    /// The id of its entry, if that is a folder.
    folder: Option<u64>,
}

/// One row to erase, on account of the deletion with this index.
#[derive(Clone)]
struct Step {
    deletion: usize,
    key: Vec<u8>,
    /// For a member of a deleted folder, the ids of the folders from that one down to its own.
    chain: Option<Arc<[u64]>>,
    /// The commit that ended it.
    died: u64,
    is_dir: bool,
    /// It is a member from which a restored file descends, so its id must still lead to its versions.
    is_claimed: bool,
}

/// The rows of some items, as they are found.
struct Search {
    pinned: Pinned,
    descents: Descents,
    /// The ended files that a restore has made or copied, each with its deletion.
    linked: Vec<(u64, usize)>,
    /// The keys in `began` of the members of deleted folders, by id.
    member_births: HashMap<u64, (u64, u64)>,
    deletions: Vec<Deletion>,
    /// The deletion that ended each entry, by id.
    ended: HashMap<u64, usize>,
    /// The same for the rows that began under some name at some commit, to find what they replaced.
    began: HashMap<(u64, u64), usize>,
    /// The item of each folder, by id.
    folders: HashMap<u64, usize>,
    /// The items whose folders must stay, for something in them does.
    kept: HashSet<usize>,
    steps: Vec<Step>,
    /// The commits of the snapshots that show any of it.
    holders: HashSet<u64>,
    /// The first commit at which any of it was there.
    oldest: u64,
    bytes: u64,
}

impl Search {
    /// Notes a row that was live until `died`. False if a snapshot holds it.
    fn note(&mut self, deletion: usize, row: &Row, died: u64) -> bool {
        self.oldest = self.oldest.min(row.born);
        let holders = self.pinned.between(row.born, died);
        self.holders.extend(holders);
        if !holders.is_empty() {
            self.kept.insert(self.deletions[deletion].item);
        }
        holders.is_empty()
    }

    /// Adds the entry that a deleted row ended, with all that its item shows beneath it.
    fn add_item(&mut self, view: &dyn View, item: usize, key: Vec<u8>, past: Past) -> Result<()> {
        let (mut finder, mut ahead) = (Finder::new(view), vec![(key, past)]);
        while let Some((key, past)) = ahead.pop() {
            let (deletion, id, died) = (self.deletions.len(), past.row.id, past.died.sequence);
            let folder = past.row.is_dir().then_some(id);
            self.deletions.push(Deletion { key, died, item, folder });
            // The versions of a file that has taken over the identity are not meant.
            let place = finder.place(id)?;
            if place.as_ref().is_none_or(|place| place.ended == Some(died)) {
                self.ended.insert(id, deletion);
                self.linked.extend(self.descents.note_erased(id).then_some((id, deletion)));
            }
            if past.row.is_dir() {
                self.add_members(view, &mut finder, deletion, id)?;
            }
            if let Some(sweep) = place.and_then(|place| place.sweep) {
                view.each(Tree::member_keys(id), |key, past: Past| {
                    ahead.extend(
                        (sweep.took(&past) && !past.is_dropped).then(|| (key.to_vec(), past)),
                    );
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    fn add_members(
        &mut self,
        view: &dyn View,
        finder: &mut Finder,
        deletion: usize,
        top: u64,
    ) -> Result<()> {
        let Deletion { died, item, .. } = self.deletions[deletion];
        self.folders.insert(top, item);
        each_member(view, top, |chain, key, row| {
            self.folders.extend(row.is_dir().then_some((row.id, item)));
            if self.note(deletion, &row, died) {
                self.bytes = self.bytes.saturating_add(row.size);
            }
            // An entry that is as it was made has no earlier rows.
            let has_earlier_rows = row.born > Edit::commit_of(row.id);
            if (has_earlier_rows || self.descents.links(row.id))
                && finder.place(row.id)?.is_none_or(|place| chain.last() == Some(&place.parent))
            {
                let birth = (XxHash3_64::oneshot(key), row.born);
                self.began.insert(birth, deletion);
                self.ended.insert(row.id, deletion);
                if self.descents.note_erased(row.id) {
                    self.linked.push((row.id, deletion));
                    self.member_births.insert(row.id, birth);
                }
            }
            Ok(())
        })
    }

    /// Once all items are added, spares what restored files still list, and adds the versions that an
    /// earlier erasure had spared for the files that go now.
    fn follow_descents(&mut self, view: &dyn View) -> Result<()> {
        for &(id, deletion) in &self.linked {
            if let Some(birth @ (_, born)) = self.member_births.get(&id)
                && self.descents.claims_on(view, id)?.iter().any(|claim| *born <= claim.until)
            {
                self.began.remove(birth);
            }
            for original in self.descents.erased_originals(view, id)? {
                self.ended.entry(original).or_insert(deletion);
            }
        }
        Ok(())
    }

    /// Adds a step for each file of the folders that must stay. The collector frees those of the others.
    fn add_files_of_kept_folders(&mut self, view: &dyn View) -> Result<()> {
        for (deletion, &Deletion { died, item, folder, .. }) in self.deletions.iter().enumerate() {
            let Some(top) = folder.filter(|_| self.kept.contains(&item)) else { continue };
            each_member(view, top, |chain, key, row| {
                if !row.is_dir() && !self.pinned.holds(row.born, died) {
                    let (key, chain) = (key.to_vec(), Some(chain.clone()));
                    let is_claimed = !self.descents.claims_on(view, row.id)?.is_empty();
                    self.steps.push(Step { deletion, key, chain, died, is_dir: false, is_claimed });
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Reads through all past rows, the newest of each name first, for those of the ended entries.
    fn add_past_rows(&mut self, store: &Store) -> Result<()> {
        let own = self.deletions.iter().enumerate();
        let own: HashMap<_, _> = own.map(|(index, it)| (it.key.clone(), index)).collect();
        each_page(store, Keys::all().reversed(), |view, page: Vec<(Vec<u8>, Past)>| {
            let mut finder = Finder::new(view);
            let moved = page.iter().filter(|(_, past)| past.end_reason == EndReason::Moved);
            finder.prefetch(moved.map(|(_, past)| past.row.id))?;
            for (key, past) in page {
                let claims = self.descents.claims_on(view, past.row.id)?;
                let shares =
                    |it: &Descent| it.shares(&past.row, past.end_reason, past.died.sequence);
                let deletion = match own.get(&key) {
                    Some(&deletion) => Some(deletion),
                    None if claims.iter().any(shares) => None,
                    None => self.deletion_of(&mut finder, &key, &past)?,
                };
                let (died, is_dir) = (past.died.sequence, past.row.is_dir());
                match deletion {
                    Some(deletion) => {
                        // If the entry has an heir or a restored copy, what it replaced are that
                        // file's versions.
                        if (!own.contains_key(&key) || self.ended.contains_key(&past.row.id))
                            && claims.iter().all(|claim| past.row.born > claim.until)
                        {
                            self.descents.note_erased(past.row.id);
                            let name = XxHash3_64::oneshot(Past::row_key(&key));
                            self.began.insert((name, past.row.born), deletion);
                        }
                        let is_free = self.note(deletion, &past.row, died);
                        if is_free && !is_dir {
                            self.bytes = self.bytes.saturating_add(past.cost);
                        }
                        self.steps.push(Step {
                            deletion,
                            key,
                            chain: None,
                            died,
                            is_dir,
                            is_claimed: false,
                        });
                    }
                    None if !past.is_dropped
                        && (is_dir || past.is_in_trash() || past.row.size > 0) =>
                    {
                        self.kept.extend(self.folders.get(&leading_number(&key)))
                    }
                    None => {}
                }
            }
            Ok(())
        })
    }

    /// The deletion that ended the entry of a past row, or one that this entry was saved as or over by.
    fn deletion_of(
        &mut self,
        finder: &mut Finder,
        key: &[u8],
        past: &Past,
    ) -> Result<Option<usize>> {
        let (id, died) = (past.row.id, past.died.sequence);
        let successor = (XxHash3_64::oneshot(Past::row_key(key)), died);
        let found = match past.end_reason {
            _ if self.ended.contains_key(&id) => self.ended.get(&id),
            _ if past.row.kind != Kind::File => None,
            EndReason::Removed => None,
            EndReason::Moved => finder.place(id)?.and_then(|it| self.ended.get(&it.became?)),
            _ => self.began.get(&successor),
        };
        Ok(found.copied().filter(|&deletion| died <= self.deletions[deletion].died))
    }
}

/// Visits every row beneath the deleted folder `top`, with the ids of the folders from `top` down to its own.
fn each_member(
    view: &dyn View,
    top: u64,
    mut visit: impl FnMut(&Arc<[u64]>, &[u8], Row) -> Result<()>,
) -> Result<()> {
    let mut ahead: Vec<(u64, Arc<[u64]>)> = vec![(top, [top].into())];
    while let Some((folder, chain)) = ahead.pop() {
        view.each(Tree::member_keys(folder), |key, row: Row| {
            let deeper = || chain.iter().copied().chain([row.id]).collect();
            ahead.extend(row.is_dir().then(|| (row.id, deeper())));
            visit(&chain, key, row)
        })?;
    }
    Ok(())
}

/// Like [`History::erase`](vfs_core::history::History::erase).
pub(crate) fn erase(store: &Store, items: &[VfsPath]) -> Result<Erased> {
    let (mut erased, mut seen) = (Erased::default(), HashSet::new());
    let (mut search, backup, snapshots) = {
        let view = store.catalog.view()?;
        let (deletions, ended, began, folders, kept, steps, holders) = Default::default();
        let (pinned, oldest, bytes) = (Pinned::read(&*view)?, u64::MAX, 0);
        let mut search = Search {
            pinned,
            descents: Descents::read(&*view)?,
            linked: Vec::new(),
            member_births: HashMap::new(),
            deletions,
            ended,
            began,
            folders,
            kept,
            steps,
            holders,
            oldest,
            bytes,
        };
        for path in items {
            match trash::find_by_path(&*view, path) {
                Ok((_, item)) if seen.insert(item.key.clone()) => {
                    search.add_item(&*view, seen.len(), item.key, item.past)?
                }
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.or_at(path)),
                _ => {}
            }
        }
        search.follow_descents(&*view)?;
        (search, view.get::<LastBackup>(LastBackup::KEY)?, snapshots::all(&*view)?)
    };
    if seen.is_empty() {
        return Ok(erased);
    }
    search.add_past_rows(store)?;
    search.add_files_of_kept_folders(&*store.catalog.view()?)?;

    let Search { deletions, kept, mut steps, holders, oldest, .. } = search;
    steps.sort_by_key(|step| (step.died, step.chain.is_none()));
    for batch in steps.chunks(PAGE_ROWS) {
        store.check_open()?;
        let with_deletion = |step: &Step| {
            let Deletion { key, item, .. } = &deletions[step.deletion];
            (step.clone(), key.clone(), step.is_dir && kept.contains(item))
        };
        let batch: Vec<_> = batch.iter().map(with_deletion).collect();
        store.edit_blocking(Purpose::Removal, move |edit| {
            edit.lock_history(false)?;
            let pinned = Pinned::read(edit.view())?;
            batch.iter().try_for_each(|(step, key, stays)| take(edit, step, key, *stays, &pinned))
        })?;
    }
    let holders = snapshots.into_iter().filter(|it| holders.contains(&it.taken.sequence));
    (erased.items, erased.bytes) = (seen.len() as u64, search.bytes);
    erased.snapshots = holders.map(|snapshot| snapshot.name).collect();
    erased.backup = backup.filter(|it| it.taken.sequence >= oldest).map(|it| it.taken.time);
    Ok(erased)
}

fn take(edit: &mut Edit, step: &Step, deletion: &[u8], stays: bool, pinned: &Pinned) -> Result<()> {
    let (view, key) = (edit.view(), &step.key);
    let Some(top) = view.get::<Past>(deletion)?.filter(Past::is_deleted) else { return Ok(()) };
    if let Some(chain) = &step.chain {
        let Some(row) = view.get::<Row>(key)? else { return Ok(()) };
        let cost = top.cost.saturating_sub(row.size);
        match step.is_claimed {
            true => edit.drop_member(chain, key, row, &top)?,
            false => edit.erase_member(chain, key, row)?,
        }
        return edit.amend(deletion, &top, &Past { cost, ..top.clone() });
    }
    let Some(past) = view.get::<Past>(key)?.filter(|past| !past.is_dropped) else { return Ok(()) };
    match stays || pinned.holds(past.row.born, past.died.sequence) {
        true if past.is_in_trash() => {
            edit.amend(key, &past, &Past { is_hidden: true, ..past.clone() })
        }
        true => Ok(()),
        false => edit.drop_row(key, past),
    }
}
