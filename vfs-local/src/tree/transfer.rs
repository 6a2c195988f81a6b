//! Copies and moves. A copy is built under a temporary name, then takes its place in one step.

use std::io;

use vfs_core::backend::{Located, locate, locate_transfer};
use vfs_core::{ErrorKind, Existing, Extent, FileId, Kind, Links, Outcome, Result, VfsPath};

use crate::archive::{Departure, Measure, Recorder, What};
use crate::copier::Copier;
use crate::meta::update::KeptEtag;
use crate::meta::{mark, record_store};
use crate::root::{Node, PathLockGuard, Root, changeable_place, place};
use crate::sys::{Place, fstat};
use crate::tree::removal::{self, survey};
use crate::tree::{letter_case, publish};

/// Both ends of a validated transfer.
struct TransferEnds<'a> {
    root: &'a Root,
    by: &'a Recorder,
    source: Located<Node>,
    destination: Located<Node>,
    _lock: PathLockGuard<'a>,
}

pub(crate) fn copy(
    by: &Recorder,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
    extent: Extent,
) -> Result<Outcome> {
    let (root, ends) = (&*by.archives.root, TransferEnds::lock(by, from, to, existing)?);
    let destination = changeable_place(&ends.destination)?;
    let is_file = ends.source.existing()?.status.kind() == Kind::File;
    let identity = is_file.then(|| mark::of_file(destination)).flatten();
    ends.copy(Copier { root, extent, is_move: false, identity })?;
    mark::keep(root, destination, identity);
    ends.destination.receive(existing)
}

pub(crate) fn rename(
    by: &Recorder,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<Outcome> {
    if letter_case::rename(by, from, to)? {
        return Ok(Outcome::Created);
    }
    let (root, ends) = (&*by.archives.root, TransferEnds::lock(by, from, to, existing)?);
    let (source, kind) = (changeable_place(&ends.source)?, ends.source.existing()?.status.kind());
    let destination = changeable_place(&ends.destination)?;
    let same_device = fstat(source.directory)?.device == fstat(destination.directory)?.device;
    if !same_device || !ends.try_rename(source, destination, kind)? {
        let before = survey(source)?;
        ends.copy(Copier::faithful(root, Extent::Tree))?;
        if survey(source)? != before {
            return Err(from.error(ErrorKind::Conflict, "the source was copied but not removed"));
        }
        let mut change = by.begin(&ends.source, What::Deleted, kind)?;
        change.event.went = Some(ends.departure());
        removal::remove(root, &ends.source, change)?;
    }
    ends.destination.receive(existing)
}

/// The bytes of disk that a copy of the entry at `path` takes; 0 if that cannot be told.
pub(crate) fn cost(root: &Root, path: &VfsPath) -> u64 {
    let measure = |at: Located<Node>| -> Result<u64> {
        Ok(Measure::of(place(&at)?, &at.existing()?.status)?.cost)
    };
    locate(root, path, Links::Keep).and_then(measure).unwrap_or(0)
}

impl<'a> TransferEnds<'a> {
    fn lock(by: &'a Recorder, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Self> {
        let root = &*by.archives.root;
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
        Ok(Self { root, by, source, destination, _lock })
    }

    fn departure(&self) -> Departure {
        Departure { path: self.destination.path.clone(), has_left_mount: false }
    }

    /// Moves by renaming. Returns false if the two ends lie on different mounts of one device.
    fn try_rename(&self, source: Place, destination: Place, kind: Kind) -> Result<bool> {
        let mut change = self.by.begin(&self.destination, What::Moved, kind)?;
        let mut leaving = self.by.begin(&self.source, What::Deleted, kind)?;
        // Each archive must make sense by itself, so between two a move counts as a copy and a deletion.
        let is_within_archive = change.archive_folder() == leaving.archive_folder();
        match is_within_archive {
            true => change.event.from = Some(self.source.path.clone()),
            false => {
                (change.event.what, leaving.event.went) = (What::Copied, Some(self.departure()))
            }
        }
        change.displace(destination, change.is_recorded() && is_save(source, destination))?;
        let has_sidecar =
            kind == Kind::File && record_store::copy_sidecar(self.root, source, destination)?;
        // A move over another file is a save, which need not wait for a stamp.
        let is_plain_rename = kind == Kind::File && self.destination.node().is_none();
        let etag = is_plain_rename.then(|| KeptEtag::of(self.root, source)).flatten();
        let own = mark::of_file(source);
        let identity = (kind == Kind::File).then(|| mark::after_move(own, destination)).flatten();
        let marked = identity.and_then(|id| mark::attach_for_move(source, destination, id));
        let is_marked = marked.is_some();
        // This closes the file, because on SMB an open one cannot be renamed.
        let synced = marked.map_or(Ok(()), |file| self.root.sync(&file));
        let published = synced.and_then(|()| {
            publish::rename(self.root, source, &self.destination, has_sidecar, change)
        });
        if published.is_err() && is_marked && mark::of_file(source).is_some() {
            mark::keep(self.root, source, own);
        }
        match published {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => return Ok(false),
            published => published?,
        }
        if !is_within_archive {
            leaving.record();
        }
        self.by.archives.follow_move(&self.source.path, &self.destination.path);
        record_store::drop_sidecar(source);
        mark::keep(self.root, destination, identity);
        let _ = etag.map(|etag| etag.restore(self.root, destination));
        if self.source.path.parent() != self.destination.path.parent() {
            self.root.sync_directory(source.directory)?;
        }
        Ok(true)
    }

    fn copy(&self, copier: Copier) -> Result<()> {
        let (source, status) = (place(&self.source)?, self.source.existing()?.status);
        publish::copy(self.by, &self.destination, status.kind(), |to, last| {
            match copier.entry(source, &status, to, last, 0)? {
                None if status.kind() != Kind::Symlink => {
                    Err(self.source.path.error(ErrorKind::Forbidden, "not a regular file"))
                }
                copy => Ok(copy),
            }
        })
    }
}

/// Whether moving the file at `source` over the one at `destination` saves a new version of that one.
fn is_save(source: Place, destination: Place) -> bool {
    // Where a file has no identity, its age must do.
    let identity = |place: Place, serial| {
        mark::of_file(place).or_else(|| Some(FileId::new(place.status().ok()??.created, serial)))
    };
    let both = identity(destination, 0).and_then(|old| Some((identity(source, 1)?, old)));
    both.is_some_and(|(moved, replaced)| FileId::survivor(moved, replaced) == replaced)
}
