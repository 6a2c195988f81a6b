//! A folder as a zip file, streamed and not compressed (PKWARE APPNOTE 6.3). The zip crates keep
//! the central directory in memory; here it goes to a temporary file once it is large.

use std::collections::{HashSet, VecDeque};
use std::io::{Read, Seek, Write};
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_DISPOSITION;
use bytes::{BufMut, Bytes};
use futures_util::stream;
use tempfile::SpooledTempFile;
use vfs_core::{Detail, Entry, ErrorKind, Links, MemoryFs, Reader, Result, Vfs, VfsExt, VfsPath};

use crate::body::{PIECE_BYTES, streamed};
use crate::dates;
use crate::dav::Call;
use crate::dav::clients::windows_name;
use crate::dav::members::{Folder, Members};
use crate::problem::{Answer, typed};

const LEFT_OUT: &str = "/LEFT OUT OF THIS ZIP.txt";
const DIRECTORY_IN_MEMORY_BYTES: usize = 1 << 20;
/// A value that does not fit its field is written as this, and again in the zip64 extension.
const OVERFLOW: u64 = u32::MAX as u64;
const UTF8_NAMES: u16 = 1 << 11;
const CHECKSUM_FOLLOWS: u16 = 1 << 3;
const MADE_ON_UNIX: u16 = 3 << 8;

/// `names` are paths relative to the folder; with none, it takes everything.
pub(super) async fn answer(call: Call, names: Vec<String>) -> Answer {
    let folder = call.fs.resolve(&call.path, Links::Follow).await?;
    let mut chosen: Vec<VfsPath> = names.iter().map(|name| name.parse()).collect::<Result<_>>()?;
    chosen.extend(chosen.is_empty().then(VfsPath::root));
    let all: HashSet<_> = chosen.iter().cloned().collect();
    chosen.sort();
    chosen.dedup();
    chosen.retain(|path| (0..path.depth()).all(|depth| !all.contains(&path.take(depth))));
    for relative in &chosen {
        if relative.reserved_at().is_some() {
            return Err(relative.error(ErrorKind::Forbidden, "'.ourdav' is reserved").into());
        }
        call.fs.stat(&folder.concat(relative)?, Links::Follow, Detail::Basic).await?;
    }
    let is_nameless = call.path.is_root()
        || matches!(&call.visitor, super::Visitor::Guest { top, .. } if *top == call.path);
    let disposition =
        super::attachment(&format!("{}.zip", if is_nameless { "files" } else { call.path.name() }));
    let mut archive = Archive {
        call,
        folder,
        chosen: chosen.into(),
        walk: None,
        ahead: VecDeque::new(),
        file: None,
        directory: Directory::new(),
        offset: 0,
        left_out: String::new(),
        is_done: false,
    };
    let first = archive.next().await?.unwrap_or_default();
    let rest = stream::try_unfold(archive, async |mut archive| {
        Ok(archive.next().await?.map(|piece| (piece, archive)))
    });
    let mut response = typed(StatusCode::OK, "application/zip", streamed(first, rest));
    response.headers_mut().insert(CONTENT_DISPOSITION, disposition);
    Ok(response)
}

/// What both headers of a member say.
struct Member {
    name: String,
    entry: Entry,
    offset: u64,
    checksum: crc32fast::Hasher,
}

impl Member {
    /// Extracting it cannot leave the target folder: no name holds a separator, a drive or `..`.
    fn new(relative: &VfsPath, entry: Entry, offset: u64) -> Self {
        let mut name = relative.segments().map(windows_name).collect::<Vec<_>>().join("/");
        name.extend(entry.is_dir().then_some('/'));
        Self { name, entry, offset, checksum: crc32fast::Hasher::new() }
    }

    /// The part that the local and the central header share, and the extensions that follow the name.
    fn common(&self, out: &mut Vec<u8>, checksum: u32, large_offset: Option<u64>) -> Vec<u8> {
        let (size, seconds) = (self.entry.size, dates::seconds(self.entry.modified));
        let mut extensions = vec![0x55, 0x54, 5, 0, 1];
        extensions.put_i32_le(seconds.clamp(i32::MIN.into(), i32::MAX.into()) as i32);
        let large: Vec<_> =
            [size, size].into_iter().filter(|&size| size >= OVERFLOW).chain(large_offset).collect();
        if !large.is_empty() {
            [1, 8 * large.len() as u16].into_iter().for_each(|field| extensions.put_u16_le(field));
            large.iter().for_each(|&value| extensions.put_u64_le(value));
        }
        let local = jiff::tz::TimeZone::system().to_datetime(dates::timestamp(self.entry.modified));
        let time = (local.hour() as u16) << 11
            | (local.minute() as u16) << 5
            | (local.second() as u16 / 2);
        let date = ((local.year().clamp(1980, 2107) - 1980) as u16) << 9
            | (local.month() as u16) << 5
            | local.day() as u16;
        let flags = UTF8_NAMES | if size > 0 { CHECKSUM_FOLLOWS } else { 0 };
        [if large.is_empty() { 20 } else { 45 }, flags, 0, time, date]
            .into_iter()
            .for_each(|field| out.put_u16_le(field));
        [checksum, size.min(OVERFLOW) as u32, size.min(OVERFLOW) as u32]
            .into_iter()
            .for_each(|field| out.put_u32_le(field));
        [self.name.len(), extensions.len()]
            .into_iter()
            .for_each(|length| out.put_u16_le(length as u16));
        extensions
    }

