//! Tells from the [places](super::places) where an entry is by now.

use std::collections::HashMap;

use vfs_core::{Entry, ErrorKind, FileId, MAX_DEPTH, Result, VfsPath};

use super::places::{self, identity};
use super::{Moment, Tree};
use crate::catalog::View;
use crate::catalog::rows::{Place, ROOT, Row};

/// How many places a [`Finder`] remembers before it starts afresh.
const REMEMBERED_PLACES: usize = 10_000;

/// Where an entry is, or was last.
#[derive(Clone)]
struct Whereabouts {
    path: VfsPath,
    /// The path is one of an outer filesystem.
    is_outside: bool,
}

/// Follows places up to the root, and remembers the folders on the way.
pub(crate) struct Finder<'a> {
    view: &'a dyn View,
    folders: HashMap<u64, Option<Whereabouts>>,
    places: HashMap<u64, Option<Place>>,
}

impl<'a> Finder<'a> {
    pub fn new(view: &'a dyn View) -> Self {
        Self { view, folders: HashMap::new(), places: HashMap::new() }
    }

    /// Reads these places in one go, which spares PostgreSQL a query for each.
    pub fn prefetch(&mut self, ids: impl IntoIterator<Item = u64>) -> Result<()> {
        self.bound_memory();
        let mut ids = Vec::from_iter(ids.into_iter().filter(|id| !self.places.contains_key(id)));
        ids.sort_unstable();
        ids.dedup();
        match self.view.get_all(&Vec::from_iter(ids.iter().map(|&id| Place::key(id)))) {
            // One at a time, the damaged ones count as absent.
            Err(error) if error.kind() == ErrorKind::Corrupt => {}
            found => self.places.extend(ids.into_iter().zip(found?)),
        }
        Ok(())
    }

    fn bound_memory(&mut self) {
        if self.places.len() > REMEMBERED_PLACES {
            *self = Self::new(self.view);
        }
    }

    pub fn place(&mut self, id: u64) -> Result<Option<Place>> {
        if !self.places.contains_key(&id) {
            self.bound_memory();
            self.places.insert(id, places::get(self.view, id)?);
        }
        Ok(self.places[&id].clone())
    }

    /// The path that an entry has in this store, or had last.
    pub fn last_path(&mut self, mut id: u64) -> Result<Option<VfsPath>> {
        let mut names = Vec::new();
        while id != ROOT {
            let Some(place) = self.place(id)?.filter(|_| names.len() < MAX_DEPTH) else {
                return Ok(None);
            };
            names.push(place.name);
            id = place.parent;
        }
        Ok(names.iter().rev().try_fold(VfsPath::root(), |path, name| path.join(name)).ok())
    }

    /// The live row with this id, and its path.
    pub fn live(&mut self, id: u64) -> Result<Option<(VfsPath, Row)>> {
        let Some(Whereabouts { path, .. }) = self.find(id, 0)? else { return Ok(None) };
        let tree = Tree::at(self.view, Moment::Now);
        let mut row = tree.member(0, "")?;
        for name in path.segments() {
            row = row.map_or(Ok(None), |parent| tree.member(parent.id, name))?;
        }
        Ok(row.filter(|row| row.id == id).map(|row| (path, row)))
    }

    /// The path of the live entry with this identity.
    pub fn live_path(&mut self, id: FileId) -> Result<Option<VfsPath>> {
        let Some((path, row)) = self.live(id.serial())? else { return Ok(None) };
        Ok((identity(self.view, &row)? == id).then_some(path))
    }

    /// Tells an entry of a history view where it has gone since.
    pub fn trace(&mut self, entry: &mut Entry) -> Result<()> {
        if entry.origin.is_some()
            && let Some(Whereabouts { path, is_outside }) = self.find(entry.id, 0)?
            && (is_outside || entry.origin.as_ref() != Some(&path))
        {
            (entry.moved_to, entry.has_left_mount) = (Some(path), is_outside);
        }
        Ok(())
    }

    fn find(&mut self, id: u64, depth: usize) -> Result<Option<Whereabouts>> {
        let inside = |path| Whereabouts { path, is_outside: false };
        if id == ROOT {
            return Ok(Some(inside(VfsPath::root())));
        }
        let Some(place) = self.place(id)?.filter(|_| depth <= MAX_DEPTH) else {
            return Ok(None);
        };
        if let Some(path) = place.left_for.filter(|_| place.ended.is_some()) {
            return Ok(Some(Whereabouts { path, is_outside: true }));
        }
        if let Some(found) = place.became.map_or(Ok(None), |heir| self.find(heir, depth + 1))? {
            return Ok(Some(found));
        }
        if !self.folders.contains_key(&place.parent) {
            let parent = self.find(place.parent, depth + 1)?;
            self.folders.insert(place.parent, parent);
        }
        // Moves can nest an entry deeper than any path. Its folder's path then stands for it.
        let found = self.folders[&place.parent].clone().map(|parent| Whereabouts {
            path: parent.path.join(&place.name).unwrap_or(parent.path),
            ..parent
        });
        Ok(found.or(place.moved_to.map(inside)))
    }
}
