//! The write-ahead log's file and records. A record makes a commit and its small chunks durable
//! with one write and one sync, where redb would write a page for each row. `docs/storage.md` gives
//! the layout.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use vfs_core::{Error, ErrorKind, Result};

use crate::catalog::CatalogTable;
use crate::catalog::codec::{Field, put_counted, take_counted};
use crate::ourdb::{Disk, DiskFile};

pub(crate) const FILE: &str = "journal";
/// The size of the ring. A record may overwrite those that a checkpoint has covered.
const MOST_BYTES: u64 = 16 << 20;
/// Records share no block, so tearing one cannot harm another.
const BLOCK_BYTES: usize = 4096;
const MAGIC: [u8; 3] = *b"ODJ";
/// The version of new records. Those of versions 1 and 2 have no number, and follow each other from
/// byte 0. Version 1 has no chunks.
const VERSION: u8 = 3;
/// The tag of a chunk in a record, where a row has its table's number.
const CHUNK: u8 = 0xFF;

/// A random tag on every record since the journal last started over. It keeps an older record, or a
/// user's bytes inside one, from passing for a record. The catalog stores the epoch that continues
/// it.
pub(crate) type Epoch = [u8; 8];

/// The position at which a replay begins: the first record that the catalog's file lacks.
#[derive(Clone, Copy)]
pub(crate) struct Start {
    pub epoch: Epoch,
    pub number: u64,
}

/// The body of a journal record: the rows and chunks that one commit writes.
pub(crate) struct Changes {
    /// The encoded rows that it sets and removes. `None` if they do not go to the journal.
    bytes: Option<Vec<u8>>,
    rows: usize,
    /// The chunks that it carries, with their ids in the chunk log.
    pub chunks: Vec<(u64, Bytes)>,
}

impl Changes {
    pub fn new(are_wanted: bool) -> Self {
        Self { bytes: are_wanted.then(Vec::new), rows: 0, chunks: Vec::new() }
    }

    pub fn note(&mut self, table: CatalogTable, key: &[u8], value: Option<&[u8]>) {
        let Some(bytes) = &mut self.bytes else { return };
        self.rows += 1;
        bytes.push(table as u8);
        put_counted(key, bytes);
        value.is_some().put(bytes);
        value.inspect(|value| put_counted(value, bytes));
    }

    pub fn forget_rows(&mut self) {
        self.bytes = None;
    }

    /// An estimate of the disk space that a checkpoint of these changes needs. Each row counts as a
    /// page, and long ones as twice their length.
    pub fn later_bytes(&self) -> u64 {
        let rows = self.bytes.as_ref().map_or(0, |bytes| self.rows * BLOCK_BYTES + 2 * bytes.len());
        (rows + self.chunks.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()) as u64
    }
}

/// One item of a record: a row that is set or removed, or a chunk with its id.
pub(crate) enum Change<'a> {
    Row(CatalogTable, &'a [u8], Option<&'a [u8]>),
    Chunk(u64, &'a [u8]),
}

fn take_change<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let number = *bytes.split_off_first()?;
    if number == CHUNK {
        return Some(Change::Chunk(u64::take(bytes)?, take_counted(bytes)?));
    }
    let ((table, _), key) = (*CatalogTable::ALL.get(usize::from(number))?, take_counted(bytes)?);
    Some(Change::Row(
        table,
        key,
        if bool::take(bytes)? { Some(take_counted(bytes)?) } else { None },
    ))
}

pub(crate) fn each_change(
    mut changes: &[u8],
    mut apply: impl FnMut(Change) -> Result<()>,
) -> Result<()> {
    while !changes.is_empty() {
        apply(take_change(&mut changes).ok_or_else(damage)?)?;
    }
    Ok(())
}

fn checksum(record: &[u8], offset: u64) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(record);
    hasher.update(&(offset as u32).to_le_bytes());
    hasher.finalize().to_le_bytes()
}

