//! The archives in one served folder: which one keeps a path's history, and under which rules.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::io::ErrorKind::{AlreadyExists, NotADirectory, NotFound};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, ReentrantMutex, RwLock};
use rustix::fs::Access;
use rustix::io::Errno;
use vfs_core::backend::{Located, locate};
use vfs_core::history::Retention;
use vfs_core::{Links, RESERVED_NAME, VfsPath};

use crate::archive::folder::{Archive, directory_at};
use crate::archive::limits::Usage;
use crate::archive::settings::Rules;
use crate::meta::access;
use crate::root::private_folder::{self, HISTORY};
use crate::root::{Node, Root};
use crate::sys::{Directory, TempName, fstat, refusal};

/// What this process remembers of an archive between operations.
#[derive(Clone)]
struct Known {
    usage: Arc<Usage>,
    /// The rules that it had stored when it was first opened.
    rules: Option<Rules>,
    /// Its owner, once that has been found to be this account under another number.
    owner: Option<u32>,
}

/// What this process has been told about history.
#[derive(Clone, Default)]
struct Given {
    /// When it was told to keep history. Until then it makes no archive.
    began: Option<SystemTime>,
    retention: Option<Retention>,
    homes: Option<Option<VfsPath>>,
}

/// All archives in a served folder.
pub(crate) struct Archives {
    pub root: Arc<Root>,
    /// By the folder whose history each keeps.
    known: RwLock<BTreeMap<VfsPath, Known>>,
    given: RwLock<Given>,
    /// The entries that are being moved to another mount, with the paths that they get there.
    pub(super) departures: Mutex<HashMap<VfsPath, VfsPath>>,
    has_warned: AtomicBool,
    /// Held while an archive is noticed, and by `begin`. Otherwise another server's archive could become
    /// known just after `begin` has forgotten those, and be given this server's rules.
    noticing: ReentrantMutex<()>,
    /// Whether the walk after the start has ended, so that every archive is known.
    pub is_swept: AtomicBool,
}

/// Which archive in a folder counts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    /// One that has a journal.
    Existing,
    /// One that has a journal, and was last used for this served folder.
    Own,
    /// Also one that has just been made.
    New,
}

/// Whether a failure says that something cannot be kept here, rather than that this attempt failed.
pub(super) fn is_lasting(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    // As on NFS without a lock service.
    let is_without_locks = Errno::from_io_error(error) == Some(Errno::NOLCK);
    matches!(
        error.kind(),
        PermissionDenied | ReadOnlyFilesystem | NotADirectory | InvalidFilename | Unsupported
    ) || matches!(
        error.kind(),
        StorageFull | QuotaExceeded | CrossesDevices | TooManyLinks | ResourceBusy
    ) || is_without_locks
}

impl Archives {
    /// Finds the archives that are listed, and settles what a crash has left in them.
    pub fn open(root: Arc<Root>) -> Self {
        let (known, given, departures, has_warned, noticing, is_swept) = Default::default();
        let archives = Self { root, known, given, departures, has_warned, noticing, is_swept };
        let top = archives.notice(&VfsPath::root());
        for path in top.and_then(|top| top.settings().ok()).unwrap_or_default().inner {
            archives.notice(&path);
        }
        archives
    }

    /// Opens the archive that keeps the history of what is in the folder `path`, if there is one.
    pub fn notice(&self, path: &VfsPath) -> Option<Archive> {
        let at = locate(&*self.root, path, Links::Keep).ok()?;
        let _alone = self.noticing.lock();
        let was_known = self.known.read().contains_key(path);
        let archive = self.along(&at, true, false).ok()??;
        if let Err(error) = archive.journal() {
            tracing::warn!(folder = ?archive.path, %error, "cannot read history");
        }
        if !was_known && archive.path == *path {
            self.store_rules();
        }
        Some(archive)
    }

    pub fn rules(&self) -> Rules {
        let stored = self.known.read().values().find_map(|known| known.rules.clone());
        let Given { retention, homes, .. } = self.given.read().clone();
        let retention = retention.or(stored.as_ref().map(Rules::retention));
        Rules::new(retention.unwrap_or_default(), homes.unwrap_or(stored.and_then(|it| it.homes)))
    }

