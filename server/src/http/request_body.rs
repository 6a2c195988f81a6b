//! Request bodies: their stall timeout, and how handlers read them.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::header::EXPECT;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Sleep;

use super::memory::{Need, RequestMemory};
use super::{HttpError, HttpResult, LISTING_BYTES};

/// How long the rest of a refused body is read. Most clients look at the answer only once they
/// have sent everything, and would see a reset connection instead of it.
const LINGER: Duration = Duration::from_secs(30);
/// The most that a streamed body reserves: for the batch that a backend gathers, and the one that
/// it stores meanwhile.
const STREAMED_BYTES: u64 = 3 << 19;
/// A body that is read whole needs no reservation up to this size.
const SMALL_WHOLE_BYTES: usize = 4 << 10;
/// A parsed body may take this many times its size, as XML of empty elements does.
const PARSED_FACTOR: usize = 64;
/// The most that a body takes with its parsed form, given the limits on XML.
const PARSED_BYTES: usize = 16 << 20;

/// A body that counts its bytes, fails when the client stalls, and is drained if it is dropped early.
struct WatchedBody {
    inner: Body,
    /// True while the client waits for `100 Continue`, which the first read sends.
    awaits_continue: bool,
    has_ended: bool,
    stall_timeout: Duration,
    stall: Option<Pin<Box<Sleep>>>,
    received_bytes: Counter,
}

/// Puts a request's body under watch, so that any layer or handler may drop it unread.
pub(crate) fn watched(
    body: Body,
    headers: &HeaderMap,
    stall_timeout: Duration,
    received_bytes: &Counter,
) -> Body {
    if body.is_end_stream() {
        return body;
    }
    Body::new(WatchedBody {
        inner: body,
        awaits_continue: headers.contains_key(EXPECT),
        has_ended: false,
        stall_timeout,
        stall: None,
        received_bytes: received_bytes.clone(),
    })
}

impl HttpBody for WatchedBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<HttpResult<Frame<Bytes>>>> {
        self.awaits_continue = false;
        let frame = match Pin::new(&mut self.inner).poll_frame(cx) {
            Poll::Ready(frame) => frame.map(|frame| frame.map_err(cut_off)),
            Poll::Pending => {
                let timeout = self.stall_timeout;
                let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
                ready!(stall.poll_unpin(cx));
                let cause = format!("nothing of the body came for {timeout:?}");
                Some(Err(HttpError::new(StatusCode::REQUEST_TIMEOUT, cause)))
            }
        };
        self.stall = None;
        match &frame {
            Some(Ok(frame)) => {
                self.received_bytes.inc_by(frame.data_ref().map_or(0, |data| data.len() as u64));
            }
            _ => self.has_ended = true,
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

fn cut_off(error: impl std::fmt::Display) -> HttpError {
    HttpError::bad_request(format!("the body ended before it was complete: {error}"))
}

impl Drop for WatchedBody {
    fn drop(&mut self) {
        if !self.has_ended
            && !self.inner.is_end_stream()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let mut rest = std::mem::take(&mut self.inner);
            // A client need not wait for `100 Continue`. Reading before the answer is out would send it.
            let pause = Duration::from_millis(if self.awaits_continue { 200 } else { 0 });
            let discard = async move {
                tokio::time::sleep(pause).await;
                while let Some(Ok(_)) = rest.frame().await {}
            };
            runtime.spawn(tokio::time::timeout(LINGER, discard));
        }
    }
}

/// A request's body, as handlers extract it.
pub(crate) struct RequestBody {
    body: Body,
    /// What [`has_arrived`](Self::has_arrived) has taken from `body`.
    peeked: Option<Option<Result<Frame<Bytes>, axum::Error>>>,
    expects_continue: bool,
    memory: RequestMemory,
    announced_bytes: Option<u64>,
    received_bytes: u64,
}

impl<S: Sync> FromRequest<S> for RequestBody {
    type Rejection = HttpError;

    async fn from_request(request: Request, _: &S) -> HttpResult<Self> {
        let expects_continue = request.headers().contains_key(EXPECT);
        let memory = RequestMemory::of(request.extensions())?;
        let announced_bytes = request.body().size_hint().exact();
        Ok(Self {
            body: request.into_body(),
            peeked: None,
            expects_continue,
            memory,
            announced_bytes,
            received_bytes: 0,
        })
    }
}

impl RequestBody {
    /// A body that the server makes in a client's place. Like one that awaits `100 Continue`, it is
    /// not touched before the request has been checked.
    pub fn on_demand(body: Body, memory: RequestMemory) -> Self {
        let (peeked, announced_bytes) = (None, None);
        Self { body, peeked, expects_continue: true, memory, announced_bytes, received_bytes: 0 }
    }

    /// The announced length, as long as nothing has been read.
    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    /// Whether the client sends it only after `100 Continue`, which the first read sends.
    pub fn awaits_continue(&self) -> bool {
        self.expects_continue
    }

    /// Whether all of it can be had without waiting.
    pub fn has_arrived(&mut self) -> bool {
        if !self.expects_continue && self.peeked.is_none() {
            self.peeked = self.body.frame().now_or_never();
        }
        self.body.is_end_stream()
    }

    /// Waits for the memory to stream it into a backend. Meanwhile nothing is read, which holds the
    /// client back.
    pub fn reserve(&self) -> impl Future<Output = HttpResult<()>> + Send {
        let length = match self.announced_bytes {
            Some(length) => length,
            None if self.received_bytes <= RequestMemory::FREE_BYTES as u64 / 2 => 0,
            None => u64::MAX,
        };
        // A buffer that grows by doubling may be twice as large as its content.
        self.memory.reserve_for(Need::Upload, length.saturating_mul(2).min(STREAMED_BYTES) as usize)
    }

    /// The next piece of a body that is streamed.
    pub async fn next(&mut self) -> HttpResult<Option<Bytes>> {
        self.reserve().await?;
        let piece = self.next_piece().await?;
        self.received_bytes += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        Ok(piece)
    }

    async fn next_piece(&mut self) -> HttpResult<Option<Bytes>> {
        while self.peeked.is_some() || !self.body.is_end_stream() {
            let frame = match self.peeked.take() {
                Some(frame) => frame,
                None => self.body.frame().await,
            };
            let Some(frame) = frame else { break };
            let frame = frame
                .map_err(|error| error.into_inner().downcast().map_or_else(cut_off, |own| *own))?;
            if let Some(data) = frame.into_data().ok().filter(|data| !data.is_empty()) {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    /// All of it. The memory for a large one is reserved in one go, with that to parse and answer it.
    pub async fn read_whole(&mut self, limit: usize) -> HttpResult<Vec<u8>> {
        let too_large = || HttpError::too_large(format!("this body has at most {limit} bytes"));
        if self.length().is_some_and(|length| length > limit as u64) {
            return Err(too_large());
        }
        let (mut whole, announced) = (Vec::new(), self.length().map(|length| length as usize));
        let cost = (announced.unwrap_or(limit) * PARSED_FACTOR).min(PARSED_BYTES) + LISTING_BYTES;
        loop {
            if announced.unwrap_or(whole.len()) > SMALL_WHOLE_BYTES {
                self.memory.reserve(cost).await?;
            }
            let Some(piece) = self.next_piece().await? else { return Ok(whole) };
            if whole.len() + piece.len() > limit {
                return Err(too_large());
            }
            whole.extend_from_slice(&piece);
        }
    }
}