/// A record without its checksum, which depends on its offset.
fn encode(Start { epoch, number }: Start, rows: &[u8], chunks: &[(u64, Bytes)]) -> Vec<u8> {
    let head = |(id, bytes): &(u64, Bytes), out: &mut Vec<u8>| {
        out.push(CHUNK);
        id.put(out);
        (bytes.len() as u64).put(out);
    };
    let mut heads = Vec::new();
    chunks.iter().for_each(|chunk| head(chunk, &mut heads));
    let length =
        heads.len() + chunks.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() + rows.len();
    let mut record = Vec::with_capacity(length + 2 * BLOCK_BYTES);
    MAGIC.put(&mut record);
    record.push(VERSION);
    epoch.put(&mut record);
    number.put(&mut record);
    (length as u64).put(&mut record);
    for chunk in chunks {
        head(chunk, &mut record);
        record.extend_from_slice(&chunk.1);
    }
    record.extend_from_slice(rows);
    record
}

/// A record that has passed its checksum.
pub(super) struct Record<'a> {
    pub changes: &'a [u8],
    /// The number of the one that follows it.
    pub next: u64,
}

/// The record at `offset`, and its number. One of an older version has its offset for a number.
fn decode(journal: &[u8], epoch: Epoch, offset: usize) -> Option<(u64, Record<'_>)> {
    let record = journal.get(offset..)?;
    let [version @ 1..=VERSION, rest @ ..] = record.strip_prefix(&MAGIC)? else { return None };
    let mut rest = rest.strip_prefix(&epoch)?;
    let number = if *version >= 3 { Some(u64::take(&mut rest)?) } else { None };
    let changes = take_counted(&mut rest)?;
    let rest = rest.strip_prefix(&checksum(&record[..record.len() - rest.len()], offset as u64))?;
    let (number, next) = match number {
        Some(number) => (number, number.checked_add(1)?),
        None => (offset as u64, (journal.len() - rest.len()).next_multiple_of(BLOCK_BYTES) as u64),
    };
    Some((number, Record { changes, next }))
}

/// The whole records of an epoch, by their numbers.
pub(super) fn records(journal: &[u8], epoch: Epoch) -> BTreeMap<u64, Record<'_>> {
    (0..journal.len()).step_by(BLOCK_BYTES).filter_map(|at| decode(journal, epoch, at)).collect()
}

/// The epoch in the header of the file's first record, whether or not that record is whole.
pub(super) fn first_epoch(journal: &[u8]) -> Option<Epoch> {
    Epoch::take(&mut journal.get(MAGIC.len() + 1..)?)
}

/// The writer of the write-ahead log, which is a ring in one file. Its positions count the bytes
/// since the restart, and so go on rising when the ring wraps around.
pub(crate) struct Journal {
    file: Arc<dyn DiskFile>,
    /// The epoch and number of the next record. `None` until a restart, and after a failed write.
    next: Option<Start>,
    /// The position of the oldest record that a replay may need.
    needed: u64,
    /// The position up to which the latest checkpoint covers the records.
    frozen: u64,
    end: u64,
}

impl Journal {
    /// Empties any that is there. It takes no record until it is restarted.
    pub fn create(disk: &dyn Disk) -> io::Result<Self> {
        let file = disk.create(FILE)?;
        disk.sync().map(|()| Self { file, next: None, needed: 0, frozen: 0, end: 0 })
    }

    /// Starts over with a new epoch. Nothing may be appended until the catalog durably names that.
    pub fn restart(&mut self) -> io::Result<Start> {
        let mut epoch = Epoch::default();
        getrandom::fill(&mut epoch).map_err(|error| io::Error::other(error.to_string()))?;
        (self.needed, self.frozen, self.end) = (0, 0, 0);
        Ok(*self.next.insert(Start { epoch, number: 0 }))
    }

    pub fn is_half_full(&self) -> bool {
        self.end - self.frozen >= MOST_BYTES / 2
    }

    /// Marks all records so far as covered by a new checkpoint, and gives the position after them.
    pub fn begin_checkpoint(&mut self) -> Option<Start> {
        self.release();
        self.next.inspect(|_| self.frozen = self.end)
    }

