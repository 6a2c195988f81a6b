//! The journal's file: a header line, and then one line for each event in the order of the changes.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use crate::archive::event::{self, Event, Topic};

const FORMAT: u32 = 1;
const MAX_HEADER_BYTES: usize = 256;
/// Reading backward begins with a piece that holds the last line, and doubles up to the largest.
const READ_BYTES: Range<usize> = 1 << 10..256 << 10;

/// The first byte of a line. It is changed in place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The change is being made. Only the last line can be in that state.
    Pending = b'?' as isize,
    Done = b'+' as isize,
    /// The change was made, but the archive no longer has what it kept.
    Released = b'-' as isize,
    /// The change was not made after all.
    Void = b'x' as isize,
}

/// The first line of a journal.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Header {
    format: u32,
    /// Tells the file from the one that it was rewritten from, in which lines have other offsets.
    pub id: u64,
    /// No later event has a lower number.
    next: u64,
    /// The journal has every change after this time.
    #[serde(with = "event::time")]
    pub since: SystemTime,
}

impl Header {
    pub(super) fn line(next: u64, since: SystemTime) -> io::Result<Vec<u8>> {
        let header = Self { format: FORMAT, id: fastrand::u64(..), next, since };
        Ok([serde_json::to_vec(&header)?, b"\n".into()].concat())
    }
}

/// An open journal, as far as it reached when it was opened. Clones share the file.
#[derive(Clone)]
pub(crate) struct Journal {
    pub(super) file: Arc<File>,
    pub header: Header,
    start: u64,
    pub end: u64,
    /// The folder from which the paths in its lines start.
    folder: VfsPath,
}

/// One line of a journal, not yet parsed.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    pub offset: u64,
    pub(super) bytes: &'a [u8],
}

impl Line<'_> {
    pub fn is_about(self, topic: Topic) -> bool {
        self.bytes.get(1) == Some(&(topic as u8))
    }

    pub fn length(self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn number(self) -> Option<u64> {
        let rest = self.bytes.get(3..)?.strip_prefix(b"{\"n\":")?;
        str::from_utf8(&rest[..memchr::memchr(b',', rest)?]).ok()?.parse().ok()
    }

    fn is_in(self, state: State) -> bool {
        self.bytes.first() == Some(&(state as u8))
    }
}

/// The end of a journal, as the next append needs to know it.
pub(super) struct Tail {
    /// The last event, and whether it is pending.
    pub last: Option<(Event, bool)>,
    /// The last line lacks its end.
    is_torn: bool,
}

impl Journal {
    pub(super) fn new(file: File, folder: &VfsPath) -> io::Result<Self> {
        let mut bytes = [0; MAX_HEADER_BYTES];
        let count = file.read_at(&mut bytes, 0)?;
        let line = bytes[..count].split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        let header = serde_json::from_slice(line).ok().filter(|it: &Header| it.format == FORMAT);
        let header = header.ok_or_else(|| {
            let cause = "the journal in .ourdav/history is damaged or in a newer format; use the \
                         release that wrote it, or move that folder away";
            io::Error::new(io::ErrorKind::InvalidData, cause)
        })?;
        let (start, end) = (line.len() as u64, file.metadata()?.len());
        Ok(Self { file: file.into(), header, start, end, folder: folder.clone() })
    }

    /// The events, newest first.
    pub fn backward(&self) -> Backward {
        let (journal, buffer) = (self.clone(), Vec::new());
        Backward { journal, buffer, unread: 0, position: self.end, step: READ_BYTES.start }
    }

    /// Visits the lines from the oldest on, while `visit` returns true. It gets no event for a line
    /// that is void or torn.
    pub fn forward(
        &self,
        mut visit: impl FnMut(Line, Option<Event>) -> io::Result<bool>,
    ) -> io::Result<()> {
        (&*self.file).seek(SeekFrom::Start(self.start))?;
        let mut lines = BufReader::new((&*self.file).take(self.end - self.start));
        let (mut offset, mut bytes) = (self.start, Vec::new());
        while lines.read_until(b'\n', &mut bytes)? > 0 {
            let line = Line { offset, bytes: &bytes };
            if !visit(line, self.parse(line).filter(|_| !line.is_in(State::Void)))? {
                break;
            }
            offset += bytes.len() as u64;
            bytes.clear();
        }
        Ok(())
    }

