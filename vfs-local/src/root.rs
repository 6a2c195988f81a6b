use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use parking_lot::{Condvar, Mutex, RwLock};
use rustix::fs::OFlags;
use rustix::io::Errno;
use tokio::sync::Semaphore;
use unicode_normalization::{UnicodeNormalization, is_nfc, is_nfd};
use vfs_core::backend::{Child, Located, Tree, locate};
use vfs_core::io::BlockingQueue;
use vfs_core::io::Pacer;
use vfs_core::{Error, ErrorKind, Kind, Links, RESERVED_NAME, Result, VfsPath};

use crate::bare::BareFiles;
use crate::cached::RegularFiles;
use crate::directory::{Directory, Place};
use crate::folder_syncs::FolderSyncs;
use crate::status::Status;
use crate::{names, scratch, sys};

/// How many members are searched for a name that is neither composed nor decomposed. Searching
/// them all would make each new accented name cost as much as a listing.
const MIXED_SPELLING_SEARCH: usize = 1024;
/// More threads than this only get in each other's way.
const SYNCING_WRITES: usize = 32;

/// The served folder, and what its operations share.
pub(crate) struct Root {
    pub directory: Directory,
    /// Where the folder lies, spelled as the targets of links are.
    pub location: PathBuf,
    pub syncs: bool,
    pub has_trusted_cache: bool,
    pub bare: BareFiles,
    pub regular: RegularFiles,
    /// For lookups, and for small writes that wait for no sync.
    pub queue: BlockingQueue,
    /// Files being extended in place, each with the status it shows until that is committed.
    pub extending: RwLock<HashMap<(u64, u64), Status>>,
    /// For small writes that wait for syncs.
    pub turns: Semaphore,
    pub pacer: Pacer,
    /// The folders that are known to have a spool of staged uploads.
    pub spools: Mutex<HashSet<VfsPath>>,
    folder_syncs: FolderSyncs,
    claimed: Mutex<HashSet<VfsPath>>,
    released: Condvar,
}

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
    if scratch::is_scratch(at.path.name()) {
        return Err(at.path.error(ErrorKind::Forbidden, "the name is that of a temporary file"));
    }
    Ok(parent.at(at.path.name()))
}

/// Covers the reserved name and temporary names alike.
pub(crate) fn may_be_hidden(path: &VfsPath) -> bool {
    path.as_str().as_bytes().windows(8).any(|part| part.eq_ignore_ascii_case(b"/.ourdav"))
}

/// Whether `name`, which exists, is another spelling of the private folder. Some filesystems ignore
/// letter case, and trailing dots and spaces. Inode numbers cannot tell: FUSE may give each
/// spelling its own.
fn is_private_alias(directory: &Directory, name: &str) -> io::Result<bool> {
    if !name.trim_end_matches(['.', ' ']).eq_ignore_ascii_case(RESERVED_NAME)
        || directory.at(RESERVED_NAME).status()?.is_none()
    {
        return Ok(false);
    }
    let is_either = |member: &(String, bool)| member.0 == name || member.0 == RESERVED_NAME;
    Ok(directory.members()?.map_while(Result::ok).filter(is_either).count() < 2)
}

fn keys(found: &[Located<Node>]) -> Vec<VfsPath> {
    found.iter().map(|at| at.path.folded()).collect()
}

impl Root {
    pub fn open(path: &Path, syncs: bool) -> io::Result<Self> {
        let location = path.canonicalize()?;
        let directory = Directory::open_root(&location)?;
        Ok(Self {
            has_trusted_cache: sys::has_trusted_cache(directory.as_fd()),
            directory,
            location: names::path_to_text(location.as_os_str()).into(),
            syncs,
            bare: BareFiles::new(),
            regular: RegularFiles::new(),
            queue: BlockingQueue::default(),
            extending: RwLock::default(),
            turns: Semaphore::new(SYNCING_WRITES),
            pacer: Pacer::default(),
            folder_syncs: FolderSyncs::default(),
            spools: Mutex::default(),
            claimed: Mutex::default(),
            released: Condvar::new(),
        })
    }

