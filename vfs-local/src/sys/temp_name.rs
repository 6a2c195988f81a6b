//! Temporary names. They are never listed, and what a crash leaves under them is swept away.

use std::fs::{File, TryLockError};
use std::io;
use std::sync::LazyLock;

use rustix::fs::OFlags;
use vfs_core::Kind;

use crate::sys::directory::{Directory, Place};
use crate::sys::erase::erase;

/// The start of every temporary name of this process, by which its own sweep knows to spare them.
static OWN_PREFIX: LazyLock<String> =
    LazyLock::new(|| format!(".ourdav-{:016x}", fastrand::u64(..)));

pub(crate) fn is_temporary(name: &str) -> bool {
    let digits = name.strip_prefix(".ourdav-").and_then(|rest| rest.strip_suffix(".tmp"));
    digits.is_some_and(|digits| digits.len() == 32 && digits.bytes().all(|d| d.is_ascii_hexdigit()))
}

/// A temporary name. Whatever is under it when this is dropped is erased.
pub(crate) struct TempName {
    directory: Directory,
    name: String,
    /// Set once the entry has been renamed or must be kept, so that nothing is erased.
    pub is_vacated: bool,
}

impl TempName {
    pub fn new(directory: &Directory) -> Self {
        let name = format!("{}{:016x}.tmp", *OWN_PREFIX, fastrand::u64(..));
        Self { directory: directory.clone(), name, is_vacated: false }
    }

    pub fn place(&self) -> Place<'_> {
        self.directory.at(&self.name)
    }

    pub fn create_file(&self, mode: u32) -> io::Result<File> {
        self.place().create(mode).inspect(mark_in_use)
    }
}

impl Drop for TempName {
    fn drop(&mut self) {
        if !self.is_vacated
            && let Err(error) = erase(self.place())
        {
            tracing::warn!(name = self.name, %error, "cannot remove a temporary file");
        }
    }
}

/// Keeps another process that serves the same folder from sweeping `file` while it is open.
pub(crate) fn mark_in_use(file: &File) {
    let _ = file.try_lock();
}

/// Whether a running process has called [`mark_in_use`] on the file.
pub(crate) fn is_in_use(file: &File) -> bool {
    let locked = match file.try_lock() {
        // NFS grants an exclusive lock only on a file that is open for writing.
        Err(TryLockError::Error(_)) => file.try_lock_shared(),
        locked => locked,
    };
    matches!(locked, Err(TryLockError::WouldBlock))
}

/// Whether the temporary name at `place` was left by a process that has ended.
pub(crate) fn is_abandoned(place: Place) -> bool {
    let can_be_marked = |kind| matches!(kind, Kind::File | Kind::Directory);
    !place.name.starts_with(&*OWN_PREFIX)
        && place.status().ok().flatten().is_some_and(|status| {
            !can_be_marked(status.kind())
                || !place.open(OFlags::RDONLY).is_ok_and(|f| is_in_use(&f))
        })
}
