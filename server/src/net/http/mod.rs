//! HTTP on one connection: [`direct`] for as long as its requests are the usual ones, then hyper.

mod direct;
mod repeat;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::io::Cursor;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::http::request::Parts;
use bytes::Bytes;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::sync::watch;

use crate::reply::Reply;
use crate::waking::when_woken;

/// Bounds a request's head, and a connection's buffers.
const BUFFER_BYTES: usize = 256 << 10;
const HTTP2_STREAMS: u32 = 64;

pub(super) trait Answerer: Send + Sync + 'static {
    /// What it makes of all of a request but its path.
    type Precedent: Send + Sync;

    fn answer(&self, head: Box<Parts>, body: Body) -> impl Future<Output = Reply> + Send;

    /// For a request like one that it has answered with a whole file, or with properties.
    fn precedent(
        &self,
        head: &Parts,
        body: Bytes,
    ) -> impl Future<Output = Option<Self::Precedent>> + Send;

    /// What [`answer`](Self::answer) would give to such a request for `target`, or none.
    fn follow(
        &self,
        precedent: &Self::Precedent,
        target: &str,
    ) -> impl Future<Output = Option<Reply>> + Send;
}

/// A connection that goes on with a request for hyper.
struct Rest<S> {
    stream: S,
    /// From the first byte of that request.
    unread: Vec<u8>,
    has_answered: bool,
}

/// Once `stopping` changes, it takes no further request.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    answerer: impl Answerer,
    stopping: &watch::Receiver<()>,
) {
    if let Some(rest) = direct::serve(stream, &answerer, stopping).await {
        Box::pin(serve_with_hyper(rest, answerer.into(), stopping.clone())).await;
    }
}

async fn serve_with_hyper(
    Rest { stream, unread, has_answered }: Rest<impl AsyncRead + AsyncWrite + 'static>,
    answerer: Arc<impl Answerer>,
    mut stopping: watch::Receiver<()>,
) {
    let handle = hyper::service::service_fn(|request: hyper::Request<hyper::body::Incoming>| {
        let (answerer, (head, body)) = (answerer.clone(), request.into_parts());
        let body = if body.is_end_stream() { Body::empty() } else { Body::new(body) };
        let head = Box::new(head);
        async move { Ok::<_, Infallible>(answerer.answer(head, body).await.into_response()) }
    });
    let mut http = Builder::new(TokioExecutor::new());
    if has_answered {
        http = http.http1_only();
    }
    http.http1().title_case_headers(true).half_close(true).max_buf_size(BUFFER_BYTES);
    http.http2().max_concurrent_streams(HTTP2_STREAMS).max_header_list_size(BUFFER_BYTES as u32);
    let (reader, writer) = tokio::io::split(stream);
    let stream = TokioIo::new(tokio::io::join(Cursor::new(unread).chain(reader), writer));
    let mut connection = std::pin::pin!(http.serve_connection(stream, handle));
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = when_woken(stopping.changed()) => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
