//! Request and response bodies.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header::EXPECT;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use prometheus_client::metrics::counter::Counter;

use crate::problem::{Answer, Problem};

/// How long the rest of a refused body is read. Most clients look at the answer only once they
/// have sent everything, and would see a reset connection instead of it.
const LINGER: Duration = Duration::from_secs(30);

pub(crate) struct RequestBody {
    body: Body,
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
        Self { body, is_flowing: !headers.contains_key(EXPECT), is_over: false, patience, received }
    }

    /// The announced length.
    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    pub fn awaits_continue(&self) -> bool {
        !self.is_flowing
    }

    pub async fn next(&mut self) -> Answer<Option<Bytes>> {
        self.is_flowing = true;
        while !self.body.is_end_stream() {
            let frame =
                tokio::time::timeout(self.patience, self.body.frame()).await.map_err(|_| {
                    self.is_over = true;
                    Problem::new(
                        StatusCode::REQUEST_TIMEOUT,
                        format!("nothing of the body came for {:?}", self.patience),
                    )
                })?;
            let Some(frame) = frame else { break };
            let frame = frame.map_err(|error| {
                self.is_over = true;
                Problem::bad_request(format!("the body ended before it was complete: {error}"))
            })?;
            if let Some(data) = frame.into_data().ok().filter(|data| !data.is_empty()) {
                self.received.as_ref().map(|received| received.inc_by(data.len() as u64));
                return Ok(Some(data));
            }
        }
        self.is_over = true;
        Ok(None)
    }

    pub async fn read_whole(&mut self, limit: usize) -> Answer<Vec<u8>> {
        let too_large = || Problem::too_large(format!("this body has at most {limit} bytes"));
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
    Body::from_stream(stream::iter([Ok(first)]).chain(rest))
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
