//! An entry of the past on the disk: finding it, describing it, and copying it.

use std::io::{self, Read};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::OFlags;
use vfs_core::backend::{Child, Tree, decode_properties, to_unix};
use vfs_core::{
    Detail, Entry, Error, ErrorKind, Kind, Properties, RESERVED_NAME, Result, VfsPath, fold_name,
};

use crate::archive::directory_at;
use crate::copier::{Copied, Copier, Earlier};
use crate::history::parent_of;
use crate::history::trail::{Content, Node};
use crate::meta::describe::describe;
use crate::root::{Root, is_concealed};
use crate::sys::{Directory, Members, Place, Status, check_nesting, is_temporary};

/// What was at a path.
pub(super) enum Was {
    Entry(Box<Former>),
    Nothing,
    /// Something that history no longer holds.
    Lost,
    /// Another program has made or removed something there since.
    Unknown,
}

impl Was {
    pub fn entry(self) -> Option<Former> {
        match self {
            Self::Entry(former) => Some(*former),
            _ => None,
        }
    }
}

/// An entry of the past whose content is on the disk, in the tree or in an archive.
#[derive(Clone)]
pub(super) struct Former {
    pub node: Arc<Node>,
    /// The path that it had.
    pub origin: VfsPath,
    /// The moment at which it is looked at, unless it is a version or in the trash.
    time: Option<SystemTime>,
    directory: Directory,
    name: String,
    pub status: Status,
}

fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Whether two times are the same, though a filesystem or a backup may have rounded the one `found`.
fn is_same_time(found: SystemTime, recorded: SystemTime) -> bool {
    let apart = found.duration_since(recorded).unwrap_or_else(|early| early.duration());
    apart.is_zero()
        || (to_unix(found).1.is_multiple_of(10_000_000) && apart < Duration::from_secs(2))
}

impl Former {
    /// Finds on the disk the entry that `node` stands for.
    pub fn find(
        root: &Root,
        node: Arc<Node>,
        origin: VfsPath,
        time: Option<SystemTime>,
    ) -> io::Result<Was> {
        let (path, missing) = match &node.trace.content {
            Content::Absent => return Ok(Was::Nothing),
            Content::Lost => return Ok(Was::Lost),
            Content::Live(path) => (path, Was::Unknown),
            Content::Kept(path, _) => (path, Was::Lost),
        };
        let mut directory = root.directory.clone();
        // The path can have names that a client gave, and only ours may lead into an archive.
        for name in parent_of(path).segments() {
            directory = match directory.at(name).enter() {
                Err(error) if is_gone(&error) => return Ok(missing),
                Ok(_) if name != RESERVED_NAME && is_concealed(&directory, name)? => {
                    return Ok(Was::Nothing);
                }
                below => below?,
            };
        }
        let name = if path.is_root() { "." } else { path.name() };
        let Some((name, status)) = root.find(&directory, name)? else { return Ok(missing) };
        if is_concealed(&directory, &name)? {
            return Ok(Was::Nothing);
        }
        Ok(Self { node, origin, time, directory, name, status }.unless_newer())
    }

    /// A file that is newer than the moment, though no event says so, is another program's.
    fn unless_newer(self) -> Was {
        let (status, trace) = (&self.status, &self.node.trace);
        let is_newer = |time| status.has_birth && status.created > time && status.modified > time;
        let is_untouched = matches!(trace.content, Content::Live(_)) && trace.amendment.is_none();
        match is_untouched && self.kind() == Kind::File && self.time.is_some_and(is_newer) {
            true => Was::Unknown,
            false => Was::Entry(self.into()),
        }
    }

    pub fn kind(&self) -> Kind {
        self.status.kind()
    }

