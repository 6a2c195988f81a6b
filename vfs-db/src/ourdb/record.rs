//! Records, and reading a segment record by record. `docs/storage.md` gives the layout.

use std::io;

use super::{DiskFile, MAX_ID, MAX_VALUE_BYTES};

pub(super) const HEADER_BYTES: usize = 40;
const MAGIC: [u8; 2] = *b"OD";
const VERSION: u8 = 1;
const DELETED: u32 = 1 << 31;
const MOVED: u8 = 0x80;

/// What a record does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Set = 1,
    Delete = 2,
    /// Holds the next free id, and in `previous`, how far its segment was synced.
    Mark = 3,
}

/// The place of a record: its segment, offset and length. All zeros means nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Link {
    pub segment: u32,
    pub offset: u32,
    /// With the header.
    pub length: u32,
    pub is_deletion: bool,
    /// No record of this key lies in an earlier segment.
    pub first_segment: u32,
}

impl Link {
    pub const BYTES: usize = 16;

    pub fn holds_value(self) -> bool {
        self.segment != 0 && !self.is_deletion
    }

    pub fn encode(self) -> [u8; Self::BYTES] {
        let length = self.length | if self.is_deletion { DELETED } else { 0 };
        let words = [self.segment, self.offset, length, self.first_segment].map(u32::to_le_bytes);
        std::array::from_fn(|at| words[at / 4][at % 4])
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let [segment, offset, length, first_segment] = [0, 4, 8, 12].map(|at| word(bytes, at));
        let is_deletion = length & DELETED != 0;
        Self { segment, offset, length: length & !DELETED, is_deletion, first_segment }
    }
}

pub(super) fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i]))
}

/// The fixed-size start of a record.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub kind: Kind,
    /// Written by compaction, as a copy of `previous`.
    pub is_moved: bool,
    pub id: u64,
    pub previous: Link,
    pub body_length: u32,
    pub body_checksum: u32,
}

impl Header {
    pub fn new(kind: Kind, id: u64, previous: Link, body: &[u8]) -> Self {
        let (body_length, body_checksum) = (body.len() as u32, crc32fast::hash(body));
        Self { kind, is_moved: false, id, previous, body_length, body_checksum }
    }

    /// The checksum covers the position, so that bytes of a record inside a stored file, or left
    /// over from an earlier write, never pass for a record.
    fn checksum(fields: &[u8], segment: u32, offset: u32) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        [fields, &segment.to_le_bytes(), &offset.to_le_bytes()]
            .iter()
            .for_each(|b| hasher.update(b));
        hasher.finalize()
    }

    pub fn encode(&self, out: &mut Vec<u8>, segment: u32, offset: u32) {
        let start = out.len();
        out.extend(MAGIC);
        out.extend([VERSION, self.kind as u8 | if self.is_moved { MOVED } else { 0 }]);
        out.extend(self.body_length.to_le_bytes());
        out.extend(self.id.to_le_bytes());
        out.extend(self.previous.encode());
        out.extend(self.body_checksum.to_le_bytes());
        out.extend(Self::checksum(&out[start..], segment, offset).to_le_bytes());
    }

    /// None if these bytes are no header; an error if they are one from a newer release.
    pub fn decode(bytes: &[u8], segment: u32, offset: u32) -> io::Result<Option<Self>> {
        if bytes.len() < HEADER_BYTES
            || bytes[..2] != MAGIC
            || word(bytes, 36) != Self::checksum(&bytes[..36], segment, offset)
        {
            return Ok(None);
        }
        let kind = match (bytes[2], bytes[3] & !MOVED) {
            (VERSION, 1) => Kind::Set,
            (VERSION, 2) => Kind::Delete,
            (VERSION, 3) => Kind::Mark,
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::Unsupported,
                    "the records are in a newer format",
                ));
            }
        };
        let header = Self {
            kind,
            is_moved: bytes[3] & MOVED != 0,
            id: u64::from(word(bytes, 8)) | u64::from(word(bytes, 12)) << 32,
            previous: Link::decode(&bytes[16..]),
            body_length: word(bytes, 4),
            body_checksum: word(bytes, 32),
        };
        // Links lead backwards only, so following them ends.
        let is_possible = header.id <= MAX_ID + u64::from(kind == Kind::Mark)
            && header.body_length as usize <= MAX_VALUE_BYTES
            && (kind == Kind::Mark
                || (header.previous.segment, header.previous.offset) < (segment, offset));
        Ok(is_possible.then_some(header))
    }

    /// The link to this record, which lies at the given place.
    pub fn link(&self, segment: u32, offset: u32) -> Link {
        let first_segment =
            if self.previous.segment == 0 { segment } else { self.previous.first_segment };
        let length = HEADER_BYTES as u32 + self.body_length;
        Link { segment, offset, length, is_deletion: self.kind == Kind::Delete, first_segment }
    }

    pub fn matches(&self, body: &[u8]) -> bool {
        crc32fast::hash(body) == self.body_checksum
    }
}

/// What lies at one place in a segment.
pub(super) enum Found {
    /// The body may still fail its checksum.
    Record(Header, Vec<u8>),
    /// Bytes up to the next record, or to the end.
    Unreadable,
}

/// A cursor over the records of one segment, which skips past damage.
pub(super) struct Scanner<'a> {
    file: &'a dyn DiskFile,
    segment: u32,
    offset: u32,
    end: u32,
}

impl<'a> Scanner<'a> {
    pub fn new(file: &'a dyn DiskFile, segment: u32, offset: u32, end: u32) -> Self {
        Self { file, segment, offset, end }
    }

    /// The next offset and what lies there.
    pub fn next(&mut self) -> io::Result<Option<(u32, Found)>> {
        let start = self.offset;
        if start >= self.end {
            return Ok(None);
        }
        let Some(header) = self.header_in(&self.read(start, HEADER_BYTES as u32)?, start)? else {
            self.skip_to_next_record()?;
            return Ok(Some((start, Found::Unreadable)));
        };
        let body = self.read(start + HEADER_BYTES as u32, header.body_length)?;
        self.offset += header.link(self.segment, start).length;
        Ok(Some((start, Found::Record(header, body))))
    }

    fn read(&self, offset: u32, most: u32) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; most.min(self.end - offset) as usize];
        self.file.read_at(offset.into(), &mut bytes).map(|()| bytes)
    }

    fn header_in(&self, bytes: &[u8], offset: u32) -> io::Result<Option<Header>> {
        let room = u64::from(self.end - offset);
        let fits = |header: &Header| HEADER_BYTES as u64 + u64::from(header.body_length) <= room;
        Ok(Header::decode(bytes, self.segment, offset)?.filter(fits))
    }

    fn skip_to_next_record(&mut self) -> io::Result<()> {
        const STEP: u32 = 1 << 16;
        while self.offset < self.end {
            let window = self.read(self.offset, STEP + HEADER_BYTES as u32)?;
            for at in 0..window.len().min(STEP as usize) {
                if self.header_in(&window[at..], self.offset)?.is_some() {
                    return Ok(());
                }
                self.offset += 1;
            }
        }
        Ok(())
    }
}
