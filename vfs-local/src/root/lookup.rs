//! From a path to the entry on disk: one name at a time, and under a lock if it is to change.

use std::io;
use std::path::Path;

use unicode_normalization::{UnicodeNormalization, is_nfc, is_nfd};
use vfs_core::backend::{Child, Located, Tree, locate};
use vfs_core::{Error, ErrorKind, Kind, Links, Result, VfsPath};

use crate::root::path_locks::PathLockGuard;
use crate::root::private_folder;
use crate::root::state::Root;
use crate::sys::{Directory, Place, Status, fstat, is_temporary};

/// How many members are searched for a name that is neither composed nor decomposed. Searching
/// them all would make each new accented name cost as much as a listing.
const MIXED_SPELLING_SEARCH: usize = 1024;

/// An entry on the way of a path: its status, and for a directory an open handle.
pub(crate) struct Node {
    pub status: Status,
    handle: Option<Directory>,
}

impl Node {
    pub fn handle(&self) -> Result<&Directory> {
        self.handle.as_ref().ok_or_else(|| ErrorKind::NotADirectory.into())
    }
}

/// The name and directory of a located path, for reading. The root is `.` in itself.
pub(crate) fn place(at: &Located<Node>) -> Result<Place<'_>> {
    Ok(match at.ancestors().next_back() {
        Some(parent) => parent.handle()?.at(at.path.name()),
        None => at.existing()?.handle()?.at("."),
    })
}

/// The name and directory of a located path, for changing.
pub(crate) fn changeable_place(at: &Located<Node>) -> Result<Place<'_>> {
    let parent = at.parent()?.handle()?;
    if is_temporary(at.path.name()) {
        return Err(at.path.error(ErrorKind::Forbidden, "the name is that of a temporary file"));
    }
    Ok(parent.at(at.path.name()))
}

/// False if the path is sure to pass neither the reserved name nor a temporary one.
pub(crate) fn may_be_hidden(path: &VfsPath) -> bool {
    path.as_str().as_bytes().windows(8).any(|part| part.eq_ignore_ascii_case(b"/.ourdav"))
}

/// Whether a name that exists is hidden from clients, or is only another name of some entry.
pub(crate) fn is_concealed(directory: &Directory, name: &str) -> io::Result<bool> {
    Ok(is_temporary(name)
        || private_folder::is_alias(directory, name)?
        || super::short_names::is_alias(directory, name)?)
}

/// The paths to lock. They are folded, so that all Unicode spellings of a name share one lock.
fn keys(found: &[Located<Node>]) -> Vec<VfsPath> {
    found.iter().map(|at| at.path.folded()).collect()
}

impl Root {
    /// Locates a path and keeps other changes to it out until the guard is dropped.
    pub fn lock(&self, path: &VfsPath, links: Links) -> Result<(Located<Node>, PathLockGuard<'_>)> {
        let ([at], lock) =
            self.lock_from(vec![path.folded()], || Ok([locate(self, path, links)?]))?;
        Ok((at, lock))
    }

    /// Like [`lock`](Self::lock), for a look that must not fall into the middle of a change.
    pub fn lock_to_read(
        &self,
        path: &VfsPath,
        links: Links,
    ) -> Result<(Located<Node>, PathLockGuard<'_>)> {
        let (at, mut lock) = self.lock(path, links)?;
        lock.changes_nothing();
        Ok((at, lock))
    }

    /// Locks every path that `find` locates, and gives them as they are under the lock.
    pub fn lock_all<const N: usize>(
        &self,
        find: impl Fn() -> Result<[Located<Node>; N]>,
    ) -> Result<([Located<Node>; N], PathLockGuard<'_>)> {
        self.lock_from(keys(&find()?), find)
    }

    /// Locks the `wanted` paths, and starts again if `find` then locates others, as when a link has changed.
    fn lock_from<const N: usize>(
        &self,
        mut wanted: Vec<VfsPath>,
        find: impl Fn() -> Result<[Located<Node>; N]>,
    ) -> Result<([Located<Node>; N], PathLockGuard<'_>)> {
        for _ in 0..8 {
            let mut lock = self.path_locks.lock(wanted);
            let found = find()?;
            wanted = keys(&found);
            if wanted == lock.paths() {
                lock.index = Some(&self.index);
                return Ok((found, lock));
            }
        }
        Err(Error::from(ErrorKind::Conflict).because("a link on the way keeps changing"))
    }

    /// Finds `name`, or failing that another Unicode spelling of it.
    pub fn find(&self, directory: &Directory, name: &str) -> io::Result<Option<(String, Status)>> {
        let probe = |name: &str| -> io::Result<_> {
            Ok(self.status(directory.at(name))?.map(|status| (name.to_owned(), status)))
        };
        let exact = probe(name)?;
        if exact.is_some() || name.is_ascii() {
            return Ok(exact);
        }
        let (composed, decomposed): (String, String) = (name.nfc().collect(), name.nfd().collect());
        for spelling in [&composed, &decomposed] {
            if spelling != name
                && let Some(found) = probe(spelling)?
            {
                return Ok(Some(found));
            }
        }
        let Ok(members) = directory.members() else { return Ok(None) };
        for member in members.take(MIXED_SPELLING_SEARCH) {
            let other = &member?.0;
            if !other.is_ascii()
                && !is_nfc(other)
                && !is_nfd(other)
                && other.nfc().eq(composed.chars())
            {
                return probe(other);
            }
        }
        Ok(None)
    }
}

impl Tree for Root {
    type Node = Node;

    fn root(&self) -> Result<Node> {
        let status = fstat(&self.directory)?;
        if status.links == 0 {
            return Err(Error::from(ErrorKind::Unavailable).because("the folder was deleted"));
        }
        Ok(Node { status, handle: Some(self.directory.clone()) })
    }

    fn child(&self, parent: &Node, name: &str) -> Result<Option<Child<Node>>> {
        let directory = parent.handle()?;
        if is_temporary(name) {
            return Ok(None);
        }
        let Some((name, status)) = self.find(directory, name)? else { return Ok(None) };
        if private_folder::is_alias(directory, &name)? {
            return Err(Error::from(ErrorKind::Forbidden).because("'.ourdav' is reserved"));
        }
        if super::short_names::is_alias(directory, &name)? {
            let cause = "that is a short name; use the one that is listed";
            return Err(Error::from(ErrorKind::Forbidden).because(cause));
        }
        let (kind, mut handle, mut target) = (status.kind(), None, None);
        match kind {
            Kind::Directory => match directory.at(&name).enter() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
                entered => handle = Some(entered?),
            },
            Kind::Symlink => target = Some(directory.at(&name).read_link()?),
            _ => {}
        }
        Ok(Some(Child { node: Node { status, handle }, name, kind, target }))
    }

    fn absolute<'a>(&self, target: &'a str) -> Option<&'a str> {
        Path::new(target).strip_prefix(&self.location).ok()?.to_str()
    }
}
