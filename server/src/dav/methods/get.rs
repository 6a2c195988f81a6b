use std::collections::VecDeque;
use std::ops::Range;

use axum::body::Body;
use axum::http::header::*;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;
use vfs_core::{Detail, Entry, ErrorKind, Reader};

use crate::body::streamed;
use crate::dav::Call;
use crate::dav::guard::{Effect, Guard};
use crate::dav::headers::conditions::{Conditions, Verdict};
use crate::dav::headers::{IF, range, set_validators};
use crate::dav::media::type_of_file;
use crate::problem::{Answer, Problem, empty};
use crate::{random, web};

const READ_BYTES: usize = 256 << 10;

pub(crate) async fn answer(call: Call) -> Answer {
    if call.head.method == Method::HEAD {
        return Box::pin(in_full(call, None)).await;
    }
    let mut reader = match call.fs.open(&call.path).await {
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            return Box::pin(in_full(call, None)).await;
        }
        opened => opened.map_err(|error| call.explain(error))?,
    };
    if call.head.headers.keys().any(|name| name == RANGE || name.as_str().starts_with("if")) {
        return Box::pin(in_full(call, Some(reader))).await;
    }
    // Reads the first piece at once, so that a file that cannot be read gets an error status.
    let size = reader.entry().size;
    let first = piece_of(&mut *reader, &(0..size)).await?;
    let mut response = described(StatusCode::OK, &call, reader.entry());
    *response.body_mut() = match first.len() as u64 {
        // hyper adds the length of a body that is at hand.
        length if length == size && size > 0 => first.into(),
        length => {
            response.headers_mut().insert(CONTENT_LENGTH, size.into());
            Download {
                reader,
                parts: VecDeque::from_iter((length < size).then_some(Part::Content(length..size))),
            }
            .after(first)
        }
    };
    Ok(response)
}

/// Answers whatever is not a plain GET of a whole file.
async fn in_full(call: Call, opened: Option<Box<dyn Reader>>) -> Answer {
    let entry = match &opened {
        Some(reader) => reader.entry().clone(),
        None => call.entry(Detail::Basic).await?,
    };
    check_preconditions(&call, &entry).await?;
    if entry.is_dir() && call.head.headers.get(IF_NONE_MATCH).is_none_or(|tags| tags != "*") {
        return Box::pin(web::folder_page(call)).await;
    }
    match (Conditions::evaluate(&call.head, Some(&entry)), opened) {
        (Verdict::NotModified, _) => {
            let mut response = empty(StatusCode::NOT_MODIFIED);
            set_caching(response.headers_mut(), &entry);
            Ok(response)
        }
        (_, Some(reader)) => content(&call, &entry, reader).await,
        (_, None) => {
            let mut response = described(StatusCode::OK, &call, &entry);
            response.headers_mut().insert(CONTENT_LENGTH, entry.size.into());
            Ok(response)
        }
    }
}

/// Checks the preconditions of a request that changes nothing.
pub(super) async fn check_preconditions(call: &Call, entry: &Entry) -> Answer<()> {
    if call.head.headers.contains_key(IF) || Conditions::are_in(&call.head.headers) {
        let check = async {
            Guard::preview(call, [(&call.path, Effect::Read)])
                .await?
                .check_preconditions(Some(entry))
                .await
        };
        Box::pin(check).await?;
    }
    Ok(())
}

/// A response with the headers of a file, but for its length.
fn described(status: StatusCode, call: &Call, entry: &Entry) -> Response {
    // A link is typed by its own name, as in a listing.
    let (media_type, mut headers) = (type_of_file(call.path.name()), HeaderMap::with_capacity(8));
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
    headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    if may_run_script(media_type) {
        headers.insert(CONTENT_SECURITY_POLICY, const { HeaderValue::from_static("sandbox") });
    }
    set_caching(&mut headers, entry);
    let mut response = empty(status);
    *response.headers_mut() = headers;
    response
}

