//! Builds the copy of a file or tree, with its metadata.

use std::fs::File;
use std::io;
use std::time::SystemTime;

use rustix::fs::OFlags;
use vfs_core::{Error, ErrorKind, Extent, FileId, Kind, Properties, RESERVED_NAME, Result};

use crate::content_copy;
use crate::meta::{Record, access, mark, record_store, set_inode_fields, times};
use crate::root::Root;
use crate::root::private_folder::{HISTORY, MARK_SUFFIX, SPOOL};
use crate::sys::{
    Directory, Place, Status, attributes, check_nesting, fstat, is_temporary, mark_in_use, os,
    refusal,
};

/// The settings of one copy.
#[derive(Clone, Copy)]
pub(crate) struct Copier<'a> {
    pub root: &'a Root,
    pub extent: Extent,
    /// A move must carry everything; a copy leaves out what clients cannot see.
    pub is_move: bool,
    /// For a single file, the identity of the one that it is to replace.
    pub identity: Option<FileId>,
}

/// A finished copy of a file or directory, still open.
pub(crate) struct Copied {
    pub file: File,
    pub has_sidecar: bool,
}

/// What a copy gets in place of what its original has now.
#[derive(Default)]
pub(crate) struct Earlier {
    pub length: Option<u64>,
    pub mode: Option<u32>,
    pub modified: Option<SystemTime>,
    pub properties: Option<Properties>,
}

impl<'a> Copier<'a> {
    /// A copier whose copies can stand in for their originals.
    pub fn faithful(root: &'a Root, extent: Extent) -> Self {
        Self { root, extent, is_move: true, identity: None }
    }

    /// Copies `from` to `to`. The copy will later be renamed to `last`, whose name its sidecar takes.
    /// Gives none for a link, and for a special file that is left out.
    pub fn entry(
        self,
        from: Place,
        status: &Status,
        to: Place,
        last: Place,
        depth: usize,
    ) -> Result<Option<Copied>> {
        let fill = |to: &Directory| self.members(from, to, depth);
        self.entry_as((from, status), Earlier::default(), (to, last), depth, &fill)
    }

    /// Like [`entry`](Self::entry), for an `earlier` state of the original. A folder gets its members
    /// from `fill`.
    pub fn entry_as(
        self,
        (from, status): (Place, &Status),
        earlier: Earlier,
        (to, last): (Place, Place),
        depth: usize,
        fill: &dyn Fn(&Directory) -> Result<()>,
    ) -> Result<Option<Copied>> {
        let (original, copy, record_place) = match status.kind() {
            Kind::Symlink => return Ok(to.create_link(&from.read_link()?).map(|()| None)?),
            Kind::File => (from.open(OFlags::RDONLY)?, to.create(0o600)?, last),
            Kind::Directory => {
                to.create_directory(0o700)?;
                (from.open(OFlags::RDONLY)?, to.open(OFlags::RDONLY)?, to)
            }
            _ if self.is_move => {
                return Err(
                    refusal("a device, FIFO or socket cannot move to another filesystem").into()
                );
            }
            _ => return Ok(None),
        };
        if depth == 0 {
            mark_in_use(&copy);
            if let Some(id) = self.identity {
                // Before the mode is set, which may forbid it.
                mark::attach(last, &copy, id);
            }
        }
        let status = self.root.status_of(&original)?;
        match status.kind() {
            Kind::File => self.content(&original, &status, earlier.length, &copy)?,
            _ if self.extent == Extent::Tree => fill(&to.enter()?)?,
            _ => {}
        }
        attributes::copy_foreign(&original, &copy);
        let properties = match earlier.properties {
            Some(properties) => properties,
            None => record_store::load(self.root, from, &original, &status)?.properties,
        };
        let overwritten = match depth == 0 && status.kind() == Kind::File && !self.is_move {
            true => regular_file(last)?,
            false => None,
        };
        let has_sidecar = !properties.is_empty()
            && record_store::save(self.root, record_place, &copy, &Record::of(properties))?;
        if let Some(old) = &overwritten {
            access::keep(last, old, &copy)?
                .then_some(())
                .ok_or_else(access::access_would_change)?;
        } else if !self.is_move {
            access::give_to_copy(&original, &copy, &fstat(to.directory)?)?;
        } else if !access::keep(from, &original, &copy)? {
            tracing::warn!(name = from.name, "the other filesystem cannot keep who may use it");
        }
        let mut fields = times(&status);
        fields.modified = earlier.modified.or(fields.modified);
        fields.mode =
            earlier.mode.filter(|&mode| mode != status.mode & 0o7777 && overwritten.is_none());
        set_inode_fields(&copy, &fields)?;
        if !os::SYNCS_TREES || (depth == 0 && status.kind() == Kind::File) {
            self.root.sync(&copy)?;
        }
        Ok(Some(Copied { file: copy, has_sidecar }))
    }

    /// Copies a file's bytes, and fails rather than mix two versions. A file that only grew, like a log, is copied as it was.
    fn content(
        self,
        original: &File,
        before: &Status,
        length: Option<u64>,
        copy: &File,
    ) -> Result<()> {
        content_copy::duplicate(self.root, original, length.unwrap_or(before.size), copy)?;
        let after = self.root.status_of(original)?;
        if after.content_hint() != before.content_hint() && after.size <= before.size {
            let cause = "another program rewrote a file while it was copied";
            return Err(Error::from(ErrorKind::Conflict).because(cause));
        }
        Ok(())
    }

    fn members(self, folder: Place, to: &Directory, depth: usize) -> Result<()> {
        check_nesting(depth)?;
        let from = folder.enter()?;
        let copy_member = |name: &str| match from.at(name).status()? {
            Some(status) => {
                self.entry(from.at(name), &status, to.at(name), to.at(name), depth + 1).map(drop)
            }
            None => Ok(()),
        };
        // The private folder comes first, because copying the other members may write sidecars into it.
        copy_member(RESERVED_NAME)?;
        for member in from.members()? {
            let name = member?.0;
            // Unfinished uploads belong to their senders, and to the paths that they were begun for.
            // So does history.
            let is_spool = folder.name == RESERVED_NAME && (name == SPOOL || name == HISTORY);
            // A copy has an identity of its own.
            let is_mark = folder.name == RESERVED_NAME && name.ends_with(MARK_SUFFIX);
            if name != RESERVED_NAME && !is_temporary(&name) && !is_spool && !is_mark {
                copy_member(&name)?;
            }
        }
        Ok(())
    }
}

fn regular_file(place: Place) -> io::Result<Option<File>> {
    let file = place.status()?.filter(|status| status.kind() == Kind::File);
    file.map(|_| place.open(OFlags::RDONLY)).transpose()
}
