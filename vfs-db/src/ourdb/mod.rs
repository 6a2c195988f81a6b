//! OurDB: an append-only store of checksummed records, in segment files.
//!
//! A change is durable once [`OurDb::sync`] has returned. All calls block.
//!
//! ```
//! use std::sync::Arc;
//! use vfs_db::ourdb::{FolderDisk, Options, OurDb};
//!
//! # let folder = tempfile::tempdir()?;
//! let db = OurDb::open(Arc::new(FolderDisk::open(folder.path())?), Options::default())?;
//! let id = db.set(None, b"draft")?;
//! db.set(Some(id), b"final")?;
//! db.sync()?;
//! assert_eq!(db.history(id, 10)?, [&b"final"[..], &b"draft"[..]]);
//! # Ok::<(), std::io::Error>(())
//! ```

mod compaction;
pub(crate) mod disk;
pub(crate) mod guarded;
mod lookup;
mod record;
mod recovery;
mod tail;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use quick_cache::sync::Cache;

pub use self::disk::{Disk, DiskFile, FolderDisk};
use self::guarded::GuardedDisk;
use self::lookup::Lookup;
use self::record::{HEADER_BYTES, Header, Kind, Link};
use self::tail::Tail;

/// The highest id. The lookup table is a sparse file with 16 bytes for each id up to the highest used.
pub const MAX_ID: u64 = (1 << 39) - 1;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 64 << 20;
/// How many segment files are kept open.
const OPEN_SEGMENTS: usize = 128;

/// How to open a store.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The size at which a new segment is begun; at most 1 GiB.
    pub segment_bytes: u32,
    /// Opens even if recovery meets damage that is not a torn tail. A key whose newest record is
    /// unreadable may then give an older value.
    pub salvage: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { segment_bytes: 64 << 20, salvage: false }
    }
}

/// A place in a segment that fails its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The segment's file name.
    pub file: String,
    /// Where the damage begins.
    pub offset: u32,
    /// Whose record it is, if the header can still be read.
    pub id: Option<u64>,
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is damaged or missing at byte {}", self.file, self.offset)
    }
}

impl Damage {
    fn at(segment: u32, offset: u32, id: Option<u64>) -> Self {
        Self { file: segment_name(segment), offset, id }
    }

    fn into_error(self) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, self.to_string())
    }
}

fn segment_name(number: u32) -> String {
    format!("{number:08}.log")
}

pub(crate) fn segment_number(name: &str) -> Option<u32> {
    name.strip_suffix(".log")?
        .parse()
        .ok()
        .filter(|&number| number > 0 && segment_name(number) == name)
}

/// An open store, to be shared between threads. Readers do not wait for a sync.
pub struct OurDb {
    disk: GuardedDisk,
    options: Options,
    // Locks are taken in this order.
    compacting: Mutex<()>,
    tail: Mutex<Tail>,
    syncing: Mutex<()>,
    lookup: RwLock<Lookup>,
    files: Cache<u32, Arc<dyn DiskFile>>,
    /// The number of the segment that last left the page cache.
    last_written_behind: AtomicU32,
}

impl OurDb {
    /// Opens or makes a store, and recovers from a crash: a torn tail is cut off, and a missing
    /// lookup table rebuilt. Other damage that it meets is an [`io::ErrorKind::InvalidData`].
    pub fn open(disk: Arc<dyn Disk>, mut options: Options) -> io::Result<Self> {
        options.segment_bytes = options.segment_bytes.min(1 << 30);
        let disk = GuardedDisk::new(disk);
        let (lookup, tail) = recovery::recover(&disk, Lookup::load(&disk)?, options.salvage)?;
        let (compacting, syncing, files) =
            (Mutex::new(()), Mutex::new(()), Cache::new(OPEN_SEGMENTS));
        Ok(Self {
            disk,
            options,
            compacting,
            tail: tail.into(),
            syncing,
            lookup: lookup.into(),
            files,
            last_written_behind: AtomicU32::default(),
        })
    }

    /// Stores a value under `id`, or with none under the next free one, and returns the id.
    pub fn set(&self, id: Option<u64>, value: &[u8]) -> io::Result<u64> {
        let id = id.unwrap_or_else(|| self.reserve_ids(1));
        self.set_all([(id, value)]).map(|()| id)
    }

    /// Sets consecutive free ids aside, and returns the first.
    pub(crate) fn reserve_ids(&self, count: usize) -> u64 {
        let mut lookup = self.lookup.write();
        let first = lookup.next_id;
        lookup.next_id = (first + count as u64).min(MAX_ID + 1);
        first
    }

    /// Stores values under distinct ids with one write.
    pub(crate) fn set_all<'a>(
        &self,
        values: impl IntoIterator<Item = (u64, &'a [u8])>,
    ) -> io::Result<()> {
        let invalid = |cause: &str| Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        let record = |(id, value): (u64, &'a [u8])| match value.len() {
            length if length > MAX_VALUE_BYTES => {
                invalid("the value is longer than MAX_VALUE_BYTES")
            }
            _ if id > MAX_ID => invalid("the id is higher than MAX_ID"),
            _ => Ok((Header::new(Kind::Set, id, Link::default(), value), value)),
        };
        let mut records = values.into_iter().map(record).collect::<io::Result<Vec<_>>>()?;
        let mut tail = self.tail.lock();
        let lookup = self.lookup.read();
        for (header, _) in &mut records {
            header.previous = lookup.find(header.id)?;
        }
        drop(lookup);
        self.append(&mut tail, &records)
    }

