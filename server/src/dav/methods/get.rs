//! GET and HEAD.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header::*;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;
use uuid::Uuid;
use vfs_core::{Detail, Entry, ErrorKind, Reader, Vfs};

use crate::dav::DavRequest;
use crate::dav::headers::conditions::{Conditions, is_current};
use crate::dav::headers::describe::{file_response, revalidated};
use crate::dav::headers::range;
use crate::dav::media::{type_of_file, with_charset};
use crate::dav::preconditions::check_for_reading;
use crate::http::memory::RequestMemory;
use crate::http::{HttpError, HttpResult, streamed};

/// The size of a download's pieces, and the memory that it reserves for those that wait to be sent.
const WIDE: (usize, u64) = (256 << 10, 1 << 20);
/// The same while memory is short. hyper queues 16 pieces, and a store holds the chunks they are of.
const NARROW: (usize, u64) = (8 << 10, 320 << 10);

/// What a GET or HEAD has found.
pub(crate) enum GetOutcome {
    Answer(Response),
    /// A collection, whose preconditions hold.
    Collection(Box<DavRequest>),
}

pub(crate) async fn answer(request: DavRequest) -> HttpResult<GetOutcome> {
    if request.head.method == Method::HEAD {
        return without_content(request).await;
    }
    let reader = match request.fs.open(&request.path).await {
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            return without_content(request).await;
        }
        opened => opened.map_err(|error| request.explain(error))?,
    };
    let entry = reader.entry().clone();
    if let Some(response) = unless_modified(&request, &entry).await? {
        return Ok(GetOutcome::Answer(response));
    }
    let mut response = file_response(request.path.name(), &entry);
    let (current, later) = match wanted_ranges(&request, &entry)? {
        None => (0..entry.size, VecDeque::new()),
        Some(ranges) => {
            let (parts, (name, value)) = parts_of(&ranges, entry.size, request.path.name());
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response.headers_mut().insert(name, value.try_into().map_err(HttpError::internal)?);
            (0..0, parts)
        }
    };
    let mut download = Download { reader, current, later, piece_bytes: WIDE.0, _fs: request.fs };
    download.reserve(&request.memory).await?;
    response.headers_mut().insert(CONTENT_LENGTH, download.length().into());
    // Read at once, so that a file that cannot be read gets an error status.
    let first = download.next().await?.unwrap_or_default();
    *response.body_mut() = download.after(first);
    Ok(GetOutcome::Answer(response))
}

/// Answers a HEAD, or any request for a folder.
async fn without_content(request: DavRequest) -> HttpResult<GetOutcome> {
    let entry = request.entry(Detail::Basic).await?;
    if entry.is_dir() && request.head.headers.get(IF_NONE_MATCH).is_none_or(|tags| tags != "*") {
        check_for_reading(&request, &entry).await?;
        return Ok(GetOutcome::Collection(request.into()));
    }
    Ok(GetOutcome::Answer(unless_modified(&request, &entry).await?.unwrap_or_else(|| {
        let mut response = file_response(request.path.name(), &entry);
        response.headers_mut().insert(CONTENT_LENGTH, entry.size.into());
        response
    })))
}

/// Checks the preconditions, and gives the answer if the client's copy is current.
async fn unless_modified(request: &DavRequest, entry: &Entry) -> HttpResult<Option<Response>> {
    check_for_reading(request, entry).await?;
    Ok(is_current(&request.head, entry).then(|| revalidated(StatusCode::NOT_MODIFIED, entry)))
}

/// None for the whole file.
fn wanted_ranges(request: &DavRequest, entry: &Entry) -> HttpResult<Option<Vec<Range<u64>>>> {
    let wanted =
        request.header("Range")?.filter(|_| Conditions::allow_range(&request.head.headers, entry));
    wanted.map_or(Ok(None), |text| range::parse(text, entry.size)).map_err(|cause| {
        HttpError::new(StatusCode::RANGE_NOT_SATISFIABLE, cause)
            .with_header(CONTENT_RANGE, format!("bytes */{}", entry.size))
    })
}

/// The body of a 206, and the header that describes it.
fn parts_of(
    ranges: &[Range<u64>],
    size: u64,
    name: &str,
) -> (VecDeque<Part>, (HeaderName, String)) {
    let content_range =
        |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    if let [only] = ranges {
        return ([Part::Content(only.clone())].into(), (CONTENT_RANGE, content_range(only)));
    }
    let (boundary, media_type, mut parts) =
        (Uuid::new_v4(), with_charset(type_of_file(name)), VecDeque::new());
    for range in ranges {
        let fields =
            format!("Content-Type: {media_type}\r\nContent-Range: {}", content_range(range));
        parts.push_back(Part::Text(format!("\r\n--{boundary}\r\n{fields}\r\n\r\n")));
        parts.push_back(Part::Content(range.clone()));
    }
    parts.push_back(Part::Text(format!("\r\n--{boundary}--\r\n")));
    (parts, (CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")))
}

/// A stretch of a 206 body: a multipart heading, or bytes of the file.
enum Part {
    Text(String),
    Content(Range<u64>),
}

impl Part {
    fn length(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::Content(range) => range.end - range.start,
        }
    }
}

/// The rest of a response body that is read from a file.
struct Download {
    reader: Box<dyn Reader>,
    /// What is left of the range being sent.
    current: Range<u64>,
    later: VecDeque<Part>,
    piece_bytes: usize,
    /// Tells a reload that the store is still in use.
    _fs: Arc<dyn Vfs>,
}

impl Download {
    /// Waits for memory, and makes do with small pieces unless there is plenty.
    async fn reserve(&mut self, memory: &RequestMemory) -> HttpResult<()> {
        let length = self.length();
        if length > NARROW.1 && !memory.try_reserve_spare(length.min(WIDE.1) as usize) {
            self.piece_bytes = NARROW.0;
        }
        memory.reserve(length.min(NARROW.1) as usize).await
    }

    /// The bytes that are left to send.
    fn length(&self) -> u64 {
        self.current.end - self.current.start + self.later.iter().map(Part::length).sum::<u64>()
    }

    async fn next(&mut self) -> vfs_core::Result<Option<Bytes>> {
        while self.current.is_empty() {
            match self.later.pop_front() {
                Some(Part::Content(range)) => self.current = range,
                Some(Part::Text(text)) => return Ok(Some(text.into())),
                None => return Ok(None),
            }
        }
        let most = (self.current.end - self.current.start).min(self.piece_bytes as u64) as usize;
        let piece = self.reader.read(self.current.start, most).await?;
        if piece.is_empty() {
            return Err(vfs_core::Error::from(ErrorKind::Corrupt).because("the file ends early"));
        }
        self.current.start = self.current.end.min(self.current.start + piece.len() as u64);
        Ok(Some(piece))
    }

    /// The body that goes on with this after its `first` piece.
    fn after(self, first: Bytes) -> Body {
        if self.length() == 0 {
            return first.into();
        }
        let next =
            async |mut download: Self| Ok(download.next().await?.map(|piece| (piece, download)));
        streamed(first, stream::try_unfold(self, next))
    }
}
