//! The deep change markers that are known, and what ends them.
//!
//! The index stays empty, without a watch or a thread, until a marker is asked for. It holds nothing
//! about files. A marker ends when this process changes something beneath it, when the kernel tells
//! of another's change, or when it falls due.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use vfs_core::{Subtree, VfsPath};

use crate::sys::os::{self, Notice, Watcher};
use crate::sys::{Directory, Status, fstat, names};

/// The life of a marker that a watch guards. The kernel does not tell of a write by another hard link.
const WATCHED_LIFE: Duration = Duration::from_secs(24 * 3600);
/// A tree that is slow to read is trusted this many times as long as that took. It could otherwise fall
/// due before it has been read, and no client would ever get an answer.
const REST_PER_SCAN: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(3600);
/// How often the kernel's queue is emptied between two questions, so that it seldom overflows.
const DRAIN_INTERVAL: Duration = Duration::from_secs(1);
/// What a directory takes in the index, besides its path.
const ENTRY_BYTES: usize = 256;

/// The bounds of a folder's index of deep change markers.
#[derive(Clone, Copy)]
pub struct IndexLimits {
    /// The memory that it may take. Directories beyond that are read whenever their parent is.
    pub bytes: usize,
    /// The most directories that it watches, if the system allows as many.
    pub watches: usize,
    /// The life of a marker that no watch guards.
    pub interval: Duration,
}

impl Default for IndexLimits {
    fn default() -> Self {
        Self { bytes: 64 << 20, watches: usize::MAX, interval: Duration::from_secs(300) }
    }
}

/// A directory's marker and size, and the time until which they may be trusted.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub subtree: Subtree,
    /// None if a part could not be read.
    pub due: Option<Instant>,
}

impl Summary {
    /// Stands in for what cannot be read now. It is never trusted, and neither is anything above it.
    pub fn unknown() -> Self {
        Self { subtree: Subtree::unknown(), due: None }
    }

    pub fn include(&mut self, name: &str, member: Self) {
        self.subtree.include(name, member.subtree);
        self.due = self.due.min(member.due);
    }
}

/// A reading of one directory that has begun.
pub(crate) struct Scan {
    /// That of its entry; none if the index had no room for one.
    version: Option<u64>,
    pub due: Instant,
}

/// What the index knows of one directory.
struct Entry {
    /// The device and inode number.
    inode: (u64, u64),
    watch: Option<i32>,
    /// Changes with every change beneath, so that a scan which one has overtaken is not kept.
    version: u64,
    summary: Option<Summary>,
}

impl Entry {
    fn trusted(&self, grace: Duration) -> Option<Summary> {
        self.summary.filter(|summary| summary.due.is_some_and(|due| Instant::now() < due + grace))
    }
}

/// The index of one served folder. Its lock is never held while a disk is read.
#[derive(Default)]
pub(crate) struct SubtreeIndex(Arc<Mutex<Index>>);

/// What the lock of a [`SubtreeIndex`] guards.
#[derive(Default)]
struct Index {
    limits: IndexLimits,
    /// By folded path.
    entries: BTreeMap<String, Entry>,
    bytes: usize,
    last_version: u64,
    has_started: bool,
    watcher: Option<Arc<Watcher>>,
    /// Each watch with its paths. It has several if a directory is mounted twice, or has just moved.
    watches: BTreeSet<(i32, String)>,
    removed_watches: u64,
    has_warned: bool,
    /// For how long past its due time a marker is trusted.
    grace: Duration,
    next_eviction: Option<Instant>,
    /// The mounts within the folder, of which no watch tells.
    mounts: Vec<u8>,
}

fn cost(key: &str) -> usize {
    ENTRY_BYTES + 2 * key.len()
}

impl SubtreeIndex {
    pub fn set_limits(&self, limits: IndexLimits) {
        self.0.lock().limits = limits;
    }