    /// The value of `id`. One that fails its checksum is an [`io::ErrorKind::InvalidData`].
    pub fn get(&self, id: u64) -> io::Result<Option<Bytes>> {
        let value = self.newest(id)?.filter(|(header, ..)| header.kind == Kind::Set);
        value.map(|(header, link, body)| verified(&header, link, body)).transpose()
    }

    /// The value of `id`, for a caller that verifies it by a stronger hash.
    pub(crate) fn get_unverified(&self, id: u64) -> io::Result<Option<Bytes>> {
        Ok(self.newest(id)?.filter(|(header, ..)| header.kind == Kind::Set).map(|(.., body)| body))
    }

    /// The file in which the value of `id` lies for now, and its offset there.
    pub(crate) fn locate(&self, id: u64) -> io::Result<Option<(Arc<dyn DiskFile>, u64)>> {
        let link = self.lookup.read().find(id)?;
        let file = if link.holds_value() { self.segment(link.segment)? } else { None };
        Ok(file.map(|file| (file, u64::from(link.offset) + HEADER_BYTES as u64)))
    }

    /// Removes the value of `id`. False if there was none.
    pub fn delete(&self, id: u64) -> io::Result<bool> {
        Ok(self.delete_all(&[id])? == 1)
    }

    /// Deletes distinct ids with one write, and counts those that had a value.
    pub(crate) fn delete_all(&self, ids: &[u64]) -> io::Result<usize> {
        let (mut tail, mut records) = (self.tail.lock(), Vec::new());
        for &id in ids {
            let previous = self.lookup.read().find(id)?;
            if previous.holds_value() {
                records.push((Header::new(Kind::Delete, id, previous, b""), &b""[..]));
            }
        }
        self.append(&mut tail, &records).map(|()| records.len())
    }

    /// Up to `most` values that `id` has had, newest first, as far as compaction has left them.
    pub fn history(&self, id: u64, most: usize) -> io::Result<Vec<Bytes>> {
        let (mut values, mut next, mut is_copied) = (Vec::new(), self.newest(id)?, false);
        while let Some((header, link, body)) = next.take().filter(|_| values.len() < most) {
            if header.kind == Kind::Set && !is_copied {
                values.push(verified(&header, link, body)?);
            }
            is_copied = header.is_moved;
            if values.len() < most {
                next = self.read(id, header.previous)?;
            }
        }
        Ok(values)
    }

    /// The id that [`set`](Self::set) would choose.
    pub fn next_id(&self) -> u64 {
        self.lookup.read().next_id
    }

    pub(crate) fn check_writable(&self) -> io::Result<()> {
        self.disk.check_writable()
    }

    /// Never chooses an id below `lowest`.
    pub(crate) fn skip_ids_below(&self, lowest: u64) {
        let mut lookup = self.lookup.write();
        lookup.next_id = lookup.next_id.max(lowest);
    }

    /// The ids in `range` that have a value.
    pub(crate) fn ids(&self, range: std::ops::Range<u64>) -> io::Result<Vec<u64>> {
        self.lookup.read().ids(range)
    }

    /// The total size of the segments.
    pub fn size(&self) -> u64 {
        self.lookup.read().segments.values().map(|usage| u64::from(usage.size)).sum()
    }

    fn newest(&self, id: u64) -> io::Result<Option<(Header, Link, Bytes)>> {
        loop {
            let link = self.lookup.read().find(id)?;
            match self.read(id, link)? {
                // Compaction has just moved it.
                None if self.lookup.read().find(id)? != link => {}
                None if link.holds_value() => {
                    return Err(Damage::at(link.segment, link.offset, Some(id)).into_error());
                }
                record => return Ok(record),
            }
        }
    }

    /// None if the link's segment is gone.
    fn read(&self, id: u64, link: Link) -> io::Result<Option<(Header, Link, Bytes)>> {
        let Some(file) = self.segment(link.segment)? else { return Ok(None) };
        let damage = || Damage::at(link.segment, link.offset, Some(id)).into_error();
        let length = (link.length as usize).min(HEADER_BYTES + MAX_VALUE_BYTES);
        let bytes =
            file.read_new(link.offset.into(), length).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => damage(),
                _ => error,
            })?;
        let header = Header::decode(&bytes, link.segment, link.offset)?;
        let header = header.filter(|h| h.id == id && h.link(link.segment, link.offset) == link);
        Ok(Some((header.ok_or_else(damage)?, link, Bytes::from(bytes).slice(HEADER_BYTES..))))
    }

    fn segment(&self, number: u32) -> io::Result<Option<Arc<dyn DiskFile>>> {
        // Held while opening, so that a segment being removed is not put back into the cache.
        let lookup = self.lookup.read();
        if !lookup.segments.contains_key(&number) {
            return Ok(None);
        }
        match self.files.get_or_insert_with(&number, || self.disk.open(&segment_name(number))) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => file.map(Some),
        }
    }
}

fn verified(header: &Header, link: Link, body: Bytes) -> io::Result<Bytes> {
    match header.matches(&body) {
        true => Ok(body),
        false => Err(Damage::at(link.segment, link.offset, Some(header.id)).into_error()),
    }
}

impl Drop for OurDb {
    fn drop(&mut self) {
        let mut tail = self.tail.lock();
        if tail.is_past_checkpoint
            && let Err(error) = self.checkpoint(&mut tail)
        {
            tracing::warn!(%error, "the next start will read the end of the log again");
        }
    }
}
