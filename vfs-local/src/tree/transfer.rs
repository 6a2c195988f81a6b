//! Copies and moves. A copy is built under a temporary name, then takes its place in one step.

use std::io;

use vfs_core::backend::{Located, locate_transfer};
use vfs_core::{ErrorKind, Existing, Extent, Kind, Outcome, Result, VfsPath};

use crate::meta::{mark, record_store};
use crate::root::{Node, PathLockGuard, Root, changeable_place, place};
use crate::sys::{Place, TempName, fstat, is_temporary, os};
use crate::tree::copier::Copier;
use crate::tree::letter_case;
use crate::tree::removal::{self, survey};

/// Both ends of a validated transfer.
struct TransferEnds<'a> {
    root: &'a Root,
    source: Located<Node>,
    destination: Located<Node>,
    _lock: PathLockGuard<'a>,
}

pub(crate) fn copy(
    root: &Root,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
    extent: Extent,
) -> Result<Outcome> {
    let ends = TransferEnds::lock(root, from, to, existing)?;
    let destination = changeable_place(&ends.destination)?;
    let is_file = ends.source.existing()?.status.kind() == Kind::File;
    let identity = is_file.then(|| mark::of_file(destination)).flatten();
    ends.copy(Copier { root, extent, is_move: false, identity })?;
    mark::keep(root, destination, identity);
    ends.destination.receive(existing)
}

pub(crate) fn rename(
    root: &Root,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<Outcome> {
    if letter_case::rename(root, from, to)? {
        return Ok(Outcome::Created);
    }
    let ends = TransferEnds::lock(root, from, to, existing)?;
    let (source, kind) = (changeable_place(&ends.source)?, ends.source.existing()?.status.kind());
    let destination = changeable_place(&ends.destination)?;
    let same_device = fstat(source.directory)?.device == fstat(destination.directory)?.device;
    if !same_device || !ends.try_rename(source, destination, kind)? {
        let before = survey(source)?;
        ends.copy(Copier { root, extent: Extent::Tree, is_move: true, identity: None })?;
        if survey(source)? != before {
            return Err(from.error(ErrorKind::Conflict, "the source was copied but not removed"));
        }
        removal::remove(root, source, kind)?;
    }
    ends.destination.receive(existing)
}

impl<'a> TransferEnds<'a> {
    fn lock(root: &'a Root, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Self> {
        let ([source, destination], _lock) =
            root.lock_all(|| locate_transfer(root, from, to, existing))?;
        // Paths that differ can still meet: through a bind mount, or where case is ignored.
        let holds = |outer: &Located<Node>, inner: &Located<Node>| {
            let mut chain =
                inner.ancestors().chain(inner.node()).map(|node| node.status.identity());
            outer.node().is_some_and(|outer| chain.any(|id| id == outer.status.identity()))
        };
        if holds(&source, &destination) || holds(&destination, &source) {
            return Err(vfs_core::Error::new(ErrorKind::Overlap, to));
        }
        if destination.node().is_some() {
            survey(changeable_place(&destination)?).map_err(|e| vfs_core::Error::from(e).at(to))?;
        }
        Ok(Self { root, source, destination, _lock })
    }

    /// Moves by renaming. Returns false if the two ends lie on different mounts of one device.
    fn try_rename(&self, source: Place, destination: Place, kind: Kind) -> Result<bool> {
        let has_sidecar =
            kind == Kind::File && record_store::copy_sidecar(self.root, source, destination)?;
        let own = mark::of_file(source);
        let identity = (kind == Kind::File).then(|| mark::after_move(own, destination)).flatten();
        let marked = identity.and_then(|id| mark::attach_for_move(source, destination, id));
        let is_marked = marked.is_some();
        // This closes the file, because on SMB an open one cannot be renamed.
        let synced = marked.map_or(Ok(()), |file| self.root.sync(&file));
        let published = synced.and_then(|()| self.publish(source, kind, has_sidecar));
        if published.is_err() && is_marked && mark::of_file(source).is_some() {
            mark::keep(self.root, source, own);
        }
        match published {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => return Ok(false),
            published => published?,
        }
        record_store::drop_sidecar(source);
        mark::keep(self.root, destination, identity);
        if self.source.path.parent() != self.destination.path.parent() {
            self.root.sync_directory(source.directory)?;
        }
        Ok(true)
    }

    fn copy(&self, copier: Copier) -> Result<()> {
        let destination = changeable_place(&self.destination)?;
        let status = self.source.existing()?.status;
        let temp_name = TempName::new(destination.directory);
        let copy =
            copier.entry(place(&self.source)?, &status, temp_name.place(), destination, 0)?;
        let has_sidecar = copy.as_ref().is_some_and(|copy| copy.has_sidecar);
        match (status.kind(), &copy) {
            (Kind::Directory, Some(top)) if self.root.syncs => {
                os::sync_tree(&top.file).map_err(io::Error::from)?;
            }
            (Kind::Symlink, _) | (_, Some(_)) => {}
            _ => return Err(self.source.path.error(ErrorKind::Forbidden, "not a regular file")),
        }
        Ok(self.publish(
            temp_name.place(),
            status.kind(),
            has_sidecar && status.kind() == Kind::File,
        )?)
    }

    /// Puts the entry at `from` in the destination's place, durably, and erases what was there.
    fn publish(&self, from: Place, kind: Kind, has_sidecar: bool) -> io::Result<()> {
        let to = changeable_place(&self.destination).map_err(io::Error::other)?;
        let mut replaced = None;
        match self.destination.node().map(|old| old.status.kind()) {
            None => from.rename_new(to)?,
            Some(old) if old != Kind::Directory && kind != Kind::Directory => from.replace(to)?,
            // Only a copy is swapped in. After a move, a crash would leave the old entry under the source's name, and a
            // client that tried again would replace the new entry with it.
            Some(old) if is_temporary(from.name) && from.exchange(to)? => {
                self.root.sync_directory(to.directory)?;
                replaced = removal::hide(from, old)?;
            }
            Some(old) => {
                // A name that is listed, so that a crash in between loses nothing.
                let name = format!("ourdav-replaced-{:016x}", fastrand::u64(..));
                let aside = to.directory.at(&name);
                to.rename_new(aside)?;
                from.rename_new(to).or_else(|error| aside.rename_new(to).and(Err(error)))?;
                self.root.sync_directory(to.directory)?;
                replaced = removal::hide(aside, old)?;
            }
        }
        if !has_sidecar {
            record_store::drop_sidecar(to);
        }
        self.root.sync_directory(to.directory)?;
        drop(replaced);
        Ok(())
    }
}
