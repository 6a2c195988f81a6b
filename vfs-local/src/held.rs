//! Keeps small files that are asked for again and again open for a moment, because opening one
//! costs more than reading it. Each use still asks the kernel what is at the path.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use parking_lot::RwLock;
use rustix::fs::OFlags;
use rustix::process::{Resource, getrlimit};
use vfs_core::VfsPath;

use crate::directory::{Directory, GUARDED};
use crate::runtime::OffRuntime;
use crate::status::Status;
use crate::sys;

/// A deleted file keeps its space for this long.
const HOLDING_TIME: Duration = Duration::from_secs(2);
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_FILES: u64 = 4096;
/// Of the descriptors that the process may have, one in this many.
const DESCRIPTOR_SHARE: u64 = 8;

/// Over all served folders.
static FILES_HELD: AtomicUsize = AtomicUsize::new(0);

pub(crate) type SharedFile = Arc<OffRuntime<File>>;

#[derive(Default)]
pub(crate) struct HeldFiles(Arc<RwLock<Option<Holding>>>);

struct Held {
    file: SharedFile,
    identity: (u64, u64),
    changed: SystemTime,
}

/// Files that are let go together.
struct Holding {
    /// By [`key`].
    files: HashMap<u128, Held>,
    most_files: usize,
    /// `stat` follows links on the way, and one could take the place of a folder that moves.
    moves: Option<sys::MoveWatch>,
    watched: HashSet<(u64, u64)>,
}

/// Comparing paths would cost a miss in the processor's cache. Should two share a key, the inode tells.
fn key(path: &VfsPath) -> u128 {
    twox_hash::XxHash3_128::oneshot(path.as_str().as_bytes())
}

impl HeldFiles {
    /// Hands over the file at `path` with its present status, if it is held and has not changed.
    pub fn with<T>(
        &self,
        root: &Directory,
        path: &VfsPath,
        take: impl FnOnce(&SharedFile, Status) -> T,
    ) -> Option<T> {
        let holding = self.0.try_read()?;
        let Holding { files, moves, .. } = holding.as_ref()?;
        let Held { file, identity, changed } = files.get(&key(path))?;
        // The open file keeps every name on the way in the kernel's cache, so this does not block.
        let now = sys::status(root.as_fd(), path.as_str()[1..].as_ref()).ok()?;
        let is_same = (now.identity(), now.changed) == (*identity, *changed);
        (is_same && moves.as_ref()?.is_quiet()).then(|| take(file, now))
    }

    /// `status` must be a regular file's, and old enough for any later change to show in the change time.
    pub fn hold(&self, root: &Directory, path: &VfsPath, status: &Status) -> Option<()> {
        let mut holding = (status.size <= MAX_FILE_BYTES).then(|| self.0.try_write())??;
        if holding.is_none() {
            self.let_go_later().ok()?;
        }
        holding.get_or_insert_with(Holding::new).add(root, path, status)
    }

    fn let_go_later(&self) -> std::io::Result<()> {
        let holding = Arc::downgrade(&self.0);
        let let_go = move || {
            std::thread::sleep(HOLDING_TIME);
            drop(holding.upgrade().and_then(|holding| holding.write().take()));
        };
        std::thread::Builder::new().name("let go".into()).spawn(let_go).map(drop)
    }
}

impl Holding {
    fn new() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            files: HashMap::default(),
            most_files: (descriptors / DESCRIPTOR_SHARE).min(MAX_FILES) as usize,
            moves: sys::MoveWatch::new().ok(),
            watched: HashSet::new(),
        }
    }

    fn add(&mut self, root: &Directory, path: &VfsPath, status: &Status) -> Option<()> {
        if FILES_HELD.load(Relaxed) >= self.most_files || self.files.contains_key(&key(path)) {
            return None;
        }
        let moves = self.moves.as_ref().filter(|moves| moves.is_quiet())?;
        let mut parent: Option<OwnedFd> = None;
        let open = |parent: &Option<OwnedFd>, name, flags| {
            let parent = parent.as_ref().map_or(root.as_fd(), AsFd::as_fd);
            let opened = sys::open_cached(parent, name, flags).ok()?;
            Some((Status::of(&opened).ok()?, opened))
        };
        for name in path.segments().take(path.depth() - 1) {
            // A folder counts only if it was watched before it was looked up.
            let (mut found, mut folder) = open(&parent, name, sys::HANDLE_ONLY)?;
            if !self.watched.contains(&found.identity()) {
                if moves.add(folder.as_fd()).is_err() {
                    self.most_files = 0;
                    return None;
                }
                self.watched.insert(found.identity());
                (found, folder) = open(&parent, name, sys::HANDLE_ONLY)?;
            }
            parent = Some(self.watched.contains(&found.identity()).then_some(folder)?);
        }
        let (found, file) = open(&parent, path.name(), OFlags::RDONLY | GUARDED)?;
        (found.etag() == status.etag()).then(|| {
            FILES_HELD.fetch_add(1, Relaxed);
            let file = Arc::new(OffRuntime::new(file.into(), false));
            let held = Held { file, identity: found.identity(), changed: found.changed };
            self.files.insert(key(path), held);
        })
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        FILES_HELD.fetch_sub(self.files.len(), Relaxed);
    }
}