    /// Takes in all that the kernel has told so far of the folder at `location`.
    pub fn catch_up(&self, location: &Path) {
        let mounts = os::mounts_within(&names::path_to_disk(&location.to_string_lossy()));
        let mut index = self.0.lock();
        if !std::mem::replace(&mut index.has_started, true) {
            match start(Arc::downgrade(&self.0)) {
                Ok(watcher) => index.watcher = Some(watcher.into()),
                Err(error) => index.warn_of_unwatched(&error),
            }
        }
        if index.mounts != mounts {
            index.mounts = mounts;
            index.end_all();
        }
        index.drain();
    }

    /// The summary of the directory that has this `status`, if it still holds.
    pub fn known(&self, key: &VfsPath, status: &Status) -> Option<Summary> {
        let index = self.0.lock();
        let entry = index.entries.get(key.as_str()).filter(|it| it.inode == status.identity())?;
        entry.trusted(index.grace)
    }

    /// Notes how long a whole tree has taken to read.
    pub fn note_duration(&self, duration: Duration) {
        let (mut index, rest) = (self.0.lock(), (duration * REST_PER_SCAN).min(LONGEST_REST));
        index.grace = index.grace.max(rest.saturating_sub(index.limits.interval));
    }

    /// Watches a directory that is about to be read.
    pub fn begin(&self, key: &VfsPath, directory: &Directory) -> io::Result<Scan> {
        let (key, inode) = (key.as_str(), fstat(directory)?.identity());
        let is_local = os::tells_of_all_changes(directory.as_fd());
        let mut index = self.0.lock();
        let mut scan = Scan { version: None, due: Instant::now() + index.limits.interval };
        let Some(entry) = index.enter(key, inode) else { return Ok(scan) };
        scan.version = Some(entry.version);
        let was_watched = entry.watch.is_some();
        let is_watched = was_watched || {
            let (watcher, removed) = (index.watcher.clone(), index.removed_watches);
            let (taken, most) = (index.watches.len(), index.limits.watches);
            drop(index);
            let added = watcher.map(|watcher| match taken < most.min(watcher.share()) {
                true => watcher.add(directory.as_fd()),
                false => {
                    Err(io::Error::other("its share of fs.inotify.max_user_watches is used up"))
                }
            });
            added.is_some_and(|added| self.0.lock().note_watch(key, inode, added, removed))
        };
        if is_watched && is_local {
            scan.due = Instant::now() + WATCHED_LIFE;
        }
        Ok(scan)
    }

    /// Keeps the result of a scan, unless something has changed beneath since it began.
    pub fn finish(&self, key: &VfsPath, scan: &Scan, summary: Summary) {
        let mut index = self.0.lock();
        let entry = index.entries.get_mut(key.as_str());
        if let Some(entry) = entry.filter(|entry| Some(entry.version) == scan.version) {
            entry.summary = Some(summary);
        }
    }

    /// Ends the markers at, beneath and above these folded paths.
    pub fn forget(&self, keys: &[VfsPath]) {
        let mut index = self.0.lock();
        if !index.entries.is_empty() {
            keys.iter().for_each(|key| index.forget(key.as_str()));
        }
    }
}

/// Makes the watcher, and a thread that empties its queue for as long as the folder is open.
fn start(index: Weak<Mutex<Index>>) -> io::Result<Watcher> {
    let watcher = Watcher::new()?;
    std::thread::Builder::new().name("watch".into()).spawn(move || {
        while index.upgrade().map(|index| index.lock().drain()).is_some() {
            std::thread::sleep(DRAIN_INTERVAL);
        }
    })?;
    Ok(watcher)
}

impl Index {
    /// The entry of a directory, made if there is room.
    fn enter(&mut self, key: &str, inode: (u64, u64)) -> Option<&Entry> {
        if self.entries.get(key).is_some_and(|entry| entry.inode != inode) {
            self.forget(key);
        }
        if !self.entries.contains_key(key) && self.make_room(cost(key)) {
            self.bytes += cost(key);
            self.last_version += 1;
            let entry = Entry { inode, watch: None, version: self.last_version, summary: None };
            self.entries.insert(key.to_owned(), entry);
        }
        self.entries.get(key)
    }