    /// The event whose line begins at `offset`.
    pub fn event_at(&self, offset: u64) -> io::Result<Option<Event>> {
        let mut found = None;
        Self { start: offset, ..self.clone() }.forward(|_, event| {
            found = event;
            Ok(false)
        })?;
        Ok(found)
    }

    /// None for a line that a power loss has torn.
    fn parse(&self, line: Line) -> Option<Event> {
        let mut event: Event = serde_json::from_slice(line.bytes.get(3..)?).ok()?;
        if !self.folder.is_root() {
            event.path = self.folder.concat(&event.path).ok()?;
            event.from = event.from.map(|from| self.folder.concat(&from)).transpose().ok()?;
        }
        event.kept.take_if(|kept| kept.path.depth() != 2);
        (event.offset, event.is_held) = (line.offset, !line.is_in(State::Released));
        Some(event)
    }

    pub(super) fn tail(&self) -> io::Result<Tail> {
        let (mut lines, mut is_torn) = (self.backward(), None);
        let mut last = None;
        while last.is_none()
            && let Some(line) = lines.line()?
        {
            is_torn.get_or_insert(line.offset + line.bytes.len() as u64 == self.end);
            last = self.parse(line).map(|event| (event, line.is_in(State::Pending)));
        }
        Ok(Tail { last, is_torn: is_torn == Some(true) })
    }

    pub(super) fn next_number(&self, tail: &Tail) -> u64 {
        tail.last.as_ref().map_or(0, |(last, _)| last.number + 1).max(self.header.next)
    }

    /// Gives `event` its number, time and offset, and appends it. The caller has the archive's lock.
    pub(super) fn append(&self, tail: &Tail, event: &mut Event, state: State) -> io::Result<()> {
        let now = SystemTime::now();
        // No two events share a time. A clock that was set back by more than a moment is believed.
        let next = tail.last.as_ref().map_or(now, |(last, _)| last.time + Duration::from_nanos(1));
        event.time = if next < now + Duration::from_secs(1) { next.max(now) } else { now };
        (event.number, event.is_held) = (self.next_number(tail), true);
        event.offset = self.end + u64::from(tail.is_torn);

        let (mut stored, depth) = (event.clone(), self.folder.depth());
        (stored.path, stored.from) =
            (stored.path.skip(depth), stored.from.map(|it| it.skip(depth)));
        let mut bytes = Vec::from_iter(tail.is_torn.then_some(b'\n'));
        bytes.extend([state as u8, event.topic() as u8, b' ']);
        serde_json::to_writer(&mut bytes, &stored)?;
        bytes.push(b'\n');
        self.file.write_all_at(&bytes, self.end).inspect_err(|_| drop(self.file.set_len(self.end)))
    }

    pub(super) fn mark(&self, offset: u64, state: State) -> io::Result<()> {
        self.file.write_all_at(&[state as u8], offset)
    }
}

/// Reads a journal from its end.
pub(crate) struct Backward {
    journal: Journal,
    buffer: Vec<u8>,
    /// How many bytes at the start of the buffer have not been given out.
    unread: usize,
    /// The offset of the buffer in the file.
    position: u64,
    step: usize,
}

impl Backward {
    /// The previous line without its end. The header is never given, since no line ends before it.
    fn line(&mut self) -> io::Result<Option<Line<'_>>> {
        let range = loop {
            match memchr::memrchr(b'\n', &self.buffer[..self.unread]) {
                Some(at) if at + 1 == self.unread => self.unread = at,
                Some(at) => break at + 1..std::mem::replace(&mut self.unread, at),
                None if self.position == 0 => return Ok(None),
                None => {
                    let mut earlier = vec![0; self.position.min(self.step as u64) as usize];
                    self.position -= earlier.len() as u64;
                    self.journal.file.read_exact_at(&mut earlier, self.position)?;
                    earlier.extend(&self.buffer[..self.unread]);
                    (self.unread, self.buffer) = (earlier.len(), earlier);
                    self.step = (self.step * 2).min(READ_BYTES.end);
                }
            }
        };
        Ok(Some(Line { offset: self.position + range.start as u64, bytes: &self.buffer[range] }))
    }

    /// The previous event whose line is `wanted`.
    pub fn next_where(&mut self, wanted: impl Fn(Line) -> bool) -> io::Result<Option<Event>> {
        let journal = self.journal.clone();
        while let Some(line) = self.line()? {
            if wanted(line)
                && !line.is_in(State::Void)
                && let Some(event) = journal.parse(line)
            {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }
}

impl Iterator for Backward {
    type Item = io::Result<Event>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_where(|_| true).transpose()
    }
}
