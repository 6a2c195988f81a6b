//! Ties a guard to the life of a response's bytes.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

/// A body that keeps a guard alive until its last byte is sent or given up. Each piece has a clone,
/// because hyper drops a body once it has buffered the last one.
pub(crate) struct GuardedBody<G> {
    pub body: Body,
    pub guard: G,
}

/// A piece of a [`GuardedBody`].
struct GuardedPiece<G> {
    bytes: Bytes,
    _guard: G,
}

impl<G> AsRef<[u8]> for GuardedPiece<G> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<G: Clone + Send + Unpin + 'static> HttpBody for GuardedBody<G> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        let guarded = |bytes| Bytes::from_owner(GuardedPiece { bytes, _guard: self.guard.clone() });
        polled.map_ok(|frame| frame.map_data(guarded))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
