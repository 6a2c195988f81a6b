use std::collections::VecDeque;
use std::ops::Range;

use axum::body::Body;
use axum::http::header::*;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;
use vfs_core::{Detail, Entry, ErrorKind, Reader};

use crate::dav::DavRequest;
use crate::dav::headers::conditions::{Conditions, Verdict};
use crate::dav::headers::fields::{Description, Validators};
use crate::dav::headers::range;
use crate::dav::media::type_of_file;
use crate::dav::preconditions::{Effect, Preconditions, has_preconditions};
use crate::http::{HttpError, HttpResult, empty, streamed};
use crate::reply::{Reply, WholeFile};
use crate::{random, web};

const READ_BYTES: usize = 256 << 10;

pub(crate) async fn answer(request: DavRequest) -> HttpResult<Reply> {
    if request.head.method == Method::HEAD {
        return Box::pin(without_content(request)).await.map(Reply::Any);
    }
    let reader = match request.fs.open(&request.path).await {
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            return Box::pin(without_content(request)).await.map(Reply::Any);
        }
        opened => opened.map_err(|error| request.explain(error))?,
    };
    if Conditions::may_concern_a_read(&request.head.headers)
        && let Some(response) = Box::pin(unless_modified(&request, reader.entry())).await?
    {
        return Ok(response.into());
    }
    let ranges = wanted_ranges(&request, reader.entry())?;
    content(reader, request.path.name(), ranges, request.head.headers).await
}

/// Answers a HEAD, or any request for a folder.
async fn without_content(request: DavRequest) -> HttpResult {
    let entry = request.entry(Detail::Basic).await?;
    if entry.is_dir() && request.head.headers.get(IF_NONE_MATCH).is_none_or(|tags| tags != "*") {
        check_preconditions(&request, &entry).await?;
        return web::folder_page(request).await;
    }
    if let Some(response) = unless_modified(&request, &entry).await? {
        return Ok(response);
    }
    let mut response = description(request.path.name(), &entry).response(request.head.headers);
    response.headers_mut().insert(CONTENT_LENGTH, entry.size.into());
    Ok(response)
}

/// Checks the preconditions, and gives the answer if the client's copy is current.
async fn unless_modified(request: &DavRequest, entry: &Entry) -> HttpResult<Option<Response>> {
    check_preconditions(request, entry).await?;
    Ok((Conditions::evaluate(&request.head, Some(entry)) == Verdict::NotModified).then(|| {
        let mut response = empty(StatusCode::NOT_MODIFIED);
        Validators::of(entry).add_for_caches(response.headers_mut());
        response
    }))
}

/// Checks the preconditions of a request that changes nothing.
pub(super) async fn check_preconditions(request: &DavRequest, entry: &Entry) -> HttpResult<()> {
    if has_preconditions(request) {
        let check = async {
            Preconditions::preview(request, [(&request.path, Effect::Read)])
                .await?
                .check_preconditions(Some(entry))
                .await
        };
        Box::pin(check).await?;
    }
    Ok(())
}

fn description(name: &str, entry: &Entry) -> Description {
    // A link is typed by its own name, as in a listing.
    Description { media_type: type_of_file(name), validators: Validators::of(entry) }
}

/// The answer's headers take the room of the `spare` ones.
pub(crate) async fn content(
    reader: Box<dyn Reader>,
    name: &str,
    ranges: Option<Vec<Range<u64>>>,
    spare: HeaderMap,
) -> HttpResult<Reply> {
    let (mut download, ranged) = match ranges {
        None => (Download::whole(reader), None),
        Some(ranges) => {
            let (parts, header) = parts_of(&ranges, reader.entry().size, name);
            (Download { reader, current: 0..0, later: parts }, Some(header))
        }
    };
    let length = download.length();
    // Read at once, so that a file that cannot be read gets an error status.
    let first = download.next().await?.unwrap_or_default();
    let description = description(name, download.reader.entry());
    if ranged.is_none() && download.length() == 0 {
        return Ok(Reply::File(WholeFile { description, content: first, spare }));
    }
    let mut response = description.response(spare);
    if let Some((name, value)) = ranged {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        response.headers_mut().insert(name, value.try_into().map_err(HttpError::internal)?);
    }
    response.headers_mut().insert(CONTENT_LENGTH, length.into());
    *response.body_mut() = download.after(first);
    Ok(response.into())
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
    let (boundary, media_type, mut parts) = (random::uuid(), type_of_file(name), VecDeque::new());
    for range in ranges {
        let fields =
            format!("Content-Type: {media_type}\r\nContent-Range: {}", content_range(range));
        parts.push_back(Part::Text(format!("\r\n--{boundary}\r\n{fields}\r\n\r\n")));
        parts.push_back(Part::Content(range.clone()));
    }
    parts.push_back(Part::Text(format!("\r\n--{boundary}--\r\n")));
    (parts, (CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")))
}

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

struct Download {
    reader: Box<dyn Reader>,
    /// What is left of the range being sent.
    current: Range<u64>,
    later: VecDeque<Part>,
}

impl Download {
    fn whole(reader: Box<dyn Reader>) -> Self {
        Self { current: 0..reader.entry().size, reader, later: VecDeque::new() }
    }

    /// Of what is left.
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
        let most = (self.current.end - self.current.start).min(READ_BYTES as u64) as usize;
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
