//! From an id to its newest record. The table is a file, and holds only what the last checkpoint
//! put there; later changes are in memory, and after a crash are read again from the segments.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::disk::{read_whole, remove_durably, replace_whole};
use super::record::{Header, Kind, Link, word};
use super::{Disk, DiskFile};

pub(super) const LOOKUP_FILE: &str = "lookup";
pub(super) const CHECKPOINT: &str = "checkpoint";
const CHECKPOINT_VERSION: u32 = 1;

/// The byte counts of one segment, by which compaction chooses.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub size: u32,
    /// Bytes that compaction would not copy.
    pub dead: u32,
    /// The part of `dead` that is overwritten or deleted values.
    pub stale: u32,
}

/// The index from each id to its newest record, with the usage of each segment.
pub(super) struct Lookup {
    table: Arc<dyn DiskFile>,
    table_size: u64,
    recent: BTreeMap<u64, Link>,
    pub segments: BTreeMap<u32, Usage>,
    pub next_id: u64,
}

impl Lookup {
    /// An empty table. The checkpoint goes first, since it vouches for the table.
    pub fn create(disk: &dyn Disk) -> io::Result<Self> {
        remove_durably(disk, CHECKPOINT).and_then(|()| remove_durably(disk, LOOKUP_FILE))?;
        let (recent, segments) = Default::default();
        Ok(Self { table: disk.create(LOOKUP_FILE)?, table_size: 0, recent, segments, next_id: 1 })
    }

    /// The table as of the last checkpoint, unless either is missing or damaged.
    pub fn load(disk: &dyn Disk) -> io::Result<Option<Self>> {
        let bytes = read_whole(disk, CHECKPOINT)?.unwrap_or_default();
        let words: Vec<u32> = bytes.chunks_exact(4).map(|bytes| word(bytes, 0)).collect();
        let [CHECKPOINT_VERSION, id_low, id_high, size_low, size_high, segments @ .., checksum] =
            &words[..]
        else {
            return Ok(None);
        };
        let table = match disk.open(LOOKUP_FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            table => table?,
        };
        let wide = |low: &u32, high: &u32| u64::from(*low) | u64::from(*high) << 32;
        let table_size = wide(size_low, size_high);
        if *checksum != crc32fast::hash(&bytes[..bytes.len() - 4]) || table.size()? < table_size {
            return Ok(None);
        }
        let segments = segments
            .chunks_exact(4)
            .map(|s| (s[0], Usage { size: s[1], dead: s[2], stale: s[3] }))
            .collect();
        Ok(Some(Self {
            table,
            table_size,
            recent: BTreeMap::new(),
            segments,
            next_id: wide(id_low, id_high),
        }))
    }

    pub fn find(&self, id: u64) -> io::Result<Link> {
        if let Some(link) = self.recent.get(&id) {
            return Ok(*link);
        }
        let mut slot = [0; Link::BYTES];
        if id < self.table_size / Link::BYTES as u64 {
            self.table.read_at(id * Link::BYTES as u64, &mut slot)?;
        }
        Ok(Link::decode(&slot))
    }

    /// The ids in `range` that hold a value.
    pub fn ids(&self, range: std::ops::Range<u64>) -> io::Result<Vec<u64>> {
        let in_table =
            range.end.min(self.table_size / Link::BYTES as u64).saturating_sub(range.start);
        let mut slots = vec![0; in_table as usize * Link::BYTES];
        if in_table > 0 {
            self.table.read_at(range.start * Link::BYTES as u64, &mut slots)?;
        }
        let mut links: BTreeMap<_, _> =
            range.clone().zip(slots.chunks(Link::BYTES).map(Link::decode)).collect();
        links.extend(self.recent.range(range));
        Ok(links.into_iter().filter(|(_, link)| link.holds_value()).map(|(id, _)| id).collect())
    }

    /// Accounts for a record that lies at the end of its segment.
    pub fn apply(&mut self, header: &Header, segment: u32, offset: u32) {
        let link = header.link(segment, offset);
        let usage = self.segments.entry(segment).or_default();
        usage.size = offset + link.length;
        // A deletion that compaction had to keep counts as live, or it would be copied forever.
        if header.kind != Kind::Set && !header.is_moved {
            usage.dead += link.length;
        }
        if header.kind == Kind::Mark {
            return self.next_id = self.next_id.max(header.id);
        }
        self.count_stale(header.previous);
        self.next_id = self.next_id.max(header.id + 1);
        self.recent.insert(header.id, link);
    }

    pub fn count_stale(&mut self, link: Link) {
        if let Some(usage) = self.segments.get_mut(&link.segment).filter(|_| link.holds_value()) {
            usage.dead = usage.dead.saturating_add(link.length);
            usage.stale = usage.stale.saturating_add(link.length);
        }
    }

    pub fn has_many_recent(&self) -> bool {
        self.recent.len() >= 50_000
    }

    /// Writes the recent changes, whose records must be synced, into the table. Returns its size.
    pub fn write_recent(&self) -> io::Result<u64> {
        let (mut run, mut size) = (Vec::new(), self.table_size);
        for (id, link) in &self.recent {
            run.extend(link.encode());
            if !self.recent.contains_key(&(id + 1)) {
                let end = (id + 1) * Link::BYTES as u64;
                self.table.write_at(end - run.len() as u64, &std::mem::take(&mut run))?;
                size = size.max(end);
            }
        }
        Ok(size)
    }

    pub fn forget_recent(&mut self, table_size: u64) {
        self.recent.clear();
        self.table_size = table_size;
    }

    /// Makes the table durable, and notes that it covers the segments as they are now.
    pub fn write_checkpoint(&self, disk: &dyn Disk) -> io::Result<()> {
        self.table.sync()?;
        let mut bytes = CHECKPOINT_VERSION.to_le_bytes().to_vec();
        bytes.extend([self.next_id, self.table_size].map(u64::to_le_bytes).as_flattened());
        for (&number, usage) in &self.segments {
            bytes.extend(
                [number, usage.size, usage.dead, usage.stale].map(u32::to_le_bytes).as_flattened(),
            );
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        replace_whole(disk, CHECKPOINT, &bytes)
    }
}
