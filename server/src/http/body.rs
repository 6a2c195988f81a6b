//! Request and response bodies.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header::EXPECT;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Frame;
use prometheus_client::metrics::counter::Counter;

use crate::http::{HttpError, HttpResult};
use crate::waking::when_woken;

/// How long the rest of a refused body is read. Most clients look at the answer only once they
/// have sent everything, and would see a reset connection instead of it.
const LINGER: Duration = Duration::from_secs(30);
/// How much of an answer is sent before other connections get a turn.
const TURN_BYTES: usize = 1 << 20;

pub(crate) struct RequestBody {
    body: Body,
    /// What a look ahead has taken from `body`.
    peeked: Option<Option<Result<Frame<Bytes>, axum::Error>>>,
    /// False while the client waits for `100 Continue`, which reading would send.
    is_flowing: bool,
    is_over: bool,
    /// How long the client may send nothing.
    patience: Duration,
    /// None without a body, for every thread would contend for the clone.
    received: Option<Counter>,
}

impl RequestBody {
    pub fn new(body: Body, headers: &HeaderMap, patience: Duration, received: &Counter) -> Self {
        let received = (!body.is_end_stream()).then(|| received.clone());
        let is_flowing = !headers.keys().any(|name| matches!(*name, EXPECT));
        Self { body, peeked: None, is_flowing, is_over: false, patience, received }
    }

    /// The announced length.
    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    pub fn awaits_continue(&self) -> bool {
        !self.is_flowing
    }

    /// Whether all of it can be had without waiting. Ask for its [length](Self::length) first.
    pub fn has_arrived(&mut self) -> bool {
        if self.is_flowing && self.peeked.is_none() {
            self.peeked = self.body.frame().now_or_never();
        }
        self.body.is_end_stream()
    }

    pub async fn next(&mut self) -> HttpResult<Option<Bytes>> {
        self.is_flowing = true;
        while self.peeked.is_some() || !self.body.is_end_stream() {
            let frame = match self.peeked.take() {
                Some(frame) => frame,
                None => {
                    tokio::time::timeout(self.patience, self.body.frame()).await.map_err(|_| {
                        self.is_over = true;
                        HttpError::new(
                            StatusCode::REQUEST_TIMEOUT,
                            format!("nothing of the body came for {:?}", self.patience),
                        )
                    })?
                }
            };
            let Some(frame) = frame else { break };
            let frame = frame.map_err(|error| {
                self.is_over = true;
                HttpError::bad_request(format!("the body ended before it was complete: {error}"))
            })?;
            if let Some(data) = frame.into_data().ok().filter(|data| !data.is_empty()) {
                self.received.as_ref().map(|received| received.inc_by(data.len() as u64));
                return Ok(Some(data));
            }
        }
        self.is_over = true;
        Ok(None)
    }

    pub async fn read_whole(&mut self, limit: usize) -> HttpResult<Vec<u8>> {
        let too_large = || HttpError::too_large(format!("this body has at most {limit} bytes"));
        if self.length().is_some_and(|length| length > limit as u64) {
            return Err(too_large());
        }
        let mut whole = Vec::new();
        while let Some(piece) = self.next().await? {
            if whole.len() + piece.len() > limit {
                return Err(too_large());
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if !self.is_over
            && !self.body.is_end_stream()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let mut rest = std::mem::take(&mut self.body);
            // A client need not wait for `100 Continue`. Reading before the answer is out would send it.
            let pause = if self.is_flowing { Duration::ZERO } else { Duration::from_millis(200) };
            let discard = async move {
                tokio::time::sleep(pause).await;
                while let Some(Ok(_)) = rest.frame().await {}
            };
            runtime.spawn(tokio::time::timeout(LINGER, discard));
        }
    }
}

/// A response body that starts with `first`. A later error breaks the connection, so that the
/// client cannot take the part for the whole.
pub(crate) fn streamed(
    first: Bytes,
    rest: impl Stream<Item = vfs_core::Result<Bytes>> + Send + 'static,
) -> Body {
    let rest =
        rest.inspect_err(|error| tracing::warn!(error = ?error.to_string(), "answer cut off"));
    Body::from_stream(taking_turns(stream::iter([Ok(first)]).chain(rest)))
}

/// A cached file that goes to a fast client never waits. Its thread would then not look at the
/// other connections, and neither would a thread that sleeps.
fn taking_turns(
    pieces: impl Stream<Item = vfs_core::Result<Bytes>>,
) -> impl Stream<Item = vfs_core::Result<Bytes>> {
    let mut sent = 0;
    pieces.and_then(move |piece| {
        let is_due = sent >= TURN_BYTES;
        sent = if is_due { 0 } else { sent } + piece.len();
        async move {
            if is_due {
                // hyper polls a pending body again at once, which would end a bare yield.
                when_woken(tokio::task::yield_now()).await;
            }
            Ok(piece)
        }
    })
}

/// Text that is produced in pieces.
pub(crate) trait Producer: Send + 'static {
    /// Appends some more; false once there is no more.
    fn produce(&mut self, out: &mut String) -> impl Future<Output = vfs_core::Result<bool>> + Send;
}

/// How much text is gathered before it is sent.
pub(crate) const PIECE_BYTES: usize = 64 << 10;

/// The body that starts with `out` and goes on with what `producer` gives. A short one has a
/// length, and an early failure is still an error status.
pub(crate) async fn produced<P: Producer>(out: String, producer: P) -> vfs_core::Result<Body> {
    async fn piece<P: Producer>(
        mut out: String,
        mut producer: P,
    ) -> vfs_core::Result<(Bytes, Option<P>)> {
        while out.len() < PIECE_BYTES {
            if !producer.produce(&mut out).await? {
                return Ok((out.into(), None));
            }
        }
        Ok((out.into(), Some(producer)))
    }
    Ok(match piece(out, producer).await? {
        (whole, None) => whole.into(),
        (first, more) => {
            let next = |producer: Option<P>| async {
                let Some(producer) = producer else { return Ok(None) };
                piece(String::with_capacity(PIECE_BYTES + 4096), producer).await.map(Some)
            };
            streamed(first, stream::try_unfold(more, next))
        }
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn an_answer_that_never_waits_lets_other_connections_be_heard() {
        const PIECES: usize = 64;
        let piece = Bytes::from(vec![7; TURN_BYTES / 4]);
        let (mut client, mut other) = tokio::net::UnixStream::pair().unwrap();
        let heard = tokio::spawn(async move { other.read_u8().await });
        let mut body = streamed(piece.clone(), stream::repeat(piece).take(PIECES - 1).map(Ok));
        let send = async move {
            client.write_u8(1).await.unwrap();
            let (mut sent, mut sent_before) = (0, 0);
            // Like hyper, it asks twice before it gives its thread up.
            while let Some(frame) = std::future::poll_fn(|cx| {
                let first = body.frame().poll_unpin(cx);
                if first.is_ready() { first } else { body.frame().poll_unpin(cx) }
            })
            .await
            {
                assert_eq!(frame.unwrap().into_data().unwrap().len(), TURN_BYTES / 4);
                sent += 1;
                sent_before += usize::from(!heard.is_finished());
            }
            (sent, sent_before)
        };
        let (sent, sent_before) = tokio::spawn(send).await.unwrap();
        assert_eq!(sent, PIECES);
        assert!(sent_before <= 8, "{sent_before} pieces came first");
    }
}
