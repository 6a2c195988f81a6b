//! Erases the history of a path, from snapshots too. What is live stays.
//!
//! The rows are found outside any transaction, and go in short ones. Those by which the others are
//! found go last, so a purge that was cut short can be run again.

use std::collections::{HashMap, HashSet};

use vfs_core::history::Purged;
use vfs_core::{Links, Result, VfsPath};

use super::{PAGE_ROWS, each_page};
use crate::catalog::rows::{
    Descent, Event, Folder, Horizons, LastPurge, Past, Place, ROOT, Row, leading_number,
};
use crate::catalog::{Keys, Purpose, Record, View};
use crate::store::Store;
use crate::tree::{Edit, Moment, Tree, places};

/// A row at the purged path within a deleted folder. Such rows are still filed as live.
#[derive(Clone)]
struct Member {
    key: Vec<u8>,
    /// The key of the deleted folder's past row.
    deleted: Vec<u8>,
    /// The ids of the folders from that one down to its own.
    chain: Vec<u64>,
    /// Its id, unless another file has taken that over.
    id: Option<u64>,
}

/// A purge under way.
struct Purge<'a> {
    store: &'a Store,
    is_dry_run: bool,
    /// The purged path, folded.
    top: VfsPath,
    /// The last commit whose history goes.
    last: u64,
    /// Rows from before a folder was renamed carry its old path, but show under the new one. So they
    /// are told by the path's own key, and by the ids of the live folders at and beneath it.
    own_key: Option<Vec<u8>>,
    folders: HashSet<u64>,
    members: Vec<Member>,
    /// The id of each entry, with the commit up to which its rows go under any name.
    erased: HashMap<u64, u64>,
    report: Purged,
}

/// Erases the past rows of `path` and of all beneath it.
pub(crate) fn purge(store: &Store, path: &VfsPath, is_dry_run: bool) -> Result<Purged> {
    let last = match is_dry_run {
        true => u64::MAX,
        // The lock waits for the commits under way, whose sequence numbers are lower.
        false => store.edit_blocking(Purpose::Upkeep, |edit| {
            edit.transaction.lock(&[VfsPath::root()], false)?;
            end_feed(edit)
        })?,
    };
    let mut purge = Purge::begin(store, path, is_dry_run, last)?;
    purge.find_entries()?;
    purge.find_originals()?;
    // A file saved by rename has the same content under its temporary name.
    purge.find_temporary_files()?;
    purge.past_rows(|purge, key, past| {
        let until = purge.erased.get(&past.row.id);
        until.is_some_and(|&until| past.died.sequence <= until) && !purge.is_at_path(key, past)
    })?;
    purge.members()?;
    purge.past_rows(Purge::is_at_path)?;
    if !is_dry_run {
        purge.places()?;
        purge.events()?;
        let mark = fastrand::u64(..);
        store.edit_blocking(Purpose::Upkeep, move |edit| {
            edit.lock_history(false)?;
            edit.transaction.put_single(&LastPurge { mark })
        })?;
    }
    Ok(purge.report)
}

/// Ends every token of the change feed, which could not tell what is erased. Gives this commit.
fn end_feed(edit: &mut Edit) -> Result<u64> {
    let (horizons, feed) = (edit.transaction.claim_single::<Horizons>()?, edit.stamp()?.sequence);
    edit.transaction.put_single(&Horizons { feed, ..horizons }).map(|()| feed)
}

fn id_of_place(key: &[u8]) -> u64 {
    leading_number(&key[Place::PREFIX.len()..])
}

impl<'a> Purge<'a> {
    fn begin(store: &'a Store, path: &VfsPath, is_dry_run: bool, last: u64) -> Result<Self> {
        let view = store.catalog.view()?;
        let tree = Tree::at(&*view, Moment::Now);
        let at = tree.locate(path, Links::Keep)?;
        let own_key = at.parent().ok().map(|parent| Row::key(parent.id, at.path.name()));
        let (top, (folders, members, erased, report)) = (at.path.folded(), Default::default());
        let mut purge =
            Self { store, is_dry_run, top, last, own_key, folders, members, erased, report };
        let mut ahead = Vec::from_iter(at.directory().ok().map(|row| row.id));
        at.node().inspect(|row| purge.note_live(row));
        while let Some(folder) = ahead.pop() {
            purge.folders.insert(folder);
            tree.each_member(folder, |row, _| {
                ahead.extend(row.is_dir().then_some(row.id));
                purge.note_live(&row);
                Ok(())
            })?;
        }
        let top = purge.top.clone();
        purge.find_members(&*view, ROOT, &top.segments().collect::<Vec<_>>(), None)?;
        Ok(purge)
    }

