//! Keeps what hyper buffers for a connection within the memory budget.
//!
//! A connection begins *narrow*, with buffers so small that the limit on connections bounds them.
//! It becomes *wide* with a reservation, which it keeps until it closes, as hyper keeps its buffer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use axum::http::Request;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper_util::rt::TokioExecutor;
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::Peer;
use super::activity::Activity;
use crate::auth::network_of;
use crate::http::memory::{Budget, Client, Need, Owner, RequestMemory, Reservation};
use crate::http::{HttpError, HttpResult};

/// Bounds a request's head, and the buffer for each direction of HTTP/1.
const BUFFER_BYTES: usize = 256 << 10;
/// What a wide connection reserves: for HTTP/2 its window, and for HTTP/1 its read buffer, with the
/// earlier ones that a head or pieces of a body keep alive.
const WIDE_BYTES: usize = 1 << 20;
/// The longest read of a narrow connection. hyper doubles its buffer whenever a read fills it, so
/// this keeps that at 16 KiB.
const NARROW_READ_BYTES: usize = 15 << 10;
/// How much of a head a narrow connection takes.
const NARROW_HEAD_BYTES: usize = 32 << 10;
/// The window that every HTTP/2 connection begins with.
const NARROW_WINDOW_BYTES: usize = 65_535;
const HTTP2_STREAMS: u32 = 64;
/// An HTTP/2 stream takes another piece of its response once less than this is unsent.
const HTTP2_SEND_BYTES: usize = 128 << 10;
/// What a header takes beside its text: in hyper's map, and in the handler's copy of that.
const HEADER_BYTES: usize = 256;

/// The budget, as one connection uses it.
#[derive(Clone)]
pub(super) struct ConnectionMemory {
    budget: Budget,
    client: Client,
}

impl ConnectionMemory {
    pub fn new(budget: &Budget, peer: Peer) -> Self {
        let address = if let Peer::Address(address) = peer { Some(address) } else { None };
        let client = Client { owner: Owner::Connections, network: network_of(address) };
        Self { budget: budget.clone(), client }
    }

    /// Reserves an HTTP/2 request's head, and the buffers that are free for a connection's only
    /// request. It cannot wait, since the head is in memory already.
    pub fn admit_stream<B>(
        &self,
        request: &Request<B>,
        is_alone: bool,
    ) -> HttpResult<Option<Reservation>> {
        let headers = request.headers().iter();
        let headers = headers.map(|(name, value)| HEADER_BYTES + name.as_str().len() + value.len());
        let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
        let head_bytes = target + headers.sum::<usize>();
        if is_alone && head_bytes <= NARROW_HEAD_BYTES {
            return Ok(None);
        }
        let bytes = head_bytes + RequestMemory::FREE_BYTES;
        let client = Client { owner: Owner::Streams, network: self.client.network };
        self.budget.try_reserve(&client, bytes).map(Some).ok_or_else(|| {
            // It never reaches the layer that logs requests.
            let network = client.network;
            tracing::warn!(?network, "refused an HTTP/2 request for lack of limits.memory");
            HttpError::out_of_memory()
        })
    }

    fn try_widen(&self) -> Option<Reservation> {
        self.budget.try_reserve_spare(&self.client, WIDE_BYTES)
    }

    async fn widen(self) -> Reservation {
        self.budget.reserve(&self.client, WIDE_BYTES, Need::Head).await
    }
}

/// How large a connection's buffers may be.
enum Width {
    Narrow,
    /// It reads no more until it has a reservation.
    Waiting(BoxFuture<'static, Reservation>),
    Wide {
        _reservation: Reservation,
    },
}

/// A stream that gives hyper only as much as the connection's memory allows.
pub(super) struct BudgetedStream<S> {
    stream: S,
    memory: ConnectionMemory,
    activity: Arc<Activity>,
    width: Width,
}

impl<S> BudgetedStream<S> {
    /// HTTP/2 announces its window at the start, so it becomes wide now or never.
    pub fn new(
        stream: S,
        memory: ConnectionMemory,
        activity: Arc<Activity>,
        is_http2: bool,
    ) -> Self {
        let reservation = is_http2.then(|| memory.try_widen()).flatten();
        let width = reservation.map_or(Width::Narrow, |_reservation| Width::Wide { _reservation });
        Self { stream, memory, activity, width }
    }

    /// hyper's settings for this connection.
    pub fn protocols(&self) -> Builder<TokioExecutor> {
        let (window, head) = match self.width {
            Width::Wide { .. } => (WIDE_BYTES as u32, BUFFER_BYTES as u32),
            _ => (NARROW_WINDOW_BYTES as u32, NARROW_HEAD_BYTES as u32),
        };
        let mut http = Builder::new(TokioExecutor::new());
        http.http1().max_buf_size(BUFFER_BYTES);
        http.http2()
            .max_concurrent_streams(HTTP2_STREAMS)
            .max_header_list_size(head)
            .max_send_buf_size(HTTP2_SEND_BYTES)
            .initial_connection_window_size(window)
            .initial_stream_window_size(window);
        http
    }

    /// Decides what a narrow connection becomes, now that it has read `count` more bytes.
    fn width_after(&self, count: usize) -> Width {
        if count == NARROW_READ_BYTES
            && let Some(_reservation) = self.memory.try_widen()
        {
            return Width::Wide { _reservation };
        }
        if self.activity.is_between_requests()
            && self.activity.head_bytes.fetch_add(count, Relaxed) + count > NARROW_HEAD_BYTES
        {
            return Width::Waiting(self.memory.clone().widen().boxed());
        }
        Width::Narrow
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for BudgetedStream<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, to: &mut ReadBuf) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if let Width::Waiting(reservation) = &mut this.width {
            this.width = Width::Wide { _reservation: ready!(reservation.poll_unpin(cx)) };
        }
        if let Width::Wide { .. } = this.width {
            return Pin::new(&mut this.stream).poll_read(cx, to);
        }
        let before = to.filled().len();
        let mut limited = (&mut this.stream).take(NARROW_READ_BYTES as u64);
        ready!(Pin::new(&mut limited).poll_read(cx, to))?;
        this.width = this.width_after(to.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for BudgetedStream<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        pieces: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().stream).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(cx)
    }
}
