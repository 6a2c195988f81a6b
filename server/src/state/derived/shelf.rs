//! The facts of one kind, within a bound. All of it blocks.
//!
//! They lie in two databases. New facts, and old ones that are used, go into the newer. When that has
//! half of the room, the older is deleted and the newer takes its place. So what was used least
//! recently goes, a read seldom writes, and the space really comes back.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bytes::Bytes;
use redb::backends::InMemoryBackend;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};

/// Each value begins with a seal, since redb checks its pages only after a crash. The name holds the
/// version: a table of another layout is not read, and goes with its file.
const FACTS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("facts-1");
const SEAL_BYTES: usize = 8;
const PAGE_CACHE_BYTES: usize = 4 << 20;
const LARGEST_FACT: usize = 8 << 20;
/// With less than this free, the disk is left to users' files.
const LEAST_FREE_BYTES: u64 = 256 << 20;

fn seal(key: &[u8], value: &[u8]) -> [u8; SEAL_BYTES] {
    let hash = blake3::Hasher::new().update(key).update(value).finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// One of a shelf's two databases.
struct Generation {
    database: Database,
    /// None in memory.
    file: Option<File>,
    /// About what has been added takes, given that redb rounds up to a power of two.
    added_bytes: u64,
    is_flushed: bool,
}

impl Generation {
    fn open(path: Option<&Path>) -> Result<Self> {
        let mut builder = Database::builder();
        builder.set_cache_size(PAGE_CACHE_BYTES);
        let database = match path {
            Some(path) => builder.create(path)?,
            None => builder.create_with_backend(InMemoryBackend::new())?,
        };
        let file = path.map(File::open).transpose()?;
        Ok(Self { database, file, added_bytes: 0, is_flushed: true })
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let table = match self.database.begin_read()?.open_table(FACTS) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
            table => table?,
        };
        let Some(stored) = ReadableTable::get(&table, key)? else { return Ok(None) };
        let parts = stored.value().split_first_chunk::<SEAL_BYTES>();
        let whole = parts.filter(|(sealed, value)| **sealed == seal(key, value));
        Ok(whole.map(|(_, value)| Bytes::copy_from_slice(value)))
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let sealed = [&seal(key, value)[..], value].concat();
        let mut transaction = self.database.begin_write()?;
        transaction.set_durability(Durability::None)?;
        transaction.open_table(FACTS)?.insert(key, &*sealed)?;
        transaction.commit()?;
        self.added_bytes += (sealed.len() + 64).next_power_of_two() as u64;
        self.is_flushed = false;
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_flushed, true) {
            self.database.begin_write()?.commit()?;
        }
        Ok(())
    }

    fn bytes(&self) -> io::Result<u64> {
        let on_disk = self.file.as_ref().map(File::metadata).transpose()?;
        Ok(on_disk.map_or(0, |file| file.blocks() * 512).max(self.added_bytes))
    }

    fn is_disk_full(&self) -> io::Result<bool> {
        let disk = self.file.as_ref().map(rustix::fs::fstatvfs).transpose()?;
        Ok(disk.is_some_and(|it| it.f_bavail.saturating_mul(it.f_frsize) < LEAST_FREE_BYTES))
    }
}

/// The facts of one kind. Its databases are opened when they are first needed.
pub(super) struct Shelf {
    /// The files' path without their endings; none in memory.
    stem: Option<PathBuf>,
    most_bytes: u64,
    /// The newer and the older.
    open: Option<(Generation, Option<Generation>)>,
}

impl Shelf {
    pub fn new(stem: Option<PathBuf>, most_bytes: u64) -> Self {
        Self { stem, most_bytes, open: None }
    }

    /// The newer and the older file.
    fn paths(&self) -> [Option<PathBuf>; 2] {
        ["redb", "old.redb"].map(|ending| Some(self.stem.as_ref()?.with_extension(ending)))
    }

    fn generations(&mut self) -> Result<&mut (Generation, Option<Generation>)> {
        let open = match self.open.take() {
            Some(open) => open,
            None => {
                let [newer, older] = self.paths();
                let older = older.filter(|path| path.exists());
                let older = older.map(|path| Generation::open(Some(&path))).transpose()?;
                (Generation::open(newer.as_deref())?, older)
            }
        };
        Ok(self.open.insert(open))
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let (newer, older) = self.generations()?;
        if let Some(value) = newer.get(key)? {
            return Ok(Some(value));
        }
        let found = older.as_ref().map_or(Ok(None), |older| older.get(key))?;
        found.iter().try_for_each(|value| self.put(key, value))?;
        Ok(found)
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        // A sixteenth is left for the last fact, and for pages that are not written yet.
        let (most, paths) = (self.most_bytes / 2 - self.most_bytes / 32, self.paths());
        let (newer, older) = self.generations()?;
        if value.len() > LARGEST_FACT || newer.is_disk_full()? {
            return Ok(());
        }
        if newer.bytes()? >= most {
            newer.flush()?;
            *older = None;
            if let [Some(from), Some(to)] = &paths {
                fs::rename(from, to)?;
            }
            *older = Some(std::mem::replace(newer, Generation::open(paths[0].as_deref())?));
        }
        newer.put(key, value)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.open.as_mut().map_or(Ok(()), |(newer, _)| newer.flush())
    }

    pub fn close(&mut self) {
        drop(self.open.take());
    }
}

#[cfg(test)]
mod tests {
    use vfs_core::conformance::noise;

    use super::*;

    #[test]
    fn it_stays_within_its_room_and_keeps_what_is_used() {
        let (folder, room) = (tempfile::tempdir().unwrap(), 16 << 20);
        for stem in [None, Some(folder.path().join("facts"))] {
            let mut shelf = Shelf::new(stem, room);
            for number in 0..400u64 {
                shelf.put(&number.to_le_bytes(), &noise(number, 100_000)).unwrap();
                assert_eq!(shelf.get(&[0; 8]).unwrap().unwrap(), noise(0, 100_000));
                let files = folder.path().read_dir().unwrap();
                let blocks: u64 = files.map(|it| it.unwrap().metadata().unwrap().blocks()).sum();
                assert!(blocks * 512 <= room, "{blocks} blocks after {number} facts");
            }
            assert_eq!(shelf.get(&1u64.to_le_bytes()).unwrap(), None);
            assert_eq!(shelf.get(&399u64.to_le_bytes()).unwrap().unwrap(), noise(399, 100_000));
        }
    }

    #[test]
    fn a_damaged_fact_is_not_given_out() {
        let folder = tempfile::tempdir().unwrap();
        let mut shelf = Shelf::new(Some(folder.path().join("facts")), 16 << 20);
        shelf.put(b"key", b"the right value").unwrap();
        shelf.close();
        assert_eq!(shelf.get(b"key").unwrap().unwrap(), &b"the right value"[..]);
        shelf.close();
        let file = folder.path().join("facts.redb");
        let mut bytes = fs::read(&file).unwrap();
        let at = bytes.windows(5).position(|part| part == b"right").unwrap();
        bytes[at..at + 5].copy_from_slice(b"wrong");
        fs::write(&file, bytes).unwrap();
        assert!(!matches!(shelf.get(b"key"), Ok(Some(_))));
    }
}
