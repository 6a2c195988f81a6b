//! What the operations on one served folder share.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::sync::Semaphore;
use vfs_core::io::Pacer;
use vfs_core::{FileId, VfsPath};

use crate::root::folder_syncs::FolderSyncs;
use crate::root::no_record_cache::NoRecordCache;
use crate::root::path_locks::PathLocks;
use crate::root::regular_file_cache::RegularFileCache;
use crate::root::subtree_index::SubtreeIndex;
use crate::sys::{Directory, Place, Status, fstat, names, os};

/// How many small writes may wait for their syncs at once. More threads only get in each other's way.
const SYNCING_WRITES: usize = 32;
/// How many threads may work out deep change markers at once. Clients poll for those, so a dead mount
/// beneath the folder would otherwise take every thread in time.
const SCANS: usize = 32;
/// After this long changes and lookups stop waiting for each other, since either may hang on a dead mount beneath the folder.
const MAX_GAP_WAIT: Duration = Duration::from_secs(1);

/// The served folder, and what its operations share.
pub(crate) struct Root {
    pub directory: Directory,
    /// The folder's absolute path, for telling which absolute links lead inside it.
    pub location: PathBuf,
    /// Whether changes are synced before they are acknowledged.
    pub syncs: bool,
    /// Whether the filesystem can answer from the kernel's caches without blocking.
    pub has_trusted_cache: bool,
    pub without_record: NoRecordCache,
    pub regular_files: RegularFileCache,
    pub index: SubtreeIndex,
    pub scans: Arc<Semaphore>,
    /// The files being appended to in place, each with the status that clients see until the commit.
    pub appending: RwLock<HashMap<(u64, u64), Status>>,
    /// Admits small writes that wait for syncs.
    pub syncing_writes: Semaphore,
    pub pacer: Pacer,
    /// The folders that are known to have a spool of staged uploads. The lock is also held while a
    /// spool is made or removed.
    pub spools: Mutex<HashSet<VfsPath>>,
    /// The identities that a search has not found, each with the time until which that answer stands.
    pub missing: Mutex<HashMap<FileId, Instant>>,
    /// Held while the whole folder is searched for identities.
    pub searching: Mutex<()>,
    /// Written while a name is vacant between two renames, and read by lookups, which must not see that.
    gap: RwLock<()>,
    folder_syncs: FolderSyncs,
    pub(super) path_locks: PathLocks,
}

impl Root {
    pub fn open(path: &Path, syncs: bool) -> io::Result<Self> {
        let location = path.canonicalize()?;
        let directory = Directory::open_root(&location)?;
        Ok(Self {
            has_trusted_cache: os::has_trusted_cache(directory.as_fd()),
            directory,
            location: names::path_to_text(location.as_os_str()).into(),
            syncs,
            without_record: NoRecordCache::new(),
            regular_files: RegularFileCache::new(),
            index: SubtreeIndex::default(),
            scans: Semaphore::new(SCANS).into(),
            appending: RwLock::default(),
            syncing_writes: Semaphore::new(SYNCING_WRITES),
            pacer: Pacer::default(),
            spools: Mutex::default(),
            missing: Mutex::default(),
            searching: Mutex::default(),
            gap: RwLock::default(),
            folder_syncs: FolderSyncs::default(),
            path_locks: PathLocks::default(),
        })
    }

    /// The status of an entry as clients may see it.
    pub fn status(&self, place: Place) -> io::Result<Option<Status>> {
        let appending = self.appending.read();
        Ok(place.status()?.map(|status| *appending.get(&status.identity()).unwrap_or(&status)))
    }

    /// The status of an open file as clients may see it.
    pub fn status_of(&self, file: &File) -> io::Result<Status> {
        let appending = self.appending.read();
        fstat(file).map(|status| *appending.get(&status.identity()).unwrap_or(&status))
    }

    /// Holds lookups back until the result is dropped.
    pub fn open_gap(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        self.gap.try_write_for(MAX_GAP_WAIT)
    }

    /// Keeps any name from being vacant for a moment until the result is dropped. The caller takes no
    /// other lock meanwhile.
    pub fn without_gaps(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.gap.try_read_for(MAX_GAP_WAIT)
    }

    /// Like [`without_gaps`](Self::without_gaps), but gives none rather than wait.
    pub fn if_without_gaps(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.gap.try_read()
    }

    pub fn sync(&self, file: &File) -> io::Result<()> {
        if self.syncs { self.pacer.urgently(|| file.sync_all()) } else { Ok(()) }
    }

    pub fn sync_directory(&self, directory: &Directory) -> io::Result<()> {
        if !self.syncs {
            return Ok(());
        }
        self.folder_syncs.share(fstat(directory)?.identity(), || self.sync(&directory.open()?))
    }
}
