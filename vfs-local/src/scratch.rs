//! Temporary names. They are never listed, and what a crash leaves under them is swept away.

use std::fs::{File, TryLockError};
use std::io;
use std::sync::{Arc, LazyLock, Weak};

use rustix::fs::OFlags;
use vfs_core::{Kind, RESERVED_NAME, VfsPath};

use crate::directory::{Directory, Place};
use crate::removal::{MAX_NESTING, erase};
use crate::root::Root;
use crate::stages::Spool;

/// Begins every temporary name of this process.
static OWN_PREFIX: LazyLock<String> =
    LazyLock::new(|| format!(".ourdav-{:016x}", fastrand::u64(..)));

pub(crate) fn is_scratch(name: &str) -> bool {
    let digits = name.strip_prefix(".ourdav-").and_then(|rest| rest.strip_suffix(".tmp"));
    digits.is_some_and(|digits| digits.len() == 32 && digits.bytes().all(|d| d.is_ascii_hexdigit()))
}

/// A temporary name. Whatever is under it when this is dropped is erased.
pub(crate) struct Scratch {
    directory: Directory,
    name: String,
    /// Spares looking for what is known to have been renamed.
    pub is_vacated: bool,
}

impl Scratch {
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

impl Drop for Scratch {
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

pub(crate) fn is_in_use(file: &File) -> bool {
    let locked = match file.try_lock() {
        // NFS grants an exclusive lock only on a file that is open for writing.
        Err(TryLockError::Error(_)) => file.try_lock_shared(),
        locked => locked,
    };
    matches!(locked, Err(TryLockError::WouldBlock))
}

/// Erases leftovers everywhere beneath the root, in the background, until the root is closed. On
/// the way it notes where staged uploads may lie, so that they are found when they expire.
pub(crate) fn start_sweep(root: &Arc<Root>) -> io::Result<()> {
    let (top, alive) = (root.directory.clone(), Arc::downgrade(root));
    let thread = std::thread::Builder::new().name("sweep".into());
    thread.spawn(move || sweep(&top, Some(&VfsPath::root()), &alive, 0)).map(drop)
}

fn sweep(directory: &Directory, path: Option<&VfsPath>, alive: &Weak<Root>, depth: usize) {
    let members = directory.members().into_iter().flatten().map_while(Result::ok);
    for (name, may_be_directory) in members.take_while(|_| alive.strong_count() > 0) {
        let place = directory.at(&name);
        if name == RESERVED_NAME
            && Spool::of(directory).is_some()
            && let Some(root) = alive.upgrade()
        {
            root.spools.lock().extend(path.cloned());
        }
        if !is_scratch(&name) {
            if may_be_directory
                && depth < MAX_NESTING
                && let Ok(below) = place.enter()
            {
                let path = path.and_then(|path| path.join(&name).ok());
                sweep(&below, path.as_ref(), alive, depth + 1);
            }
        } else if is_abandoned(place)
            && let Err(error) = erase(place)
        {
            tracing::warn!(?name, %error, "cannot remove a leftover temporary file");
        }
    }
}

fn is_abandoned(place: Place) -> bool {
    let can_be_marked = |kind| matches!(kind, Kind::File | Kind::Directory);
    !place.name.starts_with(&*OWN_PREFIX)
        && place.status().ok().flatten().is_some_and(|status| {
            !can_be_marked(status.kind())
                || !place.open(OFlags::RDONLY).is_ok_and(|f| is_in_use(&f))
        })
}