    /// Without a watch, nothing tells that a directory is gone. So those that are due give way.
    fn make_room(&mut self, bytes: usize) -> bool {
        let now = Instant::now();
        if self.bytes + bytes > self.limits.bytes && self.next_eviction.is_none_or(|it| it <= now) {
            self.next_eviction = Some(now + self.limits.interval);
            let grace = self.grace;
            self.entries.retain(|_, entry| entry.watch.is_some() || entry.trusted(grace).is_some());
            self.bytes = self.entries.keys().map(|key| cost(key)).sum();
        }
        self.bytes + bytes <= self.limits.bytes
    }

    /// Enters a watch that was added when so many had been `removed`. False if it cannot be relied on.
    fn note_watch(
        &mut self,
        key: &str,
        inode: (u64, u64),
        added: io::Result<i32>,
        removed: u64,
    ) -> bool {
        let watch = match added {
            Ok(watch) => watch,
            Err(error) => {
                self.warn_of_unwatched(&error);
                return false;
            }
        };
        // The kernel gives an inode one watch, so this may be the one that another path has just given up.
        let is_sure = removed == self.removed_watches;
        match self.entries.get_mut(key).filter(|entry| is_sure && entry.inode == inode) {
            Some(entry) => {
                entry.watch = Some(watch);
                self.watches.insert((watch, key.to_owned()));
                true
            }
            None => {
                self.release(watch);
                self.end(key);
                false
            }
        }
    }

    fn warn_of_unwatched(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.has_warned, true) {
            let seconds = self.limits.interval.as_secs();
            tracing::warn!(%error, "not every folder can be watched, so sync clients may see other programs' changes {seconds} seconds late");
        }
    }

    fn paths_of(&self, watch: i32) -> Vec<String> {
        let own = self.watches.range((watch, String::new())..).take_while(|it| it.0 == watch);
        own.map(|(_, key)| key.clone()).collect()
    }

    /// Removes a watch that no path needs.
    fn release(&mut self, watch: i32) {
        if self.paths_of(watch).is_empty() {
            self.watcher.iter().for_each(|watcher| watcher.remove(watch));
            self.removed_watches += 1;
        }
    }

    fn drain(&mut self) {
        let Some(watcher) = self.watcher.clone() else { return };
        watcher.drain(|notice| match notice {
            Notice::Changed(watch) => self.paths_of(watch).iter().for_each(|key| self.end(key)),
            Notice::Gone(watch) => self.paths_of(watch).iter().for_each(|key| self.forget(key)),
            // A watch may have ended unheard, so none is kept.
            Notice::Overflow => self.forget("/"),
        });
    }

    /// Ends the markers at and above a path.
    fn end(&mut self, key: &str) {
        self.last_version += 1;
        let above = key.match_indices('/').map(|(at, _)| &key[..at.max(1)]);
        for key in above.chain([key]) {
            if let Some(entry) = self.entries.get_mut(key) {
                (entry.version, entry.summary) = (self.last_version, None);
            }
        }
    }

    fn end_all(&mut self) {
        self.last_version += 1;
        for entry in self.entries.values_mut() {
            (entry.version, entry.summary) = (self.last_version, None);
        }
    }

    /// Removes the entries at and beneath a path, and ends the markers above it.
    fn forget(&mut self, key: &str) {
        self.end(key);
        let stem = key.trim_end_matches('/');
        // `0` is the character after the slash.
        let beneath = format!("{stem}/")..format!("{stem}0");
        let mut removed: Vec<_> = self.entries.extract_if(beneath, |_, _| true).collect();
        removed.extend(self.entries.remove_entry(key));
        for (key, entry) in removed {
            self.bytes -= cost(&key);
            if let Some(watch) = entry.watch {
                self.watches.remove(&(watch, key));
                self.release(watch);
            }
        }
    }
}
