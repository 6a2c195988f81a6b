//! Response bodies that are sent while they are produced.

use axum::body::Body;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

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

/// A source of text that comes in pieces.
pub(crate) trait Producer: Send + 'static {
    /// Appends some more; false once there is no more.
    fn produce(&mut self, out: &mut String) -> impl Future<Output = vfs_core::Result<bool>> + Send;

    /// Whether the next part is slow to come, so that what there is should be sent now.
    fn is_waiting(&self) -> bool {
        false
    }
}

/// How much text is gathered before it is sent.
pub(crate) const PIECE_BYTES: usize = 64 << 10;
/// What a listing reserves: for a page of entries, and for the pieces that wait to be sent.
pub(crate) const LISTING_BYTES: usize = 1 << 20;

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
            if producer.is_waiting() {
                break;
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
