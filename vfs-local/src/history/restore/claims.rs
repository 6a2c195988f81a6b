//! Which live entries a restore moves back, and which it must not touch.

use std::collections::BTreeMap;
use std::sync::Arc;

use vfs_core::{Result, VfsPath};

use crate::history::is_within;
use crate::history::trail::{Content, Node, Trace};

/// Values by folded path, among which those beneath a path can be found.
pub(super) struct PathMap<T>(BTreeMap<String, T>);

impl<T> Default for PathMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> PathMap<T> {
    pub fn insert(&mut self, path: &VfsPath, value: T) {
        self.0.insert(path.folded().into(), value);
    }

    pub fn get(&self, path: &VfsPath) -> Option<&T> {
        self.0.get(path.folded().as_str())
    }

    pub fn remove(&mut self, path: &VfsPath) {
        self.0.remove(path.folded().as_str());
    }

    /// Whether it has `path` or anything beneath it.
    pub fn has_within(&self, path: &VfsPath) -> bool {
        let start = format!("{}/", path.folded().as_str().trim_end_matches('/'));
        let first = self.0.range(start.clone()..).next();
        self.get(path).is_some() || first.is_some_and(|(key, _)| key.starts_with(&start))
    }
}

/// What becomes of the live entries in the restored folder that existed at the moment.
#[derive(Default)]
pub(super) struct Claims {
    /// The path that each gets, by its present one.
    places: PathMap<VfsPath>,
    /// Those whose earlier state cannot come back. They stay, and so do the folders that they are in.
    pub spared: PathMap<()>,
}

/// Where the entry of the past is now, if it lives: its content, or else a later content of it.
pub(super) fn successor(trace: &Trace) -> Option<&VfsPath> {
    match &trace.content {
        Content::Live(path) => Some(path),
        Content::Absent => None,
        _ => trace.fate.ended.is_none().then_some(&trace.fate.last),
    }
}

impl Claims {
    /// Adds the claims of `node`, which is to be at `path`, and of its members. `top` is the restored
    /// path, and `can_return` tells whether a node can be restored.
    pub fn add(
        &mut self,
        (node, origin): (&Arc<Node>, &VfsPath),
        (path, top): (&VfsPath, &VfsPath),
        is_blocked: bool,
        can_return: &impl Fn(&Arc<Node>, &VfsPath, &VfsPath) -> Result<bool>,
    ) -> Result<()> {
        let trace = &node.trace;
        let is_absent = matches!(trace.content, Content::Absent);
        let is_blocked = is_blocked || is_absent || !can_return(node, origin, path)?;
        let copy = trace
            .fate
            .went
            .as_ref()
            .filter(|it| !it.has_left_mount && !is_absent)
            .map(|it| &it.path);
        match successor(trace).filter(|live| is_within(live, top)) {
            Some(live) if is_blocked => self.spared.insert(live, ()),
            // Where content and identity have parted, as in a save by renaming, the content decides.
            Some(live)
                if matches!(trace.content, Content::Live(_)) || self.places.get(live).is_none() =>
            {
                self.places.insert(live, path.clone());
            }
            _ => copy
                .filter(|_| is_blocked)
                .into_iter()
                .for_each(|copy| self.spared.insert(copy, ())),
        }
        for member in node.members.values() {
            let (origin, path) = (origin.join(&member.name)?, path.join(&member.name)?);
            self.add((member, &origin), (&path, top), is_blocked, can_return)?;
        }
        Ok(())
    }

    /// The path that the entry at `live` gets, unless it has no part in the earlier state or is spared.
    pub fn place_of(&self, live: &VfsPath) -> Option<&VfsPath> {
        self.places.get(live).filter(|_| self.spared.get(live).is_none())
    }

    /// The live entry that is to be at `path` for the entry of this `trace`.
    pub fn mover<'a>(&self, trace: &'a Trace, path: &VfsPath) -> Option<&'a VfsPath> {
        successor(trace)
            .filter(|live| self.place_of(live).is_some_and(|it| it.folded() == path.folded()))
    }
}