    fn note(&mut self, id: u64, until: u64) {
        let known = self.erased.entry(id).or_default();
        *known = until.min(self.last).max(*known);
    }

    /// A live file may have versions under other names, unless it is as it was made.
    fn note_live(&mut self, row: &Row) {
        if !row.is_dir() && row.born > Edit::commit_of(row.id) {
            self.note(row.id, row.born);
        }
    }

    fn is_at_path(&self, key: &[u8], past: &Past) -> bool {
        past.died.sequence <= self.last
            && (past.path.folded().starts_with(&self.top)
                || self.folders.contains(&leading_number(key))
                || self.own_key.as_deref() == Some(Past::row_key(key)))
    }

    /// Looks for the path `names` beneath `parent`, which is `inside` a deleted folder or not.
    fn find_members(
        &mut self,
        view: &dyn View,
        parent: u64,
        names: &[&str],
        inside: Option<(&[u8], &[u64])>,
    ) -> Result<()> {
        let Some((name, rest)) = names.split_first() else { return Ok(()) };
        let key = Row::key(parent, name);
        match (view.get::<Row>(&key)?, inside) {
            (Some(row), Some((deleted, chain))) if rest.is_empty() => {
                // The later versions of its heir are not meant.
                let has_heir = places::has_heir(view, parent, row.id)?;
                self.note(row.id, if has_heir { row.born } else { u64::MAX });
                let beneath = view.get::<Folder>(&row.id.to_be_bytes())?.filter(|_| row.is_dir());
                self.report.add(&self.top, beneath.map_or(row.size, |it| it.beneath.bytes));
                self.members.push(Member {
                    key: key.clone(),
                    deleted: deleted.into(),
                    chain: chain.into(),
                    id: (!has_heir).then_some(row.id),
                });
            }
            (Some(row), Some((deleted, chain))) if row.is_dir() => {
                let chain = [chain, &[row.id]].concat();
                self.find_members(view, row.id, rest, Some((deleted, &chain)))?;
            }
            (Some(row), None) if row.is_dir() => self.find_members(view, row.id, rest, None)?,
            _ => {}
        }
        view.each(Past::keys_of(&key), |key, past: Past| {
            match past.is_deleted() && past.row.is_dir() {
                true => self.find_members(view, past.row.id, rest, Some((key, &[past.row.id]))),
                false => Ok(()),
            }
        })
    }

    fn find_entries(&mut self) -> Result<()> {
        each_page(self.store, Keys::all(), |_, page: Vec<(Vec<u8>, Past)>| {
            for (key, past) in page {
                if self.is_at_path(&key, &past) {
                    self.note(past.row.id, past.died.sequence);
                }
            }
            Ok(())
        })
    }

    /// Adds the files whose versions a restored file shares. The newest copy comes first, since its
    /// original may be a copy too.
    fn find_originals(&mut self) -> Result<()> {
        each_page(self.store, Descent::keys().reversed(), |view, page: Vec<(Vec<u8>, Descent)>| {
            for (key, descent) in page {
                let copy = Descent::copy_in(&key);
                let is_here = |place: Place| {
                    self.folders.contains(&place.parent)
                        || self.own_key == Some(Row::key(place.parent, &place.name))
                };
                if self.erased.contains_key(&copy) || places::get(view, copy)?.is_some_and(is_here)
                {
                    self.note(descent.original, descent.until);
                }
            }
            Ok(())
        })
    }

    /// Adds the entries that were saved as an erased one, directly or through another.
    fn find_temporary_files(&mut self) -> Result<()> {
        loop {
            let mut found = Vec::new();
            each_page(self.store, Keys::prefixed(Place::PREFIX), |_, page| {
                for (key, Place { ended, became, .. }) in page {
                    let is_erased = |id, ended| self.erased.get(&id).is_some_and(|&at| ended <= at);
                    if let Some((ended, became)) = ended.zip(became) {
                        let id = id_of_place(&key);
                        let is_new = is_erased(became, ended) && !is_erased(id, ended);
                        found.extend(is_new.then_some((id, ended)));
                    }
                }
                Ok(())
            })?;
            if found.is_empty() {
                return Ok(());
            }
            self.erased.extend(found);
        }
    }