    /// The rules by which to erase from an archive. A command can meet those of several servers.
    pub fn rules_of(&self, archive: &Archive) -> Rules {
        let stored = self.known.read().get(&archive.path).and_then(|known| known.rules.clone());
        stored.filter(|_| self.began().is_none()).unwrap_or_else(|| self.rules())
    }

    /// When this process was told to keep history.
    pub fn began(&self) -> Option<SystemTime> {
        self.given.read().began
    }

    /// Whether changes are recorded, and the views exist.
    pub fn is_active(&self) -> bool {
        let Given { began, retention, .. } = *self.given.read();
        retention.is_none_or(|retention| retention.keeps_history())
            && (began.is_some() || !self.known.read().is_empty())
    }

    /// Keeps history from now on. Without `retention`, the rules stay as they are.
    pub fn begin(&self, retention: Option<Retention>) {
        let _alone = self.noticing.lock();
        let was_off = !self.is_active();
        let mut given = self.given.write();
        given.began = given.began.filter(|_| !was_off).or(Some(SystemTime::now()));
        given.retention = retention.or(given.retention.filter(Retention::keeps_history));
        drop(given);
        // The archive of a folder within may be another server's, under other rules.
        for path in self.folders() {
            if self.notice(&path).is_none_or(|archive| archive.path != path) {
                self.forget(&path);
            }
        }
        self.store_rules();
    }

    pub fn set_homes(&self, homes: Option<VfsPath>) {
        self.given.write().homes = Some(homes);
        self.store_rules();
    }

    /// A failure only leaves commands with the earlier rules.
    fn store_rules(&self) {
        if self.began().is_none() || !self.is_active() {
            return;
        }
        let (rules, inner) = (self.rules(), self.folders());
        for archive in self.all() {
            let stored = archive.change_settings(|settings| {
                (settings.rules, settings.depth) =
                    (Some(rules.clone()), Some(archive.path.depth()));
                settings.clock.get_or_insert(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
                if archive.path.is_root() {
                    settings.inner = inner.iter().filter(|it| !it.is_root()).cloned().collect();
                }
            });
            if let Err(error) = stored {
                tracing::warn!(folder = ?archive.path, %error, "cannot store the rules of history");
            }
            archive.usage.doubt();
        }
    }

    /// The folders that have an archive, each before those beneath it.
    pub fn folders(&self) -> Vec<VfsPath> {
        self.known.read().keys().cloned().collect()
    }

    pub fn forget(&self, folder: &VfsPath) {
        self.known.write().remove(folder);
    }

    /// The archives that can be opened now.
    pub fn all(&self) -> impl Iterator<Item = Archive> {
        self.folders().into_iter().filter_map(|path| self.reopen(&path).ok()?)
    }

    /// The counts of the archive that is likely to keep the history of a resolved path.
    pub(super) fn usage_at(&self, path: &VfsPath) -> Option<Arc<Usage>> {
        let known = self.known.read();
        let mut above = known.iter().filter(|(folder, _)| path.starts_with(folder));
        above.next_back().map(|(_, known)| known.usage.clone())
    }

    /// The counts of each archive, without a look at its disk.
    pub fn usages(&self) -> Vec<(VfsPath, Arc<Usage>)> {
        self.known.read().iter().map(|(path, known)| (path.clone(), known.usage.clone())).collect()
    }

    /// The archive that keeps the history of a resolved path, which need not exist.
    pub fn holding(&self, path: &VfsPath) -> io::Result<Option<Archive>> {
        let above = self.folders().into_iter().rev().filter(|folder| path.starts_with(folder));
        above.filter_map(|folder| self.reopen(&folder).transpose()).next().transpose()
    }

    /// The archive that holds a resolved path, and then those beneath that path.
    pub fn covering(&self, path: &VfsPath) -> io::Result<Vec<Archive>> {
        let mut archives = Vec::from_iter(self.holding(path)?);
        for folder in self.folders().iter().filter(|it| *it != path && it.starts_with(path)) {
            archives.extend(self.reopen(folder)?);
        }
        Ok(archives)
    }

    /// None if it is gone, as when its disk is not mounted.
    pub fn reopen(&self, path: &VfsPath) -> io::Result<Option<Archive>> {
        match directory_at(&self.root, path) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
            folder => self.open_in(&folder?, path, Wanted::Existing),
        }
    }

