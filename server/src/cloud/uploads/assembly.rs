//! The MOVE that ends an upload. It is a PUT of the destination whose body is the chunks, so rights,
//! locks, preconditions, quotas, the checksum and the time hold as for any other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::body::Body;
use axum::http::header::IF_NONE_MATCH;
use axum::http::{HeaderValue, Method, StatusCode};
use bytes::Bytes;
use futures_util::stream;
use vfs_core::{Reader, Vfs};

use super::records::{Chunk, Upload};
use super::{discard, intact, order, total_length};
use crate::cloud::{Cloud, User, files};
use crate::dav::{self, DavRequest};
use crate::http::{HttpError, HttpResult, RequestBody};

const PIECE_BYTES: usize = 256 << 10;

/// An upload's content, which can be read once.
struct Content {
    cloud: Arc<Cloud>,
    fs: Arc<dyn Vfs>,
    upload: Arc<Upload>,
    /// In their order.
    chunks: Vec<Arc<Chunk>>,
    /// Whether reading has begun, and so ended the upload.
    is_taken: AtomicBool,
}

/// How far a [`Content`] has been read.
struct Cursor {
    content: Arc<Content>,
    next_chunk: usize,
    /// With the offset in it.
    reader: Option<(Box<dyn Reader>, u64)>,
}

impl Content {
    /// Ends the upload. A MOVE that is sent again after a failure must not make a file of what is left.
    async fn take(&self) -> HttpResult<()> {
        let held = self.cloud.uploads.hold(&self.upload).await?;
        let mut chunks = held.chunks().await?;
        order::sort(&mut chunks);
        if chunks != self.chunks {
            return Err(HttpError::new(StatusCode::CONFLICT, "a chunk has changed meanwhile"));
        }
        self.is_taken.store(true, Ordering::Relaxed);
        held.end(chunks).await
    }
}

impl Cursor {
    async fn next(mut self) -> HttpResult<Option<(Bytes, Self)>> {
        let content = self.content.clone();
        if !content.is_taken.load(Ordering::Relaxed) {
            content.take().await?;
        }
        loop {
            if let Some((reader, offset)) = &mut self.reader
                && *offset < reader.entry().size
            {
                // Cached bytes come without a pause, and the caller hashes them.
                tokio::task::yield_now().await;
                let piece = reader.read(*offset, PIECE_BYTES).await?;
                *offset += piece.len() as u64;
                return Ok(Some((piece, self)));
            }
            let Some(chunk) = content.chunks.get(self.next_chunk) else { return Ok(None) };
            self.next_chunk += 1;
            if chunk.size > 0 {
                let reader = content.fs.open_stage(&content.upload.target, chunk.stage).await?;
                if reader.entry().size != chunk.size {
                    return Err(lost_chunk());
                }
                // Its room is freed first, so that no byte counts twice against a quota.
                content.fs.discard_stage(&content.upload.target, chunk.stage).await?;
                self.reader = Some((reader, 0));
            }
        }
    }
}

fn lost_chunk() -> HttpError {
    HttpError::bad_request("the upload is not whole: a chunk is no longer stored; send it again")
}

/// A refusal that comes before the first byte, as for a lock, leaves the chunks for another try.
pub(super) async fn answer(
    user: &User,
    upload: Arc<Upload>,
    mut request: DavRequest,
) -> HttpResult {
    // The destination, and any tag in `If`, lie beneath `files/USER` instead of `uploads/USER`.
    let route = request.prefix.take(request.prefix.depth() - 2).join("files")?;
    request.prefix = route.join(request.prefix.name())?;
    request.path = files::destination(&request).await?;
    request.head.method = Method::PUT;
    if request.header("Overwrite")?.is_some_and(|it| it.trim().eq_ignore_ascii_case("F")) {
        request.head.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
    }
    if request.head.headers.contains_key("content-range") {
        return Err(HttpError::bad_request("the chunks make a whole file; send no Content-Range"));
    }

    let (cloud, fs) = (user.cloud.clone(), request.fs.clone());
    let mut chunks = cloud.uploads.chunks(&upload).await?;
    order::sort(&mut chunks);
    let length = order::check(&chunks, total_length(&request)?.or(upload.total))?;
    dav::check_file_size(&request, length)?;
    if intact(&*fs, &upload, &chunks).await?.len() < chunks.len() {
        return Err(lost_chunk());
    }

    let content = Arc::new(Content { cloud, fs, upload, chunks, is_taken: false.into() });
    let cursor = Cursor { content: content.clone(), next_chunk: 0, reader: None };
    let pieces = Body::from_stream(stream::try_unfold(cursor, Cursor::next));
    let body = RequestBody::on_demand(pieces, request.memory.clone());
    let answer = files::store(request, body).await;
    if answer.is_err() && content.is_taken.load(Ordering::Relaxed) {
        discard(&*content.fs, &content.upload, &content.chunks).await;
    }
    answer
}