    pub fn place(&self) -> Place<'_> {
        self.directory.at(&self.name)
    }

    /// The length of a file, as it was.
    pub fn size(&self) -> u64 {
        let length = self.node.trace.amendment.as_ref().and_then(|it| it.length);
        length.unwrap_or(if self.kind() == Kind::File { self.status.size } else { 0 })
    }

    /// What had this name in the folder.
    pub fn member(&self, root: &Root, name: &str) -> Result<Was> {
        self.member_in(root, &self.place().enter()?, name)
    }

    fn member_in(&self, root: &Root, inside: &Directory, name: &str) -> Result<Was> {
        if let (node, true) = self.node.member(name) {
            let origin = self.origin.join(&node.name)?;
            return Ok(Self::find(root, node, origin, self.time)?);
        }
        let Some((name, status)) = root.find(inside, name)? else { return Ok(Was::Nothing) };
        if name == RESERVED_NAME || is_concealed(inside, &name)? {
            return Ok(Was::Nothing);
        }
        let (node, origin) = (self.node.member(&name).0, self.origin.join(&name)?);
        Ok(Self { node, origin, time: self.time, directory: inside.clone(), name, status }
            .unless_newer())
    }

    /// Each name that the folder has on the disk, or that an event has touched, with what had it.
    pub fn members(&self, root: &Arc<Root>) -> io::Result<FormerMembers> {
        let inside = self.place().enter()?;
        let (on_disk, root, folder) = (Some(inside.members()?), root.clone(), self.clone());
        Ok(FormerMembers { root, folder, inside, on_disk, last_touched: Bound::Unbounded })
    }

    /// Whether another program has written to the file since it was kept.
    pub fn is_altered(&self) -> bool {
        let status = &self.status;
        self.kind() == Kind::File
            && (self.size() > status.size
                || match &self.node.trace.content {
                    Content::Kept(_, old) if old.kind == Kind::Directory => {
                        status.written() > Some(old.seal)
                    }
                    Content::Kept(_, old) => {
                        old.size != status.size || !is_same_time(status.modified, old.seal)
                    }
                    _ => false,
                })
    }

    /// Refuses an [altered](Self::is_altered) file.
    pub fn check(&self) -> Result<()> {
        if !self.is_altered() {
            return Ok(());
        }
        let cause = "another program has changed this file since it was kept";
        tracing::warn!(path = ?self.origin, "{cause}");
        Err(Error::from(ErrorKind::Corrupt).because(cause))
    }

    /// Its earlier properties, if they differ from those on the disk and are still kept.
    fn earlier_properties(&self, root: &Root) -> Option<Properties> {
        let Some(path) = self.node.trace.amendment.as_ref()?.properties.as_ref()? else {
            return Some(Properties::new());
        };
        let (folder, mut bytes) = (directory_at(root, &parent_of(path)).ok()?, Vec::new());
        let file = folder.at(path.name()).open(OFlags::RDONLY).ok()?;
        file.take(4 * vfs_core::MAX_PROPERTY_BYTES as u64).read_to_end(&mut bytes).ok()?;
        decode_properties(&bytes).ok().filter(|properties| !properties.is_empty())
    }

    /// The entry as a view shows it under this `name`.
    pub fn entry(&self, root: &Root, name: &str, detail: Detail) -> io::Result<Entry> {
        let mut entry = describe(root, self.place(), &self.status, name.to_owned(), detail)?;
        if let Some(earlier) = &self.node.trace.amendment {
            (entry.mode, entry.modified, entry.size) =
                (earlier.mode, earlier.modified, self.size());
            entry.etag.0 ^= earlier.length.map_or(0, |length| u128::from(length) + 1);
            if detail == Detail::Properties {
                entry.properties = self.earlier_properties(root).unwrap_or(entry.properties);
            }
        }
        self.node.trace.fate.describe(&self.origin, &mut entry);
        Ok(entry)
    }

    /// Builds a copy at `to`, which will be renamed to `last`. Members that are lost are left out.
    pub fn copy(
        &self,
        (root, copier): (&Arc<Root>, Copier),
        (to, last): (Place, Place),
        depth: usize,
    ) -> Result<Option<Copied>> {
        self.check().map_err(|error| error.at(&self.origin))?;
        check_nesting(depth)?;
        let amendment = self.node.trace.amendment.as_deref();
        let earlier = Earlier {
            length: amendment.and_then(|it| it.length),
            mode: amendment.map(|it| it.mode),
            modified: amendment.map(|it| it.modified),
            properties: self.earlier_properties(root),
        };
        let fill = |inside: &Directory| {
            for member in self.members(root)? {
                let (name, was) = member?;
                if let Some(member) = was.entry().filter(|it| it.kind() != Kind::Other) {
                    member.copy((root, copier), (inside.at(&name), inside.at(&name)), depth + 1)?;
                }
            }
            Ok(())
        };
        copier.entry_as((self.place(), &self.status), earlier, (to, last), depth, &fill)
    }
}

/// The members of a folder of the past: first those that no event has touched, and then the others.
pub(super) struct FormerMembers {
    root: Arc<Root>,
    folder: Former,
    inside: Directory,
    on_disk: Option<Members>,
    last_touched: Bound<String>,
}

impl FormerMembers {
    fn next_name(&mut self) -> io::Result<Option<String>> {
        let touched = &self.folder.node.members;
        for member in self.on_disk.iter_mut().flatten() {
            let name = member?.0;
            if name != RESERVED_NAME
                && !is_temporary(&name)
                && !touched.contains_key(&*fold_name(&name))
            {
                return Ok(Some(name));
            }
        }
        self.on_disk = None;
        let next = touched.range((self.last_touched.clone(), Bound::Unbounded)).next();
        Ok(next.map(|(key, node)| {
            self.last_touched = Bound::Excluded(key.clone());
            node.name.clone()
        }))
    }
}

impl Iterator for FormerMembers {
    type Item = Result<(String, Was)>;

    fn next(&mut self) -> Option<Self::Item> {
        let name = self.next_name().transpose()?.map_err(Error::from);
        Some(name.and_then(|name| {
            self.folder.member_in(&self.root, &self.inside, &name).map(|was| (name, was))
        }))
    }
}

/// A folder of the past, for following a path within it. Its links do not lead out of it.
pub(super) struct FormerTree<'a> {
    pub root: &'a Root,
    pub top: Former,
}

impl Tree for FormerTree<'_> {
    type Node = Former;

    fn root(&self) -> Result<Former> {
        Ok(self.top.clone())
    }

    fn child(&self, directory: &Former, name: &str) -> Result<Option<Child<Former>>> {
        let Some(node) = directory.member(self.root, name)?.entry() else { return Ok(None) };
        let (name, kind) = (node.node.name.clone(), node.kind());
        let target = (kind == Kind::Symlink).then(|| node.place().read_link()).transpose()?;
        Ok(Some(Child { node, name, kind, target }))
    }

    fn absolute<'a>(&self, _target: &'a str) -> Option<&'a str> {
        None
    }
}
