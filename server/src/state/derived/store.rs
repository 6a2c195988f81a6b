//! Where the derived facts lie, and which purges they have been erased for. All of it blocks.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::FactKind;
use super::shelf::Shelf;

/// The file with the marks of the purges that are done with, eight bytes each.
const PURGES: &str = "purges";
/// Far more than there are disks, each of which shows only its last.
const REMEMBERED_PURGES: usize = 4096;
/// In memory, a kind gets this fraction of its room.
const MEMORY_SHARE: u64 = 16;

impl FactKind {
    /// The stem of its files' names, and the bytes that they may take together.
    fn shelf(self) -> (&'static str, u64) {
        match self {
            Self::Checksums => ("checksums", 512 << 20),
            Self::Thumbnail => ("thumbnails", 1 << 30),
        }
    }
}

/// The shelves of all kinds.
pub(super) struct Store {
    /// None if the facts stay in memory.
    folder: Option<PathBuf>,
    /// Keeps another node on this machine out of the folder.
    lock: Option<File>,
    /// Whether the folder was there at the start, once that has been looked up.
    has_earlier_facts: Option<bool>,
    purges: Vec<u64>,
    shelves: HashMap<FactKind, Shelf>,
}

/// Removes the facts in a folder. A server that has them open lets go when it learns of the purge.
pub(crate) fn erase_facts_in(folder: &Path) -> io::Result<()> {
    let members = match folder.read_dir() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        members => members?,
    };
    for member in members {
        let path = member?.path();
        if path.extension().is_some_and(|ending| ending == "redb") {
            match fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
    }
    Ok(())
}

fn occupy(folder: &Path) -> io::Result<File> {
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let lock = File::open(folder)?;
    lock.try_lock()?;
    Ok(lock)
}

impl Store {
    pub fn new(folder: Option<PathBuf>) -> Self {
        let (lock, has_earlier_facts, purges, shelves) = Default::default();
        Self { folder, lock, has_earlier_facts, purges, shelves }
    }

    pub fn may_hold_facts(&mut self) -> bool {
        let exists = || self.folder.as_ref().is_some_and(|folder| folder.exists());
        *self.has_earlier_facts.get_or_insert_with(exists) || !self.shelves.is_empty()
    }

    /// The folder, which is made and occupied at the first call.
    fn open(&mut self) -> Option<PathBuf> {
        let folder = self.folder.clone()?;
        if self.lock.is_none() {
            match occupy(&folder) {
                Ok(lock) => self.lock = Some(lock),
                Err(error) => {
                    tracing::warn!(?folder, %error, "checksums and thumbnails are cached in memory instead");
                    self.folder = None;
                    return None;
                }
            }
            let stored = fs::read(folder.join(PURGES)).unwrap_or_default();
            self.purges = stored.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        }
        Some(folder)
    }

    pub fn shelf(&mut self, kind: FactKind) -> &mut Shelf {
        let (folder, (stem, bytes)) = (self.open(), kind.shelf());
        self.shelves.entry(kind).or_insert_with(|| match folder {
            Some(folder) => Shelf::new(Some(folder.join(stem)), bytes),
            None => Shelf::new(None, bytes / MEMORY_SHARE),
        })
    }

    pub fn is_purged(&mut self, marks: &[u64]) -> bool {
        self.open();
        marks.iter().any(|mark| !self.purges.contains(mark))
    }

    pub fn note_purges(&mut self, marks: &[u64]) -> io::Result<()> {
        self.purges.retain(|mark| !marks.contains(mark));
        self.purges.splice(..0, marks.iter().copied());
        self.purges.truncate(REMEMBERED_PURGES);
        let bytes: Vec<u8> = self.purges.iter().flat_map(|mark| mark.to_le_bytes()).collect();
        self.open().map_or(Ok(()), |folder| fs::write(folder.join(PURGES), bytes))
    }

    pub fn erase(&mut self) -> io::Result<()> {
        // The files go first, since closing a damaged one may panic.
        let erased = self.open().map_or(Ok(()), |folder| erase_facts_in(&folder));
        self.shelves.values_mut().for_each(Shelf::close);
        // The purge is noted next, which must not outlast a power cut if the removal does not.
        erased.and(self.lock.as_ref().map_or(Ok(()), File::sync_all))
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        self.shelves.values_mut().try_for_each(Shelf::flush)
    }
}
