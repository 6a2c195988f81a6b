//! A folder as a streamed zip file. What cannot be put in it is named in a last member.

mod choice;
mod encoder;
mod names;

use std::collections::VecDeque;
use std::fmt::Write;
use std::time::SystemTime;

use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, USER_AGENT};
use bytes::Bytes;
use futures_util::stream;
use vfs_core::{Detail, Entry, Error, ErrorKind, Kind, Links, Reader, Result, VfsPath};

use self::choice::{Choice, is_gone, locate};
use self::encoder::Encoder;
use self::names::{ShownPaths, member_name};
use super::Query;
use super::history::naming::find_original_name;
use crate::dav::members::{Folder, Members};
use crate::dav::{Caller, DavRequest, limits};
use crate::http::{HttpResult, PIECE_BYTES, RequestBody, streamed, typed};

const NOTE_NAME: &str = "LEFT OUT OF THIS ZIP";
const READ_BYTES: usize = 4 * PIECE_BYTES;
/// What a zip reserves at its start: for a listing, a download, the compressor and the first members.
const START_BYTES: usize = 4 << 20;
/// The reservation grows in steps of this size with the archive's directory.
const DIRECTORY_STEP_BYTES: usize = 1 << 20;
/// After so many failures of the storage in a row, the rest is not tried.
const MAX_FAILURES: usize = 100;

/// The URL and the body name the members to take, as paths relative to the folder; with none, it
/// takes all that their filter lets pass. A long selection comes as a form by POST, which changes
/// nothing either.
pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    let form = body.read_whole(limits::XML_BYTES).await?;
    request.memory.reserve(START_BYTES).await?;
    let in_url = request.head.uri.query().unwrap_or_default().as_bytes();
    let query = Query::parse(&[in_url, b"&", &form[..]].concat());
    let folder = request.fs.resolve(&request.path, Links::Follow).await?;
    let choice = Choice::of(&request, &folder, &query).await?;
    let agent = request.head.headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok());
    let is_for_windows = agent.is_some_and(|agent| agent.contains("Windows"));
    let is_nameless = request.path.is_root()
        || matches!(&request.caller, Caller::Guest { top, .. } if *top == request.path);
    let original = find_original_name(&*request.fs, &request.path).await;
    let name = original.as_deref().unwrap_or(request.path.name());
    let name = if is_nameless || name.is_empty() { "files" } else { name };
    let disposition = super::disposition("attachment", &format!("{name}.zip"));
    let mut archive = Archive {
        request,
        folder,
        choice,
        is_for_windows,
        walk: None,
        ahead: VecDeque::new(),
        file: None,
        encoder: Some(Encoder::new()),
        omissions: Omissions::default(),
        shown: ShownPaths::default(),
    };
    let first = archive.next().await?.unwrap_or_default();
    let rest = stream::try_unfold(archive, async |mut archive| {
        Ok(archive.next().await?.map(|piece| (piece, archive)))
    });
    let mut response = typed(StatusCode::OK, "application/zip", streamed(first, rest));
    response.headers_mut().insert(CONTENT_DISPOSITION, disposition);
    Ok(response)
}

/// What was left out, as the text of the note.
#[derive(Default)]
struct Omissions {
    lines: String,
    unlisted: u64,
    failures_in_a_row: usize,
    /// Why the zip ends early, if it does.
    end: Option<String>,
}

impl Omissions {
    fn add(&mut self, relative: &VfsPath, error: &Error) {
        let kind = error.kind();
        if self.lines.len() < PIECE_BYTES {
            let _ = writeln!(self.lines, "{relative}: {kind}");
        } else {
            self.unlisted += 1;
        }
        if !matches!(kind, ErrorKind::Forbidden | ErrorKind::NotFound) {
            tracing::warn!(error = ?error.to_string(), "left out of a zip");
            self.failures_in_a_row += 1;
        }
        if kind == ErrorKind::Unavailable || self.failures_in_a_row >= MAX_FAILURES {
            self.end = Some(kind.to_string());
        }
    }

    fn text(&self) -> String {
        let more = (self.unlisted > 0).then(|| format!("and {} more\n", self.unlisted));
        let end = self.end.as_ref().map(|cause| {
            format!("This zip ends early, and all that would have followed is missing: {cause}.\n")
        });
        [Some(self.lines.clone()), more, end].into_iter().flatten().collect()
    }
}

/// The file that is being sent.
struct OpenFile {
    relative: VfsPath,
    reader: Box<dyn Reader>,
    sent: u64,
}

/// A zip file that is being streamed.
struct Archive {
    request: DavRequest,
    folder: VfsPath,
    choice: Choice,
    is_for_windows: bool,
    /// The chosen folder that is being gone through.
    walk: Option<(VfsPath, Members)>,
    /// Members to come: the relative path, the resolved path, the entry.
    ahead: VecDeque<(VfsPath, VfsPath, Entry)>,
    file: Option<OpenFile>,
    /// None once the archive has ended.
    encoder: Option<Encoder>,
    omissions: Omissions,
    shown: ShownPaths,
}

