//! Small copies of pictures, for the page and the sync clients. Each is made once for a content and
//! a size, within bounds that hold for the whole process.

mod decode;
mod shrink;

use std::num::NonZero;
use std::sync::LazyLock;
use std::time::Duration;

use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use vfs_core::{Detail, ErrorKind, Links, Reader, VfsPath};

use self::decode::Source;
use crate::dav::{DavRequest, is_current, read_whole, revalidated, type_of_file};
use crate::http::{HttpError, HttpResult};
use crate::state::FactKind;

const LARGEST_SIDE: u32 = 2048;
const FILE_BYTES: u64 = 64 << 20;
/// The most pictures that are read and decoded at once, however many cores there are.
const MOST_AT_ONCE: usize = 4;
/// What all decoding together may take, and so also that of one picture.
const DECODING_MIB: u32 = 384;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A permit for each picture under way. It is taken before those of [`DECODING`].
static TURNS: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get).min(MOST_AT_ONCE))
});
/// A permit for each MiB.
static DECODING: Semaphore = Semaphore::const_new(DECODING_MIB as usize);

/// Whether a file of this name can have one.
pub(crate) fn has_thumbnail(name: &str) -> bool {
    matches!(type_of_file(name), "image/jpeg" | "image/png" | "image/webp" | "image/gif")
}

/// The picture at `path`, upright and fitted into a square of `side` pixels. It is never enlarged.
pub(crate) async fn answer(request: &DavRequest, path: &VfsPath, side: u32) -> HttpResult {
    // Opening is what checks the right to read, so it comes before the cache.
    let mut reader = request.fs.open(path).await.map_err(|error| match error.kind() {
        ErrorKind::IsADirectory => refusal("a folder has no thumbnail"),
        _ => request.explain(error),
    })?;
    let entry = reader.entry().clone();
    if !has_thumbnail(path.name()) {
        return Err(refusal("only JPEG, PNG, WebP and GIF files have thumbnails"));
    }
    if entry.size > FILE_BYTES {
        return Err(refusal("this picture is too large for a thumbnail"));
    }
    if is_current(&request.head, &entry) {
        return Ok(revalidated(StatusCode::NOT_MODIFIED, &entry));
    }
    let side = side.clamp(1, LARGEST_SIDE);
    let mut thumbnail = cached_or_made(request, path, &mut *reader, side).await?;
    if !matches!(request.memory.reserve(thumbnail.len()).now_or_never(), Some(Ok(()))) {
        // A request that waits for memory must not hold that memory meanwhile.
        let bytes = std::mem::take(&mut thumbnail).len();
        request.memory.reserve(bytes).await?;
        thumbnail = cached_or_made(request, path, &mut *reader, side).await?;
    }
    let Ok(format) = image::guess_format(&thumbnail) else {
        return Err(refusal("this picture is damaged, or too large for a thumbnail"));
    };
    let mut response = revalidated(StatusCode::OK, &entry).map(|_| thumbnail.into());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(format.to_mime_type()));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}

/// Empty if the picture cannot have one. That is cached too, so it is not tried again.
async fn cached_or_made(
    request: &DavRequest,
    path: &VfsPath,
    reader: &mut dyn Reader,
    side: u32,
) -> HttpResult<Bytes> {
    let (cache, etag) = (&request.dav.derived, reader.entry().etag);
    let variant = format!("v1 {side}");
    let key = cache.key(FactKind::Thumbnail, &*request.fs, path, reader.entry(), &variant);
    if let Some(cached) = cache.get(key).await {
        return Ok(cached);
    }
    let turn = permits(&TURNS, 1).await?;
    // Another request may have made it while this one waited.
    if let Some(cached) = cache.get(key).await {
        return Ok(cached);
    }
    let made = make(read_whole(reader).await?, side, turn).await?;
    // In a plain folder, another program may have written while the file was read.
    let now = request.fs.stat(path, Links::Follow, Detail::Basic).await;
    if now.is_ok_and(|now| now.etag == etag) {
        cache.put(key, made.clone()).await;
    }
    Ok(made)
}

/// The permits go along to the blocking threads, which work on when the client hangs up. A decoder
/// that panics costs only this picture.
async fn make(file: Vec<u8>, side: u32, turn: SemaphorePermit<'static>) -> HttpResult<Bytes> {
    let examined = tokio::task::spawn_blocking(move || (Source::examine(file, side), turn)).await;
    let Ok((Some(source), turn)) = examined else { return Ok(Bytes::new()) };
    let shrinking_bytes = source.picture_bytes + shrink::bytes_for(source.size, side);
    let needed = source.decoding_bytes.max(shrinking_bytes).div_ceil(1 << 20);
    if needed > DECODING_MIB.into() {
        return Ok(Bytes::new());
    }
    // The worst case is no reason to refuse a picture, but it keeps others from being decoded beside it.
    let at_worst = (needed + (source.unforeseeable_bytes >> 20)).min(DECODING_MIB.into());
    let memory = permits(&DECODING, at_worst as u32).await?;
    let made = tokio::task::spawn_blocking(move || {
        let _held = (turn, memory);
        shrink::thumbnail(source.decode()?, side)
    });
    Ok(made.await.ok().flatten().unwrap_or_default().into())
}

async fn permits(of: &'static Semaphore, count: u32) -> HttpResult<SemaphorePermit<'static>> {
    let waited = tokio::time::timeout(LONGEST_WAIT, of.acquire_many(count)).await;
    waited.ok().and_then(Result::ok).ok_or_else(|| {
        HttpError::new(StatusCode::SERVICE_UNAVAILABLE, "too many thumbnails are being made")
            .with_header(RETRY_AFTER, 5)
    })
}

fn refusal(cause: &str) -> HttpError {
    HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause)
}
