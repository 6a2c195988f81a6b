//! Tells an erasure which versions are shared between restored files and their originals. Shared
//! versions go with the last file that lists them.

use std::collections::{HashMap, HashSet};

use vfs_core::{MAX_DEPTH, Result};

use crate::catalog::View;
use crate::catalog::rows::{Descent, EndReason, Past, Row};
use crate::tree::places;

/// Every [`Descent`] of a store, and which of the files that they link are erased.
#[derive(Default)]
pub(super) struct Descents {
    /// The id of each copy's original.
    originals: HashMap<u64, u64>,
    /// The copies of each original, by id.
    copies: HashMap<u64, Vec<(u64, Descent)>>,
    /// Whether a file is erased, now or earlier, for those that have been looked at.
    erased: HashMap<u64, bool>,
}

impl Descents {
    pub fn read(view: &dyn View) -> Result<Self> {
        let mut all = Self::default();
        view.each(Descent::keys(), |key, descent: Descent| {
            let copy = Descent::copy_in(key);
            all.originals.insert(copy, descent.original);
            all.copies.entry(descent.original).or_default().push((copy, descent));
            Ok(())
        })?;
        Ok(all)
    }

    /// Whether the entry `id` is a copy or an original.
    pub fn links(&self, id: u64) -> bool {
        self.originals.contains_key(&id) || self.copies.contains_key(&id)
    }

    /// Notes that this erasure takes the entry `id`. True if that is a copy or an original.
    pub fn note_erased(&mut self, id: u64) -> bool {
        let is_linked = self.links(id);
        self.erased.extend(is_linked.then_some((id, true)));
        is_linked
    }

    fn is_erased(&mut self, view: &dyn View, id: u64) -> Result<bool> {
        let is_erased = self.erased.get(&id).map_or_else(|| was_erased(view, id), |&it| Ok(it))?;
        self.erased.insert(id, is_erased);
        Ok(is_erased)
    }

    /// The descents through which a file that stays lists versions of `id`.
    pub fn claims_on(&mut self, view: &dyn View, id: u64) -> Result<Vec<Descent>> {
        let (mut ahead, mut claims) =
            (self.copies.get(&id).cloned().unwrap_or_default(), Vec::new());
        while let Some((copy, descent)) = ahead.pop() {
            if self.is_erased(view, copy)? {
                let further = self.copies.get(&copy).into_iter().flatten();
                ahead.extend(further.map(|&(copy, _)| (copy, descent)));
            } else {
                claims.push(descent);
            }
        }
        Ok(claims)
    }

    /// The erased files that `id` descends from. Their versions may have stayed only for its sake.
    pub fn erased_originals(&mut self, view: &dyn View, mut id: u64) -> Result<HashSet<u64>> {
        let mut found = HashSet::new();
        while let Some(&original) = self.originals.get(&id)
            && self.is_erased(view, original)?
            && found.insert(original)
        {
            id = original;
        }
        Ok(found)
    }
}

/// Whether an entry has left the trash for good, alone or with a folder.
fn was_erased(view: &dyn View, file: u64) -> Result<bool> {
    let mut id = file;
    for _ in 0..MAX_DEPTH {
        let Some(place) = places::get(view, id)? else { break };
        let key = place.ended.map(|ended| Past::key(&Row::key(place.parent, &place.name), ended));
        // A member that was freed with its folder has ended without a past row.
        if let Some(past) = key.map_or(Ok(None), |key| view.get::<Past>(&key))? {
            let is_deleted = id != file || past.end_reason == EndReason::Removed;
            return Ok(is_deleted && (past.is_dropped || past.is_hidden));
        }
        id = place.parent;
    }
    Ok(false)
}
