//! Follows a path through a tree, and checks what may be done where it leads.

use std::borrow::Cow;

use crate::{Error, ErrorKind, Existing, Kind, Links, Outcome, RESERVED_NAME, Result, VfsPath};

/// The most links that one path may pass, as on Linux.
const MAX_LINKS: usize = 40;

/// A directory structure that [`locate`] can descend.
pub trait Tree {
    /// The backend's handle to an entry.
    type Node;

    /// The root directory.
    fn root(&self) -> Result<Self::Node>;

    /// The member of `directory` called `name`, in any Unicode spelling.
    fn child(&self, directory: &Self::Node, name: &str) -> Result<Option<Child<Self::Node>>>;

    /// The path inside the tree that an absolute link target means; none if it lies outside.
    fn absolute<'a>(&self, target: &'a str) -> Option<&'a str> {
        Some(target)
    }
}

/// A member of a directory, as [`Tree::child`] found it.
pub struct Child<N> {
    /// The backend's handle.
    pub node: N,
    /// The name as stored.
    pub name: String,
    /// What it is.
    pub kind: Kind,
    /// Where it points, if it is a link.
    pub target: Option<String>,
}

/// The place to which a path leads, whether or not something is there.
pub struct Located<N> {
    /// The path, free of links, spelled as stored, and not pinned.
    pub path: VfsPath,
    /// The nodes that exist along it, from the root down.
    chain: Vec<(N, Kind)>,
    /// How many segments at its end do not exist.
    missing: usize,
}

/// Follows `path` through `tree`, one name at a time.
pub fn locate<T: Tree>(tree: &T, path: &VfsPath, links: Links) -> Result<Located<T::Node>> {
    let leaves = || path.error(ErrorKind::Forbidden, "a link leads out of the filesystem");
    // Names from a link's target are owned; names from the caller are borrowed.
    let mut ahead: Vec<Cow<str>> = path.segments().rev().map(Cow::Borrowed).collect();
    let mut chain = Vec::with_capacity(ahead.len() + 1);
    chain.push((tree.root()?, Kind::Directory));
    let mut at = Located { path: VfsPath::root(), chain, missing: 0 };
    let mut followed = 0;
    while let Some(name) = ahead.pop() {
        if name == ".." {
            at.ascend().then_some(()).ok_or_else(leaves)?;
            continue;
        }
        if name == RESERVED_NAME && matches!(name, Cow::Owned(_)) {
            return Err(leaves());
        }
        let child = match at.chain.last() {
            Some((directory, Kind::Directory)) if at.missing == 0 && name != RESERVED_NAME => {
                tree.child(directory, &name)?
            }
            _ => None,
        };
        match child {
            None => {
                at.path.push(&name)?;
                at.missing += 1;
            }
            Some(Child { target: Some(target), .. })
                if links == Links::Follow || !ahead.is_empty() =>
            {
                if path.is_pinned() {
                    return Err(path.error(ErrorKind::Conflict, "a link on the way has changed"));
                }
                followed += 1;
                if followed > MAX_LINKS {
                    return Err(Error::new(ErrorKind::LinkLoop, path));
                }
                let mut target = target.as_str();
                if target.starts_with('/') {
                    target = tree.absolute(target).ok_or_else(leaves)?;
                    while at.ascend() {}
                }
                let names = target.rsplit('/').filter(|name| !matches!(*name, "" | "."));
                ahead.extend(names.map(|name| Cow::Owned(name.to_owned())));
            }
            Some(child) => {
                at.path.push(&child.name)?;
                at.chain.push((child.node, child.kind));
            }
        }
    }
    Ok(at)
}

impl<N> Located<N> {
    fn ascend(&mut self) -> bool {
        let moved = self.path.pop();
        if self.missing > 0 {
            self.missing -= 1;
        } else if moved {
            self.chain.pop();
        }
        moved
    }

    fn last(&self) -> Option<&(N, Kind)> {
        self.chain.last().filter(|_| self.missing == 0)
    }

    fn error(&self, kind: ErrorKind) -> Error {
        Error::new(kind, &self.path)
    }