    /// Runs `change` on those of the rows that are still there, in one transaction.
    fn commit<R: Record + Clone + 'static>(
        &self,
        keys: Vec<Vec<u8>>,
        change: fn(&mut Edit, &[u8], R) -> Result<()>,
    ) -> Result<()> {
        if keys.is_empty() || self.is_dry_run {
            return Ok(());
        }
        self.store.edit_blocking(Purpose::Upkeep, move |edit| {
            edit.lock_history(false)?;
            for (key, row) in keys.iter().zip(edit.view().get_all::<R>(&keys)?) {
                row.map_or(Ok(()), |row| change(edit, key, row))?;
            }
            end_feed(edit).map(drop)
        })
    }

    /// Changes the rows in a range that `is_meant` picks.
    fn change_rows<R: Record + Clone + 'static>(
        &mut self,
        range: Keys,
        mut is_meant: impl FnMut(&mut Self, &dyn View, &[u8], &R) -> Result<bool>,
        change: fn(&mut Edit, &[u8], R) -> Result<()>,
    ) -> Result<()> {
        let mut keys = Vec::new();
        each_page(self.store, range, |view, page: Vec<(Vec<u8>, R)>| {
            for (key, row) in page {
                if is_meant(self, view, &key, &row)? {
                    keys.push(key);
                }
            }
            match keys.len() >= PAGE_ROWS {
                true => self.commit(std::mem::take(&mut keys), change),
                false => Ok(()),
            }
        })?;
        self.commit(keys, change)
    }

    fn past_rows(&mut self, is_meant: fn(&Self, &[u8], &Past) -> bool) -> Result<()> {
        let pick = |purge: &mut Self, _: &dyn View, key: &[u8], past: &Past| {
            let is_meant = is_meant(purge, key, past);
            if is_meant {
                purge.report.add(&past.path, past.cost);
            }
            Ok(is_meant)
        };
        self.change_rows(Keys::all(), pick, |edit, key, past| edit.erase(key, &past))
    }

    fn members(&self) -> Result<()> {
        for batch in self.members.chunks(PAGE_ROWS).filter(|_| !self.is_dry_run) {
            let batch = batch.to_vec();
            self.store.edit_blocking(Purpose::Upkeep, move |edit| {
                edit.lock_history(false)?;
                for Member { key, deleted, chain, .. } in &batch {
                    // If its folder has come back from the trash meanwhile, the row is live.
                    if let Some(top) = edit.view().get::<Past>(deleted)?.filter(Past::is_deleted)
                        && let Some(row) = edit.view().get::<Row>(key)?
                    {
                        let bytes = row.size + edit.with_folder(row.clone())?.1.bytes;
                        edit.erase_member(chain, key, row)?;
                        let cost = top.cost.saturating_sub(bytes);
                        edit.amend(deleted, &top, &Past { cost, ..top.clone() })?;
                    }
                }
                end_feed(edit).map(drop)
            })?;
        }
        Ok(())
    }

    /// Removes the places, which hold names, of the erased entries that no snapshot shows any more.
    fn places(&mut self) -> Result<()> {
        // The members of deleted folders have ended only just now.
        self.erased.extend(self.members.iter().filter_map(|it| Some((it.id?, u64::MAX))));
        let range = Keys::prefixed(Place::PREFIX);
        let is_erased = |purge: &mut Self, _: &dyn View, key: &[u8], place: &Place| {
            let until = purge.erased.get(&id_of_place(key));
            Ok(place.ended.zip(until).is_some_and(|(ended, &until)| ended <= until))
        };
        self.change_rows(range.clone(), is_erased, |edit, key, place| match place.ended {
            Some(_) => places::remove(edit, id_of_place(key), &place),
            None => Ok(()),
        })?;
        // The members of a thinned folder have left nothing but their places.
        let mut folders: HashSet<u64> = self.erased.keys().copied().collect();
        while !folders.is_empty() {
            let mut members = HashSet::new();
            let is_left = |_: &mut Self, view: &dyn View, key: &[u8], place: &Place| {
                Ok(folders.contains(&place.parent)
                    && place.ended.is_some()
                    && places::get(view, place.parent)?.is_none()
                    && members.insert(id_of_place(key)))
            };
            self.change_rows(range.clone(), is_left, |edit, key, place| {
                place.ended.map_or(Ok(()), |ended| places::release(edit, id_of_place(key), ended))
            })?;
            folders = members;
        }
        Ok(())
    }

    /// Takes the paths out of the events.
    fn events(&mut self) -> Result<()> {
        let range = Keys { end: Some(Event::keys_after(self.last).start), ..Keys::all() };
        let is_beneath = |purge: &mut Self, _: &dyn View, _: &[u8], event: &Event| {
            Ok(event.path.as_ref().is_some_and(|path| path.folded().starts_with(&purge.top)))
        };
        self.change_rows(range, is_beneath, |edit, key, event| {
            edit.transaction.put(key, &Event { path: None, ..event })
        })
    }
}
