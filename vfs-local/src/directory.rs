use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, Access, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::status::Status;
use crate::sys;

/// Opens without following a link, waiting for a FIFO or taking over a terminal.
pub(crate) const GUARDED: OFlags =
    OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::NOCTTY).union(OFlags::CLOEXEC);

/// A handle to a directory. No call follows a link or leaves it, so holding the root's handle
/// gives access to nothing outside it.
#[derive(Clone)]
pub(crate) struct Directory(Arc<OwnedFd>);

/// A name in a directory.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub directory: &'a Directory,
    pub name: &'a OsStr,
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

    pub fn at<'a>(&'a self, name: &'a (impl AsRef<OsStr> + ?Sized)) -> Place<'a> {
        Place { directory: self, name: name.as_ref() }
    }

    /// A descriptor that can be read, synced and locked.
    pub fn open(&self) -> io::Result<File> {
        self.at(".").open(OFlags::RDONLY)
    }

    /// Fails if a link or another device lies on the way, or if the system cannot tell.
    pub fn beneath(&self, relative: &str) -> io::Result<Self> {
        Ok(Self(sys::open_plain(self.as_fd(), relative, OFlags::DIRECTORY)?.into()))
    }

    pub fn members(&self) -> io::Result<Members> {
        Ok(Members(fs::Dir::new(self.open()?)?))
    }
}

impl Place<'_> {
    fn raw(&self) -> (BorrowedFd<'_>, &OsStr) {
        (self.directory.as_fd(), self.name)
    }

    pub fn status(self) -> io::Result<Option<Status>> {
        match sys::status(self.directory.as_fd(), self.name) {
            Err(Errno::NOENT | Errno::NAMETOOLONG) => Ok(None),
            status => Ok(Some(status?)),
        }
    }

    pub fn enter(self) -> io::Result<Directory> {
        let handle = self.open(sys::HANDLE_ONLY | OFlags::DIRECTORY)?;
        Ok(Directory(Arc::new(handle.into())))
    }

    pub fn open(self, flags: OFlags) -> io::Result<File> {
        Ok(fs::openat(self.directory, self.name, flags | GUARDED, Mode::empty())?.into())
    }

    pub fn create(self, mode: u32) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | GUARDED;
        Ok(fs::openat(self.directory, self.name, flags, Mode::from_raw_mode(mode as _))?.into())
    }

    pub fn create_directory(self, mode: u32) -> io::Result<()> {
        Ok(fs::mkdirat(self.directory, self.name, Mode::from_raw_mode(mode as _))?)
    }

    pub fn create_link(self, target: &OsStr) -> io::Result<()> {
        Ok(fs::symlinkat(target, self.directory, self.name)?)
    }

    pub fn read_link(self) -> io::Result<OsString> {
        Ok(OsString::from_vec(fs::readlinkat(self.directory, self.name, Vec::new())?.into_bytes()))
    }

    pub fn check_access(self, access: Access) -> io::Result<()> {
        Ok(fs::accessat(self.directory, self.name, access, AtFlags::empty())?)
    }

    pub fn unlink(self) -> io::Result<()> {
        Ok(fs::unlinkat(self.directory, self.name, AtFlags::empty())?)
    }

    pub fn remove_directory(self) -> io::Result<()> {
        Ok(fs::unlinkat(self.directory, self.name, AtFlags::REMOVEDIR)?)
    }

    pub fn rename_over(self, to: Place) -> io::Result<()> {
        Ok(fs::renameat(self.directory, self.name, to.directory, to.name)?)
    }

    /// Renames to a name that was found free, and where possible fails if it no longer is.
    pub fn rename_new(self, to: Place) -> io::Result<()> {
        match sys::rename_new(self.raw(), to.raw()) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => self.rename_over(to),
            renamed => Ok(renamed?),
        }
    }

    /// Swaps two entries atomically; false where the filesystem cannot.
    pub fn exchange(self, other: Place) -> io::Result<bool> {
        match sys::exchange(self.raw(), other.raw()) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP | Errno::XDEV) => Ok(false),
            exchanged => Ok(exchanged.map(|()| true)?),
        }
    }

    /// Fails if the filesystem could not hold this name.
    pub fn check_name(self) -> io::Result<()> {
        match sys::status(self.directory.as_fd(), self.name) {
            Err(Errno::NAMETOOLONG) => Err(Errno::NAMETOOLONG.into()),
            _ => Ok(()),
        }
    }
}

/// The names in a directory, without `.` and `..`, each with whether it may be a directory.
pub(crate) struct Members(fs::Dir);

impl Iterator for Members {
    type Item = io::Result<(OsString, bool)>;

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
                return Some(Ok((name.to_owned(), may_be_directory)));
            }
        }
    }
}