fn set_caching(headers: &mut HeaderMap, entry: &Entry) {
    headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("private, no-cache") });
    set_validators(headers, entry);
}

/// All but the types known to be inert. Browsers refuse to show PDF and media in a sandbox.
fn may_run_script(media_type: &str) -> bool {
    let is_media = ["image/", "audio/", "video/"].iter().any(|kind| media_type.starts_with(kind));
    media_type.ends_with("xml")
        || !(is_media || matches!(media_type, "application/pdf" | "application/octet-stream"))
}

async fn content(call: &Call, entry: &Entry, reader: Box<dyn Reader>) -> Answer {
    let size = entry.size;
    let wanted =
        call.header(&RANGE)?.filter(|_| Conditions::allow_range(&call.head.headers, entry));
    let ranges = wanted.map_or(Ok(None), |text| range::parse(text, size)).map_err(|cause| {
        Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, cause)
            .with_header(CONTENT_RANGE, format!("bytes */{size}"))
    })?;
    let content_range =
        |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let mut parts = VecDeque::new();
    let header = match ranges.as_deref() {
        None => {
            parts.push_back(Part::Content(0..size));
            None
        }
        Some([only]) => {
            parts.push_back(Part::Content(only.clone()));
            Some((CONTENT_RANGE, content_range(only)))
        }
        Some(several) => {
            let (boundary, media_type) = (random::uuid(), type_of_file(call.path.name()));
            for range in several {
                let fields = format!(
                    "Content-Type: {media_type}\r\nContent-Range: {}",
                    content_range(range)
                );
                parts.push_back(Part::Text(format!("\r\n--{boundary}\r\n{fields}\r\n\r\n")));
                parts.push_back(Part::Content(range.clone()));
            }
            parts.push_back(Part::Text(format!("\r\n--{boundary}--\r\n")));
            Some((CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")))
        }
    };
    let status = if header.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let length: u64 = parts.iter().map(Part::length).sum();
    let mut download = Download { reader, parts };
    let first = download.next().await?.unwrap_or_default();
    let mut response = described(status, call, entry).map(|_| download.after(first));
    response.headers_mut().insert(CONTENT_LENGTH, length.into());
    if let Some((name, value)) = header {
        response.headers_mut().insert(name, value.try_into().map_err(Problem::internal)?);
    }
    Ok(response)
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

/// The first bytes of a range; none only if that is empty.
async fn piece_of(reader: &mut dyn Reader, range: &Range<u64>) -> vfs_core::Result<Bytes> {
    let most = (range.end - range.start).min(READ_BYTES as u64) as usize;
    let piece = if most == 0 { Bytes::new() } else { reader.read(range.start, most).await? };
    if piece.is_empty() && most > 0 {
        return Err(vfs_core::Error::from(ErrorKind::Corrupt).because("the file ends early"));
    }
    Ok(piece)
}

struct Download {
    reader: Box<dyn Reader>,
    parts: VecDeque<Part>,
}

impl Download {
    async fn next(&mut self) -> vfs_core::Result<Option<Bytes>> {
        let range = match self.parts.pop_front() {
            Some(Part::Content(range)) if !range.is_empty() => range,
            Some(Part::Text(text)) => return Ok(Some(text.into())),
            _ => return Ok(None),
        };
        let piece = piece_of(&mut *self.reader, &range).await?;
        let rest = range.start + piece.len() as u64..range.end;
        if !rest.is_empty() {
            self.parts.push_front(Part::Content(rest));
        }
        Ok(Some(piece))
    }

    /// The body that goes on with this after its `first` piece.
    fn after(self, first: Bytes) -> Body {
        if self.parts.is_empty() {
            return first.into();
        }
        let next =
            async |mut download: Self| Ok(download.next().await?.map(|piece| (piece, download)));
        streamed(first, stream::try_unfold(self, next))
    }
}