    /// The status of an entry as clients may see it.
    pub fn status(&self, place: Place) -> io::Result<Option<Status>> {
        let extending = self.extending.read();
        Ok(place.status()?.map(|status| *extending.get(&status.identity()).unwrap_or(&status)))
    }

    /// The status of an open file as clients may see it.
    pub fn status_of(&self, file: &File) -> io::Result<Status> {
        let extending = self.extending.read();
        Status::of(file).map(|status| *extending.get(&status.identity()).unwrap_or(&status))
    }

    pub fn sync(&self, file: &File) -> io::Result<()> {
        if self.syncs { self.pacer.urgently(|| file.sync_all()) } else { Ok(()) }
    }

    pub fn sync_directory(&self, directory: &Directory) -> io::Result<()> {
        if !self.syncs {
            return Ok(());
        }
        self.folder_syncs.share(Status::of(directory)?.identity(), || self.sync(&directory.open()?))
    }

    /// One call settles it for a new name that has only one spelling.
    pub fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        let text = path.as_str();
        let open = || sys::open_plain(self.directory.as_fd(), &text[1..], OFlags::empty());
        if text.is_ascii() && open().is_err_and(|error| error == Errno::NOENT) {
            return self.root().map(|_| path.clone());
        }
        Ok(locate(self, path, links)?.path)
    }

    /// Locates a path and keeps other changes to it out until the claim is dropped.
    pub fn claim(&self, path: &VfsPath, links: Links) -> Result<(Located<Node>, Claim<'_>)> {
        let ([at], claim) =
            self.claim_from(vec![path.folded()], || Ok([locate(self, path, links)?]))?;
        Ok((at, claim))
    }

    /// Claims every path that `find` gives, and gives them as they are under the claim.
    pub fn claim_all<const N: usize>(
        &self,
        find: impl Fn() -> Result<[Located<Node>; N]>,
    ) -> Result<([Located<Node>; N], Claim<'_>)> {
        self.claim_from(keys(&find()?), find)
    }

    /// `wanted` is a guess at what `find` will give.
    fn claim_from<const N: usize>(
        &self,
        mut wanted: Vec<VfsPath>,
        find: impl Fn() -> Result<[Located<Node>; N]>,
    ) -> Result<([Located<Node>; N], Claim<'_>)> {
        for _ in 0..8 {
            let claim = self.wait_for(wanted);
            let found = find()?;
            wanted = keys(&found);
            if wanted == claim.keys {
                return Ok((found, claim));
            }
        }
        Err(Error::from(ErrorKind::Conflict).because("a link on the way keeps changing"))
    }

    fn wait_for(&self, keys: Vec<VfsPath>) -> Claim<'_> {
        let mut claimed = self.claimed.lock();
        while keys.iter().any(|key| claimed.contains(key)) {
            self.released.wait(&mut claimed);
        }
        claimed.extend(keys.iter().cloned());
        Claim { root: self, keys }
    }

    /// Finds `name`, or failing that another Unicode spelling of it.
    fn find(&self, directory: &Directory, name: &str) -> io::Result<Option<(String, Status)>> {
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
        let status = Status::of(&self.directory)?;
        if status.links == 0 {
            return Err(Error::from(ErrorKind::Unavailable).because("the folder was deleted"));
        }
        Ok(Node { status, handle: Some(self.directory.clone()) })
    }

    fn child(&self, parent: &Node, name: &str) -> Result<Option<Child<Node>>> {
        let directory = parent.handle()?;
        if scratch::is_scratch(name) {
            return Ok(None);
        }
        let Some((name, status)) = self.find(directory, name)? else { return Ok(None) };
        if is_private_alias(directory, &name)? {
            return Err(Error::from(ErrorKind::Forbidden).because("'.ourdav' is reserved"));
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

/// The sole right, within this process, to change some paths.
pub(crate) struct Claim<'a> {
    root: &'a Root,
    keys: Vec<VfsPath>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut claimed = self.root.claimed.lock();
        for key in &self.keys {
            claimed.remove(key);
        }
        self.root.released.notify_all();
    }
}