    /// Follows the rename of a folder, beneath which a disk may be mounted.
    pub fn follow_move(&self, from: &VfsPath, to: &VfsPath) {
        let mut known = self.known.write();
        let moved: Vec<_> = known.extract_if(.., |path, _| path.starts_with(from)).collect();
        if !moved.is_empty() {
            let renamed = |path: VfsPath| to.concat(&path.skip(from.depth())).ok();
            known.extend(moved.into_iter().filter_map(|(path, it)| Some((renamed(path)?, it))));
            drop(known);
            self.store_rules();
        }
    }

    /// Whether a change to the entry `at` would be recorded, and if so in an archive that exists.
    pub fn foresee(&self, at: &Located<Node>) -> Option<Option<Archive>> {
        let found = self.is_active().then(|| self.along(at, false, false).ok())??;
        (found.is_some() || self.began().is_some()).then_some(found)
    }

    /// Fails with the reason if the served folder's own archive can be neither used nor made.
    pub fn check_top(&self) -> io::Result<()> {
        let top = &self.root.directory;
        if let Some(archive) = self.open_in(top, &VfsPath::root(), Wanted::Existing)? {
            return if archive.is_read_only()? { Err(Errno::ROFS.into()) } else { Ok(()) };
        }
        if top.at(".").check_access(Access::WRITE_OK).is_err() {
            let cause = "the server may not write to the folder, so only the folders in it that it \
                         may write to get history";
            return Err(refusal(cause));
        }
        let private = top.at(RESERVED_NAME).enter();
        match private.and_then(|private| private.at(".").check_access(Access::WRITE_OK)) {
            Err(error) if error.kind() == NotFound => Ok(()),
            usable => usable,
        }
    }

    /// The archive for a change to the entry `at`, or with `is_within` to the folder itself. It is made
    /// if need be.
    pub(super) fn for_change(
        &self,
        at: &Located<Node>,
        is_within: bool,
    ) -> io::Result<Option<Archive>> {
        match self.is_active().then(|| self.along(at, is_within, true)) {
            Some(Err(error)) if is_lasting(&error) => {
                if !self.has_warned.swap(true, Relaxed) {
                    tracing::warn!(path = ?at.path, %error, "no history can be kept here");
                }
                Ok(None)
            }
            found => found.unwrap_or(Ok(None)),
        }
    }

    /// Finds an archive in the highest folder above `at` that is on the same mount and that the server
    /// may write to. Anything beneath can be renamed into it, and no client can remove that folder.
    ///
    /// An archive that was made while the folders above it could not be written to stays in use.
    fn along(
        &self,
        at: &Located<Node>,
        is_within: bool,
        may_create: bool,
    ) -> io::Result<Option<Archive>> {
        let chain: Vec<_> = at.ancestors().chain(at.node().filter(|_| is_within)).collect();
        let is_mounted = |&depth: &usize| {
            let (status, parent) = (&chain[depth].status, &chain[depth - 1].status);
            status.device != parent.device || status.is_mount_root == Some(true)
        };
        let is_keeping = self.began().is_some();
        let top = (1..chain.len()).rfind(is_mounted).unwrap_or(0);
        let is_swept = self.is_swept.load(Relaxed);
        if !is_swept || self.known.read().keys().any(|folder| folder.depth() > top) {
            for (depth, node) in chain.iter().enumerate().skip(top + 1).rev() {
                let path = at.path.take(depth);
                if (!is_swept || self.known.read().contains_key(&path))
                    && let Ok(folder) = node.handle()
                    && let Ok(Some(archive)) = self.open_in(folder, &path, Wanted::Own)
                {
                    return Ok(Some(archive));
                }
            }
        }
        for (depth, node) in chain.iter().enumerate().skip(top) {
            let (Ok(folder), path) = (node.handle(), at.path.take(depth)) else { break };
            if let Some(archive) = self.open_in(folder, &path, Wanted::Existing)? {
                return Ok(Some(archive));
            }
            if is_keeping && folder.at(".").check_access(Access::WRITE_OK).is_ok() {
                return if may_create { self.create_in(folder, &path) } else { Ok(None) };
            }
        }
        Ok(None)
    }

