//! The writing end of the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::lookup::Lookup;
use super::record::{HEADER_BYTES, Header, Kind, Link};
use super::{Disk, DiskFile, OurDb, segment_name};

/// The newest segment. All earlier ones are synced, so only this one can be torn.
pub(super) struct Tail {
    pub number: u32,
    pub file: Arc<dyn DiskFile>,
    pub end: u32,
    /// No value or deletion after this offset is known to be synced.
    pub synced: u32,
    pub is_past_checkpoint: bool,
}

impl Tail {
    /// Begins a segment. Its first record keeps the next id when all earlier segments are gone.
    pub fn begin(disk: &dyn Disk, number: u32, next_id: u64) -> io::Result<(Self, Header)> {
        let file = disk.create(&segment_name(number))?;
        let (mark, mut bytes) =
            (Header::new(Kind::Mark, next_id, Link::default(), b""), Vec::new());
        mark.encode(&mut bytes, number, 0);
        file.write_at(0, &bytes)?;
        disk.sync()?;
        let end = HEADER_BYTES as u32;
        Ok((Self { number, file, end, synced: 0, is_past_checkpoint: true }, mark))
    }

    pub fn first(disk: &dyn Disk, number: u32, lookup: &mut Lookup) -> io::Result<Self> {
        let (tail, mark) = Self::begin(disk, number, lookup.next_id)?;
        lookup.apply(&mark, number, 0);
        Ok(tail)
    }
}

impl OurDb {
    /// Makes every change so far durable. Callers that overlap share one sync.
    /// After a failure, writes are refused until the store is opened again.
    pub fn sync(&self) -> io::Result<()> {
        let (number, file, end) = {
            let tail = self.tail.lock();
            if tail.synced == tail.end {
                return self.disk.check_writable();
            }
            (tail.number, tail.file.clone(), tail.end)
        };
        self.sync_file(&*file)?;
        let mut tail = self.tail.lock();
        if tail.number == number && tail.synced < end {
            tail.synced = end;
            // Tells recovery that a flaw before `end` is damage, and not a torn tail. It is only
            // a hint, so it needs no sync of its own, and may fail.
            let synced = Link { segment: number, offset: end, ..Link::default() };
            let mark = Header::new(Kind::Mark, self.next_id(), synced, b"");
            let is_last = tail.end == end;
            if self.write(&mut tail, &[(mark, b"")]).is_ok() && is_last {
                tail.synced = tail.end;
            }
        }
        Ok(())
    }

    pub(crate) fn write_behind(&self) {
        let (number, file) = {
            let tail = self.tail.lock();
            (tail.number, tail.file.clone())
        };
        file.write_behind();
        // Only synced pages can go, so the end of the segment before had to stay until it was sealed.
        let before = self.last_written_behind.fetch_max(number, Relaxed);
        if before + 1 == number
            && let Ok(Some(sealed)) = self.segment(before)
        {
            sealed.write_behind();
        }
    }

    /// Syncs a segment, one caller at a time: of two overlapping syncs, the kernel tells only one
    /// about a failure.
    fn sync_file(&self, file: &dyn DiskFile) -> io::Result<()> {
        let _alone = self.syncing.lock();
        self.disk.check_writable().and_then(|()| file.sync())
    }

    pub(super) fn append(&self, tail: &mut Tail, records: &[(Header, &[u8])]) -> io::Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        self.disk.check_writable()?;
        if tail.end >= self.options.segment_bytes {
            self.roll(tail)?;
        } else if self.lookup.read().has_many_recent() {
            self.checkpoint(tail)?;
        }
        self.write(tail, records)
    }

    fn write(&self, tail: &mut Tail, records: &[(Header, &[u8])]) -> io::Result<()> {
        let (mut headers, mut offset) =
            (Vec::with_capacity(records.len() * HEADER_BYTES), tail.end);
        for (header, body) in records {
            header.encode(&mut headers, tail.number, offset);
            offset += (HEADER_BYTES + body.len()) as u32;
        }
        let pairs = headers.chunks(HEADER_BYTES).zip(records);
        let parts: Vec<_> = pairs.flat_map(|(header, (_, body))| [header, body]).collect();
        if let Err(error) = tail.file.write_parts_at(tail.end.into(), &parts) {
            return self.disk.vital(tail.file.resize(tail.end.into())).and(Err(error));
        }
        let mut lookup = self.lookup.write();
        for (header, body) in records {
            lookup.apply(header, tail.number, tail.end);
            tail.end += (HEADER_BYTES + body.len()) as u32;
        }
        tail.is_past_checkpoint = true;
        Ok(())
    }

    /// Seals the tail and begins the next segment.
    pub(super) fn roll(&self, tail: &mut Tail) -> io::Result<()> {
        self.checkpoint(tail)?;
        let number = tail.number + 1;
        let (next, mark) = Tail::begin(&self.disk, number, self.next_id()).or_else(|error| {
            // If the new file stayed, a torn end of the old segment would look like damage.
            match self.disk.remove(&segment_name(number)) {
                Err(absent) if absent.kind() == io::ErrorKind::NotFound => Err(error),
                removed => self.disk.vital(removed).and_then(|()| self.disk.sync()).and(Err(error)),
            }
        })?;
        self.lookup.write().apply(&mark, number, 0);
        *tail = next;
        Ok(())
    }

    /// Brings the lookup table up to date, so that a start need not read the log.
    pub(super) fn checkpoint(&self, tail: &mut Tail) -> io::Result<()> {
        self.sync_file(&*tail.file)?;
        tail.synced = tail.end;
        let table_size = self.lookup.read().write_recent()?;
        self.lookup.write().forget_recent(table_size);
        self.lookup.read().write_checkpoint(&self.disk)?;
        tail.is_past_checkpoint = false;
        Ok(())
    }
}
