//! Makes a commit and its small chunks durable with one write and one sync, where the catalog
//! would write a page for each row. `docs/storage.md` gives the layout.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use vfs_core::{Error, ErrorKind, Result};

use super::log::Log;
use crate::catalog::Table;
use crate::codec::{Field, put_counted, take_counted};
use crate::ourdb::disk::read_whole;
use crate::ourdb::{Disk, DiskFile};

pub(super) const FILE: &str = "journal";
/// When it is full the catalog takes its rows in, which holds up other commits.
const MOST_BYTES: usize = 16 << 20;
/// Bounds how long that takes.
const MOST_ROW_BYTES: usize = 1 << 20;
/// Records share no block, so tearing one cannot harm another.
const BLOCK_BYTES: usize = 4096;
const MAGIC: [u8; 3] = *b"ODJ";
/// Version 1 has no chunks, and is otherwise the same.
const VERSION: u8 = 2;
/// In place of a table's number.
const CHUNK: u8 = 0xFF;

/// Drawn at random whenever the journal starts over, so that neither an older record nor a user's
/// bytes inside one can pass for a record. The catalog names the one that continues it.
pub(super) type Epoch = [u8; 8];

/// What a transaction writes.
pub(super) struct Changes {
    /// The rows that it sets and removes, unless they outgrow the journal.
    bytes: Option<Vec<u8>>,
    rows: usize,
    /// With their ids in the log.
    pub chunks: Vec<(u64, Bytes)>,
}

impl Changes {
    pub fn new(are_wanted: bool) -> Self {
        Self { bytes: are_wanted.then(Vec::new), rows: 0, chunks: Vec::new() }
    }

    pub fn note(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        let Some(bytes) = &mut self.bytes else { return };
        self.rows += 1;
        bytes.push(table as u8);
        put_counted(key, bytes);
        value.is_some().put(bytes);
        value.inspect(|value| put_counted(value, bytes));
        self.bytes.take_if(|bytes| bytes.len() > MOST_ROW_BYTES);
    }

    /// About the most that they take in the catalog: each row a page, and long ones twice their length.
    pub fn catalog_bytes(&self) -> u64 {
        self.bytes.as_ref().map_or(0, |bytes| self.rows * BLOCK_BYTES + 2 * bytes.len()) as u64
    }
}

pub(crate) enum Change<'a> {
    Row(Table, &'a [u8], Option<&'a [u8]>),
    Chunk(u64, &'a [u8]),
}

fn take_change<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let number = *bytes.split_off_first()?;
    if number == CHUNK {
        return Some(Change::Chunk(u64::take(bytes)?, take_counted(bytes)?));
    }
    let ((table, _), key) = (*Table::ALL.get(usize::from(number))?, take_counted(bytes)?);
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

fn checksum(record: &[u8], offset: usize) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(record);
    hasher.update(&(offset as u32).to_le_bytes());
    hasher.finalize().to_le_bytes()
}

fn encode(epoch: Epoch, offset: usize, changes: &[u8]) -> Vec<u8> {
    let mut record = Vec::with_capacity(changes.len() + BLOCK_BYTES);
    MAGIC.put(&mut record);
    record.push(VERSION);
    epoch.put(&mut record);
    put_counted(changes, &mut record);
    checksum(&record, offset).put(&mut record);
    record.resize(record.len().next_multiple_of(BLOCK_BYTES), 0);
    record
}

/// The changes in the record at `offset`, and where the next one would start.
fn decode(journal: &[u8], epoch: Epoch, offset: usize) -> Option<(&[u8], usize)> {
    let record = journal.get(offset..)?;
    let [1..=VERSION, rest @ ..] = record.strip_prefix(&MAGIC)? else { return None };
    let mut rest = rest.strip_prefix(&epoch)?;
    let changes = take_counted(&mut rest)?;
    let rest = rest.strip_prefix(&checksum(&record[..record.len() - rest.len()], offset))?;
    Some((changes, (journal.len() - rest.len()).next_multiple_of(BLOCK_BYTES)))
}

pub(super) struct Journal {
    file: Arc<dyn DiskFile>,
    epoch: Epoch,
    end: usize,
    row_bytes: usize,
}

impl Journal {
    /// Empties any that is there. It takes no record until it is restarted.
    pub fn create(disk: &dyn Disk) -> io::Result<Self> {
        let file = disk.create(FILE)?;
        disk.sync().map(|()| Self { file, epoch: Epoch::default(), end: MOST_BYTES, row_bytes: 0 })
    }

    /// Nothing may be appended until the catalog durably names the new epoch.
    pub fn restart(&mut self) -> io::Result<Epoch> {
        getrandom::fill(&mut self.epoch).map_err(|error| io::Error::other(error.to_string()))?;
        (self.end, self.row_bytes) = (0, 0);
        Ok(self.epoch)
    }

    /// False if the changes find no room. It must then be restarted.
    pub fn append(&mut self, changes: &Changes) -> io::Result<bool> {
        let Some(rows) = &changes.bytes else { return Ok(false) };
        let lengths = changes.chunks.iter().map(|(_, bytes)| bytes.len() + 16);
        let mut all = Vec::with_capacity(lengths.sum::<usize>() + rows.len());
        for (id, bytes) in &changes.chunks {
            all.push(CHUNK);
            id.put(&mut all);
            put_counted(bytes, &mut all);
        }
        all.extend_from_slice(rows);
        let record = encode(self.epoch, self.end, &all);
        let (end, row_bytes) = (self.end + record.len(), self.row_bytes + rows.len());
        if end > MOST_BYTES
            || row_bytes > MOST_ROW_BYTES
            || self.file.write_at(self.end as u64, &record).is_err()
        {
            return Ok(false);
        }
        (self.end, self.row_bytes) = (end, row_bytes);
        self.file.sync().map(|()| true)
    }
}

/// Visits the changes of an epoch in order, up to the first flaw. False if that is damage: each
/// record is synced before the next is written, so only the last can be torn.
pub(super) fn replay(
    disk: &dyn Disk,
    epoch: Epoch,
    mut apply: impl FnMut(Change) -> Result<()>,
) -> Result<bool> {
    let Some(journal) = read_whole(disk, FILE)? else { return Ok(false) };
    let mut offset = 0;
    while let Some((changes, next)) = decode(&journal, epoch, offset) {
        each_change(changes, &mut apply)?;
        offset = next;
    }
    Ok((offset..journal.len()).step_by(BLOCK_BYTES).all(|at| decode(&journal, epoch, at).is_none()))
}

/// Puts the chunks of every whole record into the log, where a repair finds them. If the catalog
/// is lost, the first record tells the epoch.
pub(super) fn salvage(disk: &dyn Disk, epoch: Option<Epoch>, log: &Log) -> Result<()> {
    let journal = read_whole(disk, FILE)?.unwrap_or_default();
    let first = || Epoch::take(&mut journal.get(MAGIC.len() + 1..)?);
    let Some(epoch) = epoch.or_else(first) else { return Ok(()) };
    let offsets = (0..journal.len()).step_by(BLOCK_BYTES);
    for (changes, _) in offsets.filter_map(|offset| decode(&journal, epoch, offset)) {
        each_change(changes, |change| match change {
            Change::Chunk(id, bytes) => Ok(log.restore(id, bytes)?),
            Change::Row(..) => Ok(()),
        })?;
    }
    Ok(log.sync()?)
}

pub(super) fn damage() -> Error {
    Error::from(ErrorKind::Corrupt).because("the catalog's journal is damaged or missing")
}