    /// The entry at the path, if there is one.
    pub fn node(&self) -> Option<&N> {
        self.last().map(|(node, _)| node)
    }

    /// The entry at the path, which must exist.
    pub fn existing(&self) -> Result<&N> {
        self.node().ok_or_else(|| self.error(ErrorKind::NotFound))
    }

    /// The directory at the path.
    pub fn directory(&self) -> Result<&N> {
        match self.last() {
            Some((_, Kind::Directory)) | None => self.existing(),
            Some(_) => Err(self.error(ErrorKind::NotADirectory)),
        }
    }

    /// The regular file at the path.
    pub fn file(&self) -> Result<&N> {
        match self.last() {
            Some((_, Kind::File)) | None => self.existing(),
            Some((_, Kind::Directory)) => Err(self.error(ErrorKind::IsADirectory)),
            Some(_) => Err(self.path.error(ErrorKind::Forbidden, "not a regular file")),
        }
    }

    /// The directories above the path that exist, from the root down.
    pub fn ancestors(&self) -> impl DoubleEndedIterator<Item = &N> {
        let count = self.chain.len() - usize::from(self.missing == 0);
        self.chain[..count].iter().map(|(node, _)| node)
    }

    /// The directory in which the path can be made, replaced or removed.
    pub fn parent(&self) -> Result<&N> {
        check_changeable(&self.path)?;
        match (self.missing, self.chain.as_slice()) {
            (0, [.., (parent, _), _]) | (1, [.., (parent, Kind::Directory)]) => Ok(parent),
            _ => Err(self.error(ErrorKind::ParentMissing)),
        }
    }

    /// The directory in which the path, which must be free, can be made.
    pub fn vacancy(&self) -> Result<&N> {
        match self.node() {
            Some(_) => Err(self.error(ErrorKind::AlreadyExists)),
            None => self.parent(),
        }
    }

    /// Checks that a file can be written here, and gives the one it would replace.
    pub fn writable_file(&self) -> Result<Option<&N>> {
        let old = self.node().map(|_| self.file()).transpose()?;
        self.parent().map(|_| old)
    }
}

/// Refuses the root, and paths through the reserved name.
pub fn check_changeable(path: &VfsPath) -> Result<()> {
    if path.is_root() {
        return Err(path.error(ErrorKind::Forbidden, "the root cannot be replaced or removed"));
    }
    match path.reserved_at() {
        Some(_) => Err(path.error(ErrorKind::Forbidden, "'.ourdav' is reserved and read-only")),
        None => Ok(()),
    }
}

/// Refuses a link target that no filesystem could store.
pub fn check_target(path: &VfsPath, target: &str) -> Result<()> {
    if target.is_empty() || target.len() >= 4096 || target.contains('\0') {
        return Err(path.error(ErrorKind::InvalidPath, "a link needs 1 to 4095 bytes without NUL"));
    }
    Ok(())
}

/// Locates and validates both ends of a copy or move.
pub fn locate_transfer<T: Tree>(
    tree: &T,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> Result<[Located<T::Node>; 2]> {
    let source = locate(tree, from, Links::Keep)?;
    let destination = locate(tree, to, Links::Keep)?;
    source.existing()?;
    // A link put in the place of its own target would destroy the only content.
    let replaces_own_target = || {
        matches!(source.last(), Some((_, Kind::Symlink)))
            && locate(tree, &source.path, Links::Follow)
                .is_ok_and(|t| t.path.starts_with(&destination.path))
    };
    if source.path.overlaps(&destination.path) || replaces_own_target() {
        return Err(destination.error(ErrorKind::Overlap));
    }
    destination.receive(existing)?;
    Ok([source, destination])
}

impl<N> Located<N> {
    /// Checks that a copy or move may end here, and tells what it would do.
    pub fn receive(&self, existing: Existing) -> Result<Outcome> {
        match existing {
            Existing::Keep => self.vacancy()?,
            Existing::Replace => self.parent()?,
        };
        Ok(Outcome::of(self.node().is_some()))
    }
}
