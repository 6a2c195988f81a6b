use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header::{CONNECTION, EXPECT, HOST};
use axum::http::{HeaderValue, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::time::Instant;

use super::bursts::{Bursting, Queue};
use super::watched::{Activity, Handling, Watched};
use super::{Peer, Tls, tcp};
use crate::auth::LastLogin;
use crate::problem::Problem;
use crate::service::Service;
use crate::waking::when_woken;

const TICK: Duration = Duration::from_secs(1);
/// While others wait to connect, a connection may be idle for only this long.
const CROWDED_IDLE_TIME: Duration = Duration::from_secs(1);
const TLS_HANDSHAKE: u8 = 0x16;
/// Bounds a request's head, and a connection's buffers.
const BUFFER_BYTES: usize = 256 << 10;
const HTTP2_STREAMS: u32 = 64;

/// What one connection needs of the server.
#[derive(Clone)]
pub(super) struct Connection {
    pub service: Arc<Service>,
    pub tls: Option<Tls>,
    pub stopping: watch::Receiver<()>,
    pub is_crowded: Arc<AtomicBool>,
    pub queue: Arc<Queue>,
}

impl Connection {
    pub async fn serve_tcp(self, stream: TcpStream, peer: Peer) {
        let (activity, stall_timeout) =
            (Arc::<Activity>::default(), self.service.site().policy.stall_timeout);
        let _ = stream.set_nodelay(true);
        tcp::limit_unsent(&stream);
        let blocked_limit = (!tcp::watch_stalls(&stream, stall_timeout)).then_some(stall_timeout);
        let serve = async {
            let (mut first, mut stopping) = ([TLS_HANDSHAKE], self.stopping.clone());
            tokio::select! {
                _ = stream.peek(&mut first) => {}
                _ = stopping.changed() => return,
            }
            match self.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]) {
                None => {
                    self.serve_http(
                        self.watched(stream, &activity),
                        peer,
                        &activity,
                        self.tls.is_some(),
                    )
                    .await
                }
                Some(tls) => {
                    if let Ok(stream) =
                        Box::pin(tls.acceptor().accept(self.watched(stream, &activity))).await
                    {
                        Box::pin(self.serve_http(stream, peer, &activity, false)).await;
                    }
                }
            }
        };
        tokio::select! { biased; () = serve => {}, () = when_woken(self.until_idle(&activity, blocked_limit)) => {} }
    }

    pub async fn serve_unix(self, stream: UnixStream) {
        let (activity, stall_timeout) = (Arc::default(), self.service.site().policy.stall_timeout);
        let serve = self.serve_http(self.watched(stream, &activity), Peer::Local, &activity, false);
        tokio::select! { biased; () = serve => {}, () = when_woken(self.until_idle(&activity, Some(stall_timeout))) => {} }
    }

    fn watched<S>(&self, stream: S, activity: &Arc<Activity>) -> Watched<S> {
        Watched {
            stream,
            activity: activity.clone(),
            sent: self.service.metrics.sent_bytes.clone(),
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        peer: Peer,
        activity: &Arc<Activity>,
        lacks_tls: bool,
    ) {
        let line = Arc::new((self.service.clone(), LastLogin::default()));
        let handle =
            hyper::service::service_fn(|request: hyper::Request<hyper::body::Incoming>| {
                let (line, handling) = (line.clone(), Handling::begin(activity));
                let (head, body) = request.into_parts();
                let body = if body.is_end_stream() { Body::empty() } else { Body::new(body) };
                let head = Box::new(head);
                async move {
                    let (service, last_login) = &*line;
                    let is_http1 = head.version == Version::HTTP_11;
                    let had_expect = is_http1 && head.headers.contains_key(EXPECT);
                    let mut response = if lacks_tls && head.uri.path() != "/.ourdav/health" {
                        Problem::bad_request("this port speaks TLS; use https://").into_response()
                    } else if is_http1 && !head.headers.contains_key(HOST) {
                        Problem::bad_request("the Host header is missing").into_response()
                    } else {
                        service.serve(head, body, peer, last_login).await
                    };
                    // RFC 9110 §10.1.1: the body may or may not follow, so no other request can.
                    if had_expect && !response.status().is_success() {
                        response
                            .headers_mut()
                            .insert(CONNECTION, HeaderValue::from_static("close"));
                    }
                    drop(handling);
                    Ok::<_, Infallible>(response)
                }
            });
        let mut http = Builder::new(TokioExecutor::new());
        http.http1().title_case_headers(true).half_close(true).max_buf_size(BUFFER_BYTES);
        http.http2()
            .max_concurrent_streams(HTTP2_STREAMS)
            .max_header_list_size(BUFFER_BYTES as u32);
        let stream = TokioIo::new(Bursting::new(stream, self.queue.clone()));
        let (mut connection, mut stopping) =
            (std::pin::pin!(http.serve_connection(stream, handle)), self.stopping.clone());
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            () = when_woken(stopping.changed()) => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    /// Ends once nothing has been handled or written for too long.
    async fn until_idle(&self, activity: &Activity, blocked_limit: Option<Duration>) {
        let (idle_timeout, mut since) = (self.service.site().policy.idle_timeout, Instant::now());
        loop {
            tokio::time::sleep(TICK).await;
            if activity.has_written.swap(false, Relaxed) || activity.handling.load(Relaxed) > 0 {
                since = Instant::now();
            }
            let limit = match activity.is_write_blocked.load(Relaxed) {
                true => blocked_limit,
                false if self.is_crowded.load(Relaxed) => Some(CROWDED_IDLE_TIME),
                false => Some(idle_timeout),
            };
            if limit.is_some_and(|limit| since.elapsed() >= limit) {
                return;
            }
        }
    }
}
