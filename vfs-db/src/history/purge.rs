//! Erases the history of a path, from snapshots too. What is live stays.

use std::collections::{HashMap, HashSet};

use vfs_core::{Links, Result, VfsPath};

use crate::catalog::Keys;
use crate::catalog::rows::{EndReason, Event, Horizons, Past, Place, ROOT, Row, leading_number};
use crate::tree::{Edit, places};

/// A purge under way, with the entries that it has erased so far.
struct Purge<'a, 'e> {
    edit: &'e mut Edit<'a>,
    /// The id of each erased entry, with the commit up to which its earlier life goes too.
    erased: HashMap<u64, u64>,
    count: u64,
}

/// Erases the past rows of `path` and of all beneath it, and returns their count.
pub(crate) fn purge(edit: &mut Edit, path: &VfsPath) -> Result<u64> {
    edit.transaction.lock(&[VfsPath::root()], false)?;
    let (view, tree) = (edit.view(), edit.tree());
    let at = tree.locate(path, Links::Keep)?;
    let top = at.path.folded();
    // Rows from before a folder was renamed carry its old path, but show under the new one.
    let own_key = at.parent().ok().map(|parent| Row::key(parent.id, at.path.name()));
    let (mut folders, mut ahead) =
        (HashSet::new(), Vec::from_iter(at.directory().ok().map(|row| row.id)));
    while let Some(folder) = ahead.pop() {
        folders.insert(folder);
        tree.each_member(folder, |row, _| {
            ahead.extend(row.is_dir().then_some(row.id));
            Ok(())
        })?;
    }

    let mut purge = Purge { edit, erased: HashMap::new(), count: 0 };
    purge.inside_deleted_folders(ROOT, &top.segments().collect::<Vec<_>>(), &[])?;
    purge.past_rows(|_, key, past| {
        past.path.folded().starts_with(&top)
            || folders.contains(&leading_number(key))
            || own_key.as_deref() == Some(Past::row_key(key))
    })?;
    // A file saved by rename has the same content under its temporary name.
    purge.temporary_files()?;
    purge.past_rows(|erased, _, past| {
        erased.get(&past.row.id).is_some_and(|&until| past.died.sequence <= until)
    })?;
    purge.places()?;
    let count = purge.count;

    view.each(Keys::all(), |key, event: Event| {
        match event.path.as_ref().is_some_and(|path| path.folded().starts_with(&top)) {
            true => edit.transaction.put(key, &Event { path: None, ..event }),
            false => Ok(()),
        }
    })?;
    let horizons = edit.transaction.claim_single::<Horizons>()?;
    edit.transaction
        .put_single(&Horizons { feed: edit.stamp()?.sequence, ..horizons })
        .map(|()| count)
}

impl Purge<'_, '_> {
    fn note(&mut self, id: u64, until: u64) {
        self.count += 1;
        let known = self.erased.entry(id).or_default();
        *known = until.max(*known);
    }

    fn each_place(&self, mut visit: impl FnMut(u64, Place) -> Result<()>) -> Result<()> {
        self.edit.view().each(Keys::prefixed(Place::PREFIX), |key, place| {
            visit(leading_number(&key[Place::PREFIX.len()..]), place)
        })
    }

    /// Adds the entries that were saved as an erased one, directly or through another.
    fn temporary_files(&mut self) -> Result<()> {
        loop {
            let mut found = Vec::new();
            self.each_place(|id, Place { ended, became, .. }| {
                let is_erased = |id, ended| self.erased.get(&id).is_some_and(|&at| ended <= at);
                if let Some((ended, became)) = ended.zip(became) {
                    let is_new = is_erased(became, ended) && !is_erased(id, ended);
                    found.extend(is_new.then_some((id, ended)));
                }
                Ok(())
            })?;
            if found.is_empty() {
                return Ok(());
            }
            self.erased.extend(found);
        }
    }

    /// Removes the places, which hold names, of the erased entries that no snapshot shows any more.
    fn places(&self) -> Result<()> {
        self.each_place(|id, place| {
            match place.ended.zip(self.erased.get(&id)).is_some_and(|(ended, &at)| ended <= at) {
                true => self.edit.transaction.delete::<Place>(&Place::key(id)),
                false => Ok(()),
            }
        })?;
        // The members of a thinned folder have left nothing but their places.
        let view = self.edit.view();
        let mut folders: HashSet<u64> = self.erased.keys().copied().collect();
        while !folders.is_empty() {
            let mut members = HashSet::new();
            self.each_place(|id, place| {
                if folders.contains(&place.parent)
                    && let Some(ended) = place.ended
                    && places::get(view, place.parent)?.is_none()
                {
                    members.insert(id);
                    places::release(self.edit, id, ended)?;
                }
                Ok(())
            })?;
            folders = members;
        }
        Ok(())
    }

    fn past_rows(
        &mut self,
        is_meant: impl Fn(&HashMap<u64, u64>, &[u8], &Past) -> bool,
    ) -> Result<()> {
        self.edit.view().each(Keys::all(), |key, past: Past| {
            if is_meant(&self.erased, key, &past) {
                self.note(past.row.id, past.died.sequence);
                self.edit.erase(key, &past)?;
            }
            Ok(())
        })
    }

    /// The members of a deleted folder are still filed as live. `deleted` holds `parent` and the
    /// folders above it that were deleted with it; it is empty if `parent` was not deleted here.
    fn inside_deleted_folders(
        &mut self,
        parent: u64,
        names: &[&str],
        deleted: &[u64],
    ) -> Result<()> {
        let Some((name, rest)) = names.split_first() else { return Ok(()) };
        let (view, key) = (self.edit.view(), Row::key(parent, name));
        match view.get::<Row>(&key)? {
            Some(row) if rest.is_empty() && !deleted.is_empty() => {
                // The later versions of its heir are not meant.
                let has_heir = places::has_heir(view, parent, row.id)?;
                self.note(row.id, if has_heir { row.born } else { u64::MAX });
                self.edit.erase_member(deleted, &key, row)?;
            }
            Some(row) if row.is_dir() => {
                let chain =
                    if deleted.is_empty() { Vec::new() } else { [deleted, &[row.id]].concat() };
                self.inside_deleted_folders(row.id, rest, &chain)?;
            }
            _ => {}
        }
        view.each(Past::keys_of(&key), |_, past: Past| match past.end_reason {
            EndReason::Removed | EndReason::Replaced if past.row.is_dir() => {
                self.inside_deleted_folders(past.row.id, rest, &[past.row.id])
            }
            _ => Ok(()),
        })
    }
}
