//! Tells an idle connection from one that is working, however slowly.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use prometheus_client::metrics::counter::Counter;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::tcp;
use crate::http::Seat;

/// What a connection has been doing.
pub(super) struct Activity {
    /// Whom it has been working for.
    pub seat: Arc<Seat>,
    /// Requests being handled. One that is reading a body has a timeout of its own.
    pub handling: AtomicUsize,
    /// Requests being handled, or whose response is still being sent.
    unanswered: AtomicUsize,
    /// What has been read since the last request was answered.
    pub head_bytes: AtomicUsize,
    /// Set by every write. Reads do not count, or a trickle of header bytes would.
    pub has_written: AtomicBool,
    pub is_write_blocked: AtomicBool,
    /// Whether a request has announced a body, and nothing has been sent or waited for since.
    pub expects_body: AtomicBool,
}

impl Activity {
    pub fn new(seat: Arc<Seat>) -> Self {
        let (handling, unanswered, head_bytes, has_written, is_write_blocked) = Default::default();
        Self {
            seat,
            handling,
            unanswered,
            head_bytes,
            has_written,
            is_write_blocked,
            expects_body: false.into(),
        }
    }

    pub fn is_between_requests(&self) -> bool {
        self.unanswered.load(Relaxed) == 0
    }
}

/// A request that is being handled, for as long as this lives.
pub(super) struct Handling(Arc<Activity>);

impl Handling {
    pub fn begin(activity: Arc<Activity>) -> Self {
        activity.handling.fetch_add(1, Relaxed);
        activity.head_bytes.store(0, Relaxed);
        Self(activity)
    }
}

impl Drop for Handling {
    fn drop(&mut self) {
        self.0.has_written.store(true, Relaxed);
        self.0.handling.fetch_sub(1, Relaxed);
    }
}

/// A request whose response has not been sent whole, for as long as this lives.
pub(super) struct Unanswered(Arc<Activity>);

impl Unanswered {
    pub fn begin(activity: Arc<Activity>) -> Self {
        activity.unanswered.fetch_add(1, Relaxed);
        Self(activity)
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.unanswered.fetch_sub(1, Relaxed);
    }
}

/// A socket whose writes are counted, and noted as [`Activity`].
pub(super) struct WatchedStream<S> {
    pub stream: S,
    pub activity: Arc<Activity>,
    pub sent: Counter,
}

impl<S> WatchedStream<S> {
    fn note(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.activity.is_write_blocked.store(written.is_pending(), Relaxed);
        if let Poll::Ready(Ok(count)) = written {
            self.activity.has_written.store(true, Relaxed);
            self.activity.expects_body.store(false, Relaxed);
            self.sent.inc_by(count as u64);
        }
        written
    }
}

impl<S: AsyncRead + AsFd + Unpin> AsyncRead for WatchedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_pending() && self.activity.expects_body.swap(false, Relaxed) {
            tcp::acknowledge_now(&self.stream);
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WatchedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, data);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        data: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