    /// Lets the records be overwritten that the latest checkpoint covers. That must be durable.
    pub fn release(&mut self) {
        self.needed = self.frozen;
    }

    /// Writes and syncs one record. False if the journal cannot take it.
    pub fn append(&mut self, changes: &Changes) -> io::Result<bool> {
        let (Some(start), Some(rows)) = (self.next, &changes.bytes) else { return Ok(false) };
        let mut record = encode(start, rows, &changes.chunks);
        let length = (record.len() + size_of::<u32>()).next_multiple_of(BLOCK_BYTES) as u64;
        let place = match self.end % MOST_BYTES + length > MOST_BYTES {
            true => self.end.next_multiple_of(MOST_BYTES),
            false => self.end,
        };
        if place + length > self.needed + MOST_BYTES {
            return Ok(false);
        }
        checksum(&record, place % MOST_BYTES).put(&mut record);
        record.resize(length as usize, 0);
        if self.file.write_at(place % MOST_BYTES, &record).is_err() {
            // The record may have reached the disk all the same, so no other may have its number.
            self.next = None;
            return Ok(false);
        }
        (self.next, self.end) = (Some(Start { number: start.number + 1, ..start }), place + length);
        self.file.sync().map(|()| true)
    }
}

pub(crate) fn damage() -> Error {
    Error::from(ErrorKind::Corrupt).because("the catalog's journal is damaged or missing")
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::embedded::wal::replay::replay_whole;
    use crate::ourdb::FolderDisk;

    fn new_journal() -> (tempfile::TempDir, FolderDisk, Journal, Start) {
        let folder = tempfile::tempdir().unwrap();
        let disk = FolderDisk::open(folder.path()).unwrap();
        let mut journal = Journal::create(&disk).unwrap();
        let start = journal.restart().unwrap();
        (folder, disk, journal, start)
    }

    fn append(journal: &mut Journal, id: u64, bytes: usize) -> bool {
        let mut changes = Changes::new(true);
        changes.chunks.push((id, vec![7; bytes].into()));
        journal.append(&changes).unwrap()
    }

    fn replayed(disk: &FolderDisk, start: Start) -> (Vec<u64>, bool) {
        let mut ids = Vec::new();
        let is_whole = replay_whole(disk, start, |change| {
            let Change::Chunk(id, _) = change else { panic!("a row") };
            ids.push(id);
            Ok(())
        });
        (ids, is_whole.unwrap())
    }

    #[test]
    fn the_ring_keeps_all_that_the_catalog_lacks() {
        let (_folder, disk, mut journal, mut start) = new_journal();
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut lacked, mut checkpoint, mut refusals) = (VecDeque::new(), None, 0);
        for id in 0..150 {
            let is_taken = append(&mut journal, id, rng.usize(..3 << 20));
            lacked.extend(is_taken.then_some(id));
            refusals += usize::from(!is_taken);
            assert_eq!(replayed(&disk, start), (Vec::from(lacked.clone()), true));
            match checkpoint {
                None if journal.is_half_full() => {
                    checkpoint = Some((journal.begin_checkpoint().unwrap(), lacked.len()));
                }
                Some((next, count)) if rng.u8(..5) == 0 => {
                    journal.release();
                    lacked.drain(..count);
                    (start, checkpoint) = (next, None);
                }
                _ => {}
            }
        }
        assert!(refusals > 0 && journal.end > 4 * MOST_BYTES, "{refusals}, {}", journal.end);
        assert!(journal.file.size().unwrap() <= MOST_BYTES);
    }

    #[test]
    fn a_flaw_before_the_ring_comes_round_is_no_tear() {
        let (_folder, disk, mut journal, _) = new_journal();
        assert!(append(&mut journal, 0, 10 << 20));
        let start = journal.begin_checkpoint().unwrap();
        journal.release();
        assert!(append(&mut journal, 1, 4 << 20) && append(&mut journal, 2, 4 << 20));
        assert_eq!(replayed(&disk, start), (vec![1, 2], true));
        journal.file.write_at(12 << 20, b"flaw").unwrap();
        assert_eq!(replayed(&disk, start), (vec![], false));
    }
}