    fn local_header(&self) -> Vec<u8> {
        let mut out = b"PK\x03\x04".to_vec();
        let extensions = self.common(&mut out, 0, None);
        [&out, self.name.as_bytes(), &extensions].concat()
    }

    fn descriptor(&self) -> Vec<u8> {
        let (size, width) =
            (self.entry.size.to_le_bytes(), if self.entry.size >= OVERFLOW { 8 } else { 4 });
        [
            b"PK\x07\x08",
            &self.checksum.clone().finalize().to_le_bytes(),
            &size[..width],
            &size[..width],
        ]
        .concat()
    }

    fn central_header(&self) -> Vec<u8> {
        let mut out = b"PK\x01\x02".to_vec();
        out.put_u16_le(MADE_ON_UNIX | 45);
        let extensions = self.common(
            &mut out,
            self.checksum.clone().finalize(),
            Some(self.offset).filter(|&offset| offset >= OVERFLOW),
        );
        out.put_bytes(0, 6);
        out.put_u32_le(if self.entry.is_dir() {
            0o040_755 << 16 | 0x10
        } else {
            (0o100_644 | self.entry.mode & 0o111) << 16
        });
        out.put_u32_le(self.offset.min(OVERFLOW) as u32);
        [&out, self.name.as_bytes(), &extensions].concat()
    }
}

/// The central directory, gathered while the members are sent.
struct Directory {
    spool: Arc<parking_lot::Mutex<SpooledTempFile>>,
    unspooled: Vec<u8>,
    members: u64,
    /// Where it starts in the archive, once it is being sent.
    start: Option<u64>,
}

impl Directory {
    fn new() -> Self {
        Self {
            spool: Arc::new(SpooledTempFile::new(DIRECTORY_IN_MEMORY_BYTES).into()),
            unspooled: Vec::new(),
            members: 0,
            start: None,
        }
    }

    async fn with_spool<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut SpooledTempFile) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let spool = self.spool.clone();
        Ok(tokio::task::spawn_blocking(move || work(&mut spool.lock()))
            .await
            .map_err(std::io::Error::other)??)
    }

    async fn add(&mut self, member: &Member) -> Result<()> {
        self.members += 1;
        self.unspooled.extend(member.central_header());
        if self.unspooled.len() < PIECE_BYTES {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.unspooled);
        self.with_spool(move |spool| spool.write_all(&bytes)).await
    }

    /// The next piece, which will lie at `offset`; empty once all has been given.
    async fn next(&mut self, offset: u64) -> Result<Vec<u8>> {
        let is_first = self.start.is_none();
        self.start.get_or_insert(offset);
        let read = move |spool: &mut SpooledTempFile| {
            let mut piece = Vec::new();
            if is_first { spool.rewind() } else { Ok(()) }?;
            spool.take(PIECE_BYTES as u64).read_to_end(&mut piece).map(|_| piece)
        };
        let piece = self.with_spool(read).await?;
        Ok(if piece.is_empty() { std::mem::take(&mut self.unspooled) } else { piece })
    }

    fn end(&self, offset: u64) -> Vec<u8> {
        let (start, mut out) = (self.start.unwrap_or(offset), Vec::new());
        if self.members >= u16::MAX.into() || offset >= OVERFLOW {
            out.put_slice(b"PK\x06\x06");
            out.put_u64_le(44);
            [MADE_ON_UNIX | 45, 45, 0, 0, 0, 0].into_iter().for_each(|field| out.put_u16_le(field));
            [self.members, self.members, offset - start, start]
                .into_iter()
                .for_each(|field| out.put_u64_le(field));
            out.extend(
                [&b"PK\x06\x07\0\0\0\0"[..], &offset.to_le_bytes(), &1u32.to_le_bytes()].concat(),
            );
        }
        out.put_slice(b"PK\x05\x06\0\0\0\0");
        [self.members; 2]
            .into_iter()
            .for_each(|count| out.put_u16_le(count.min(u16::MAX.into()) as u16));
        [offset - start, start]
            .into_iter()
            .for_each(|field| out.put_u32_le(field.min(OVERFLOW) as u32));
        out.put_u16_le(0);
        out
    }
}