    fn create_in(&self, folder: &Directory, path: &VfsPath) -> io::Result<Option<Archive>> {
        let private = private_folder::ensure(&self.root, folder)?;
        match private.at(HISTORY).create_directory(0o700) {
            Err(error) if error.kind() == AlreadyExists => {}
            made => made.and_then(|()| self.root.sync_directory(&private))?,
        }
        let archive = self.open_in(folder, path, Wanted::New)?;
        // The top's archive lists the others, so that a start finds them at once.
        let top = &self.root.directory;
        if !path.is_root() && top.at(".").check_access(Access::WRITE_OK).is_ok() {
            let _ = self.create_in(top, &VfsPath::root());
        }
        self.store_rules();
        Ok(archive)
    }

    /// Opens the archive in `folder`, if it is the `wanted` one.
    fn open_in(
        &self,
        folder: &Directory,
        path: &VfsPath,
        wanted: Wanted,
    ) -> io::Result<Option<Archive>> {
        let is_new = wanted == Wanted::New;
        let private = folder.at(RESERVED_NAME).enter();
        let directory = match private.and_then(|private| private.at(HISTORY).enter()) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) && !is_new => {
                return Ok(None);
            }
            directory => directory?,
        };
        let known = self.known.read().get(path).cloned();
        let usage = known.as_ref().map(|known| known.usage.clone()).unwrap_or_default();
        let (root, status) = (self.root.clone(), fstat(&directory)?);
        let mut archive = Archive { root, path: path.clone(), directory, status, usage };
        let owner = self.check_owner(&archive, folder, known.as_ref().and_then(|it| it.owner))?;
        if is_new {
            // What lies on an inner disk has not changed since the served folder's history began.
            archive.initialize(self.began().filter(|_| path.is_root()).unwrap_or(UNIX_EPOCH))?;
        } else if !archive.has_journal()
            || (wanted == Wanted::Own && archive.settings()?.depth != Some(path.depth()))
        {
            return Ok(None);
        }
        if known.is_none_or(|known| known.owner != owner) {
            if status.mode & 0o077 != 0 {
                let _ = archive.directory.open().and_then(|open| access::set_mode(&open, 0o700));
            }
            let rules = match archive.settings() {
                Ok(settings) => settings.rules,
                // The usual thirty days could erase what other rules have promised to keep.
                Err(error) if error.kind() != io::ErrorKind::PermissionDenied => {
                    tracing::warn!(%error, "history stays until it is given rules again");
                    Some(Rules::new(Retention::FOREVER, None))
                }
                Err(error) => return Err(error),
            };
            let (mut all, usage) = (self.known.write(), archive.usage.clone());
            let known = all.entry(path.clone()).or_insert(Known { usage, rules, owner });
            (known.owner, archive.usage) = (owner, known.usage.clone());
        }
        Ok(Some(archive))
    }

    /// Refuses an archive that another account has made, which could read all that is put in it, and have
    /// files moved by forged events. Gives the owner if that is this account under another number, as on
    /// FAT or with NFS's root squashing.
    fn check_owner(
        &self,
        archive: &Archive,
        folder: &Directory,
        trusted: Option<u32>,
    ) -> io::Result<Option<u32>> {
        let (owner, user) = (archive.status.owner, rustix::process::geteuid());
        if owner == user.as_raw() || Some(owner) == trusted {
            return Ok(trusted);
        }
        // The folder's owner has power over all in it anyway.
        if user.is_root() && owner == fstat(folder)?.owner {
            return Ok(trusted);
        }
        let probe = TempName::new(&archive.directory);
        match probe.create_file(0o600).and_then(fstat) {
            Ok(made) if made.owner == owner => Ok(Some(owner)),
            Err(error) if error.kind() != io::ErrorKind::PermissionDenied => Err(error),
            _ => Err(refusal("its '.ourdav/history' belongs to another account")),
        }
    }
}