impl Archive {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(mut encoder) = self.encoder.take() else { return Ok(None) };
        loop {
            match self.file.take() {
                Some(file) => self.continue_file(&mut encoder, file).await?,
                None if self.begin_next(&mut encoder).await? => {}
                None => return self.end(encoder).await.map(Some),
            }
            let piece = encoder.take_output();
            if !piece.is_empty() {
                self.encoder = Some(encoder);
                return Ok(Some(piece));
            }
        }
    }

    /// A file that breaks off is taken out of the archive's directory, so that its first part is
    /// not extracted as if it were the whole.
    async fn continue_file(&mut self, encoder: &mut Encoder, mut file: OpenFile) -> Result<()> {
        match file.reader.read(file.sent, READ_BYTES).await {
            Ok(piece) => {
                file.sent += piece.len() as u64;
                self.file = Some(file).filter(|file| file.sent < file.reader.entry().size);
                encoder.write(piece).await
            }
            Err(error) => {
                self.omissions.add(&file.relative, &error);
                encoder.withdraw(member_name(&file.relative, self.is_for_windows)).await
            }
        }
    }

    /// Begins the next member, or notes why not. False if there is none.
    async fn begin_next(&mut self, encoder: &mut Encoder) -> Result<bool> {
        if self.omissions.end.is_some() {
            return Ok(false);
        }
        let held_bytes = encoder.directory_bytes() + self.shown.bytes;
        let grown_bytes = held_bytes / DIRECTORY_STEP_BYTES * DIRECTORY_STEP_BYTES;
        let has_room = self.request.memory.reserve(START_BYTES + grown_bytes).await.is_ok();
        match self.next_member().await {
            Ok(None) => return Ok(false),
            Ok(Some(_)) if encoder.is_full() || !has_room => {
                self.omissions.end = Some("it has too many members; take fewer at once".into())
            }
            Ok(Some((relative, resolved, entry))) => {
                match self.begin(encoder, &relative, &resolved, entry).await {
                    Ok(()) => self.omissions.failures_in_a_row = 0,
                    Err(error) => self.omissions.add(&relative, &error),
                }
            }
            // Nothing has been sent, so the status can still tell.
            Err(error) if encoder.is_empty() && error.kind() == ErrorKind::Unavailable => {
                return Err(error);
            }
            Err(error) => {
                let path = error.path().filter(|path| path.starts_with(&self.folder));
                let relative = path.map_or_else(VfsPath::root, |p| p.skip(self.folder.depth()));
                self.omissions.add(&self.shown.of(&relative), &error);
            }
        }
        Ok(true)
    }

    async fn begin(
        &mut self,
        encoder: &mut Encoder,
        relative: &VfsPath,
        resolved: &VfsPath,
        entry: Entry,
    ) -> Result<()> {
        let name = member_name(relative, self.is_for_windows);
        if entry.is_dir() {
            return encoder.begin(name, &entry, Bytes::new()).await;
        }
        let mut reader = self.request.fs.open(resolved).await?;
        let size = reader.entry().size;
        let first = if size > 0 { reader.read(0, READ_BYTES).await? } else { Bytes::new() };
        let (sent, entry) = (first.len() as u64, reader.entry().clone());
        encoder.begin(name, &entry, first).await?;
        self.file = (sent < size).then(|| OpenFile { relative: relative.clone(), reader, sent });
        Ok(())
    }

    /// The note, if one is needed, and the archive's directory.
    async fn end(&mut self, mut encoder: Encoder) -> Result<Bytes> {
        if self.choice.is_incomplete() {
            self.omissions.lines += "Not every folder could be searched.\n";
        }
        let (note, entry) =
            (self.omissions.text(), Entry::new("", Kind::File).dated(SystemTime::now()));
        if !note.is_empty() {
            let mut name = format!("{NOTE_NAME}.txt");
            // The folder may hold the note of an earlier zip.
            while let Err(error) = encoder.begin(name, &entry, note.clone().into()).await {
                if error.kind() != ErrorKind::AlreadyExists {
                    return Err(error);
                }
                name = format!("{NOTE_NAME} {}.txt", crate::auth::random::password(1));
            }
        }
        encoder.finish().await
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
            let Some(relative) = self.choice.next().await? else { break };
            let (fs, path) = (&self.request.fs, locate(&self.folder, &relative)?);
            let found = async {
                let resolved = fs.resolve(&path, Links::Follow).await?;
                Ok::<_, Error>((fs.stat(&resolved, Links::Follow, Detail::Basic).await?, resolved))
            };
            let (entry, resolved) = match found.await {
                Err(error) if is_gone(&error) => {
                    self.omissions.add(&relative, &ErrorKind::NotFound.into());
                    continue;
                }
                found => found?,
            };
            if entry.is_dir() {
                let mut members =
                    Members::of(&self.request, &resolved, Detail::Basic, true).await?;
                members.reports_vanished = true;
                self.walk = Some((relative.clone(), members));
            }
            self.ahead.extend((!relative.is_root()).then_some((relative, resolved, entry)));
        }
        let Some((relative, resolved, entry)) = self.ahead.pop_front() else { return Ok(None) };
        let shown = self.shown.add(&relative, &locate(&self.folder, &relative)?, &entry)?;
        Ok(Some((shown, resolved, entry)))
    }
}