struct Archive {
    call: Call,
    folder: VfsPath,
    chosen: VecDeque<VfsPath>,
    /// The chosen folder that is being gone through.
    walk: Option<(VfsPath, Members)>,
    /// Members to come: the path in the archive, the resolved path, the entry.
    ahead: VecDeque<(VfsPath, VfsPath, Entry)>,
    /// The file being sent, and how much of it has been.
    file: Option<(Member, Box<dyn Reader>, u64)>,
    directory: Directory,
    offset: u64,
    left_out: String,
    is_done: bool,
}

impl Archive {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.is_done {
            return Ok(None);
        }
        let piece: Bytes = match self.file.take() {
            Some((mut member, mut reader, sent)) if sent < member.entry.size => {
                let piece = reader.read(sent, 4 * PIECE_BYTES).await?;
                member.checksum.update(&piece);
                self.file = Some((member, reader, sent + piece.len() as u64));
                piece
            }
            Some((member, ..)) => {
                self.directory.add(&member).await.map(|()| member.descriptor().into())?
            }
            None => match self.begin_next().await? {
                Some(header) => header.into(),
                None => {
                    let piece = self.directory.next(self.offset).await?;
                    self.is_done = piece.is_empty();
                    if self.is_done { self.directory.end(self.offset) } else { piece }.into()
                }
            },
        };
        self.offset += piece.len() as u64;
        Ok(Some(piece))
    }

    /// What cannot be read, or has vanished, is left out, and named in a last member.
    async fn begin_next(&mut self) -> Result<Option<Vec<u8>>> {
        let fs = self.call.fs.clone();
        loop {
            let begun = match self.next_member().await {
                Ok(Some((relative, resolved, entry))) => {
                    self.begin(&*fs, &relative, &resolved, entry).await
                }
                Ok(None) => break,
                Err(error) => Err(error),
            };
            match begun {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::NotFound) =>
                {
                    if self.left_out.len() < PIECE_BYTES {
                        let path = error.path().map(|path| path.skip(self.folder.depth()));
                        self.left_out +=
                            &format!("{}: {}\n", path.unwrap_or_else(VfsPath::root), error.kind());
                    }
                }
                begun => return begun.map(Some),
            }
        }
        if self.left_out.is_empty() {
            return Ok(None);
        }
        let (note, path) = (MemoryFs::new(), VfsPath::new(LEFT_OUT)?);
        let entry =
            note.file_write(LEFT_OUT, std::mem::take(&mut self.left_out).as_bytes()).await?;
        self.begin(&note, &path, &path, entry).await.map(Some)
    }

    async fn begin(
        &mut self,
        fs: &dyn Vfs,
        relative: &VfsPath,
        resolved: &VfsPath,
        entry: Entry,
    ) -> Result<Vec<u8>> {
        let reader = if entry.is_dir() { None } else { Some(fs.open(resolved).await?) };
        let member = Member::new(
            relative,
            reader.as_ref().map_or(entry, |reader| reader.entry().clone()),
            self.offset,
        );
        let header = member.local_header();
        match reader.filter(|_| member.entry.size > 0) {
            Some(reader) => self.file = Some((member, reader, 0)),
            None => self.directory.add(&member).await?,
        }
        Ok(header)
    }

    async fn next_member(&mut self) -> Result<Option<(VfsPath, VfsPath, Entry)>> {
        while self.ahead.is_empty() {
            if let Some((top, members)) = &mut self.walk {
                let place = |within: &Folder, entry: Entry| {
                    Ok((
                        top.concat(&within.relative)?.join(&entry.name)?,
                        within.resolve(&entry)?,
                        entry,
                    ))
                };
                match members.next_page().await? {
                    Some((within, page)) => {
                        self.ahead = page
                            .into_iter()
                            .map(|entry| place(&within, entry))
                            .collect::<Result<_>>()?
                    }
                    None => self.walk = None,
                }
                continue;
            }
            let Some(relative) = self.chosen.pop_front() else { break };
            let resolved =
                self.call.fs.resolve(&self.folder.concat(&relative)?, Links::Follow).await?;
            let entry = self.call.fs.stat(&resolved, Links::Follow, Detail::Basic).await?;
            if entry.is_dir() {
                self.walk = Some((
                    relative.clone(),
                    Members::of(&self.call, &resolved, Detail::Basic, true).await?,
                ));
            }
            self.ahead.extend((!relative.is_root()).then_some((relative, resolved, entry)));
        }
        Ok(self.ahead.pop_front())
    }
}
