//! Directory handles, through which every entry is reached.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, Access, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::sys::status::Status;
use crate::sys::{names, os};

/// Flags for opening without following a link, waiting for a FIFO or taking over a terminal.
pub(crate) const GUARDED: OFlags =
    OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::NOCTTY).union(OFlags::CLOEXEC);

/// A handle to a directory. No call follows a link or leaves it, so holding the root's handle
/// gives access to nothing outside it.
#[derive(Clone)]
pub(crate) struct Directory(Arc<OwnedFd>);

/// A name in a directory. Names and link targets are text everywhere but in the system calls here.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub directory: &'a Directory,
    pub name: &'a str,
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Directory {
    pub fn open_root(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(fs::open(path, flags, Mode::empty())?.into()))
    }

    pub fn at<'a>(&'a self, name: &'a str) -> Place<'a> {
        Place { directory: self, name }
    }

    /// A descriptor that can be read, synced and locked.
    pub fn open(&self) -> io::Result<File> {
        self.at(".").open(OFlags::RDONLY)
    }

    /// Detects a bind mount on kernels whose `statx` cannot. The rename always fails, but Linux
    /// reports different mounts before it finds that `.` cannot be renamed.
    pub fn is_on_another_mount_than(&self, other: &Self) -> bool {
        fs::renameat(self, ".", other, ".") == Err(Errno::XDEV)
    }

    pub fn members(&self) -> io::Result<Members> {
        Ok(Members(fs::Dir::new(self.open()?)?))
    }
}

impl<'a> Place<'a> {
    /// The name as the filesystem has it.
    pub fn on_disk(self) -> Cow<'a, OsStr> {
        names::to_disk(self.name)
    }

    pub fn status(self) -> io::Result<Option<Status>> {
        match os::status(self.directory.as_fd(), &self.on_disk()) {
            Err(Errno::NOENT | Errno::NAMETOOLONG) => Ok(None),
            status => Ok(Some(status?)),
        }
    }

    pub fn enter(self) -> io::Result<Directory> {
        let handle = self.open(os::HANDLE_ONLY | OFlags::DIRECTORY)?;
        Ok(Directory(Arc::new(handle.into())))
    }

    pub fn open(self, flags: OFlags) -> io::Result<File> {
        Ok(fs::openat(self.directory, &*self.on_disk(), flags | GUARDED, Mode::empty())?.into())
    }

    pub fn create(self, mode: u32) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | GUARDED;
        Ok(fs::openat(self.directory, &*self.on_disk(), flags, Mode::from_raw_mode(mode as _))?
            .into())
    }

    pub fn create_directory(self, mode: u32) -> io::Result<()> {
        Ok(fs::mkdirat(self.directory, &*self.on_disk(), Mode::from_raw_mode(mode as _))?)
    }

    pub fn create_link(self, target: &str) -> io::Result<()> {
        Ok(fs::symlinkat(names::path_to_disk(target), self.directory, &*self.on_disk())?)
    }

    pub fn read_link(self) -> io::Result<String> {
        let target = fs::readlinkat(self.directory, &*self.on_disk(), Vec::new())?;
        Ok(names::path_to_text(OsStr::from_bytes(target.as_bytes())))
    }

    pub fn check_access(self, access: Access) -> io::Result<()> {
        Ok(fs::accessat(self.directory, &*self.on_disk(), access, AtFlags::empty())?)
    }

    pub fn unlink(self) -> io::Result<()> {
        Ok(fs::unlinkat(self.directory, &*self.on_disk(), AtFlags::empty())?)
    }

    pub fn remove_directory(self) -> io::Result<()> {
        Ok(fs::unlinkat(self.directory, &*self.on_disk(), AtFlags::REMOVEDIR)?)
    }

    /// Gives the entry a further name. A symbolic link is not followed.
    pub fn link(self, to: Place) -> io::Result<()> {
        let (from, name) = (self.on_disk(), to.on_disk());
        Ok(fs::linkat(self.directory, &*from, to.directory, &*name, AtFlags::empty())?)
    }

    pub fn rename_over(self, to: Place) -> io::Result<()> {
        Ok(fs::renameat(self.directory, &*self.on_disk(), to.directory, &*to.on_disk())?)
    }

    /// Renames over a file. On SMB, if that file is open anywhere, a rename can remove it and then
    /// fail, so this tries again when the target is gone.
    pub fn replace(self, to: Place) -> io::Result<()> {
        self.rename_over(to).or_else(|e| if to.is_taken() { Err(e) } else { self.rename_over(to) })
    }

    /// Whether an entry is sure to have this name. An error counts as no.
    pub fn is_taken(self) -> bool {
        matches!(self.status(), Ok(Some(status)) if status.links > 0)
    }

    /// Renames to a name that the caller found free. Fails if the name has been taken since, on
    /// filesystems that can tell.
    pub fn rename_new(self, to: Place) -> io::Result<()> {
        match os::rename_new(
            (self.directory.as_fd(), &self.on_disk()),
            (to.directory.as_fd(), &to.on_disk()),
        ) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => self.rename_over(to),
            renamed => Ok(renamed?),
        }
    }

    /// Swaps two entries atomically; false where the filesystem cannot.
    pub fn exchange(self, other: Place) -> io::Result<bool> {
        match os::exchange(
            (self.directory.as_fd(), &self.on_disk()),
            (other.directory.as_fd(), &other.on_disk()),
        ) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP | Errno::XDEV) => Ok(false),
            exchanged => Ok(exchanged.map(|()| true)?),
        }
    }

    /// Fails if the filesystem could not hold this name.
    pub fn check_name(self) -> io::Result<()> {
        match os::status(self.directory.as_fd(), &self.on_disk()) {
            Err(Errno::NAMETOOLONG) => Err(Errno::NAMETOOLONG.into()),
            _ => Ok(()),
        }
    }
}

/// The names in a directory, without `.` and `..`, each with whether it may be a directory.
pub(crate) struct Members(fs::Dir);

impl Iterator for Members {
    type Item = io::Result<(String, bool)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let member = match self.0.next()? {
                Ok(member) => member,
                Err(error) => return Some(Err(error.into())),
            };
            let name = OsStr::from_bytes(member.file_name().to_bytes());
            if name != "." && name != ".." {
                let may_be_directory =
                    matches!(member.file_type(), FileType::Directory | FileType::Unknown);
                return Some(Ok((names::to_text(name).into_owned(), may_be_directory)));
            }
        }
    }
}
