//! One connection, from its first byte until it is idle for too long.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use axum::http::header::{CONNECTION, EXPECT};
use axum::http::{HeaderValue, Version};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::Instant;
use tower::ServiceExt;

use super::activity::{Activity, Handling, WatchedStream};
use super::listener::Accepted;
use super::{HttpService, Options, Peer, Transport, tcp};

const TICK: Duration = Duration::from_secs(1);
/// While others wait to connect, a connection may be idle for only this long.
const CROWDED_IDLE_TIME: Duration = Duration::from_secs(1);
/// The first byte of a TLS connection.
const TLS_HANDSHAKE: u8 = 0x16;
/// Bounds a request's head, and a connection's buffers.
const BUFFER_BYTES: usize = 256 << 10;
const HTTP2_STREAMS: u32 = 64;

/// What one connection needs of the server.
#[derive(Clone)]
pub(super) struct Connection<S> {
    pub service: S,
    pub options: Arc<Options>,
    pub stopping: watch::Receiver<()>,
    /// True while new connections wait for room.
    pub is_crowded: Arc<AtomicBool>,
}

impl<S: HttpService> Connection<S> {
    pub async fn serve(&self, accepted: Accepted) {
        let (activity, timeouts) = (Arc::<Activity>::default(), (self.options.timeouts)());
        let kernel_watches = matches!(&accepted, Accepted::Tcp(stream, _) if tcp::watch_stalls(stream, timeouts.stall));
        let blocked_limit = (!kernel_watches).then_some(timeouts.stall);
        let serve = async {
            match accepted {
                Accepted::Tcp(stream, address) => {
                    self.serve_tcp(stream, Peer::Address(address), &activity).await
                }
                Accepted::Unix(stream) => {
                    let transport = Transport { peer: Peer::Local, lacks_tls: false };
                    self.serve_http(self.watched(stream, &activity), transport, &activity).await
                }
            }
        };
        let idle = self.until_idle(&activity, timeouts.idle, blocked_limit);
        tokio::select! { biased; () = serve => {}, () = idle => {} }
    }

    async fn serve_tcp(&self, stream: TcpStream, peer: Peer, activity: &Arc<Activity>) {
        let _ = stream.set_nodelay(true);
        tcp::limit_unsent(&stream);
        let (mut first, mut stopping) = ([TLS_HANDSHAKE], self.stopping.clone());
        tokio::select! {
            _ = stream.peek(&mut first) => {}
            _ = stopping.changed() => return,
        }
        let (stream, tls) = (self.watched(stream, activity), self.options.tls.as_ref());
        match tls.filter(|_| first == [TLS_HANDSHAKE]) {
            None => {
                let transport = Transport { peer, lacks_tls: tls.is_some() };
                self.serve_http(stream, transport, activity).await
            }
            // Boxed, because TLS would make the task of every connection large.
            Some(tls) => {
                if let Ok(stream) = Box::pin(tls.acceptor().accept(stream)).await {
                    let transport = Transport { peer, lacks_tls: false };
                    Box::pin(self.serve_http(stream, transport, activity)).await;
                }
            }
        }
    }

    fn watched<T>(&self, stream: T, activity: &Arc<Activity>) -> WatchedStream<T> {
        WatchedStream { stream, activity: activity.clone(), sent: self.options.sent_bytes.clone() }
    }

    /// Once the server is stopping, it takes no further request.
    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        transport: Transport,
        activity: &Arc<Activity>,
    ) {
        let (service, activity) = (self.service.clone(), activity.clone());
        let id = crate::http::ConnectionId::unique();
        let handle = hyper::service::service_fn(move |mut request: hyper::Request<Incoming>| {
            let had_expect =
                request.version() == Version::HTTP_11 && request.headers().contains_key(EXPECT);
            request.extensions_mut().insert(transport);
            request.extensions_mut().insert(id);
            let handling = Handling::begin(activity.clone());
            let answering = service.clone().oneshot(request.map(Body::new));
            async move {
                let Ok(mut response) = answering.await;
                drop(handling);
                // RFC 9110 §10.1.1: the body may or may not follow, so no other request can.
                if had_expect && !response.status().is_success() {
                    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                Ok::<_, std::convert::Infallible>(response)
            }
        });
        let mut http = Builder::new(TokioExecutor::new());
        http.http1().title_case_headers(true).half_close(true).max_buf_size(BUFFER_BYTES);
        http.http2()
            .max_concurrent_streams(HTTP2_STREAMS)
            .max_header_list_size(BUFFER_BYTES as u32);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), handle));
        let mut stopping = self.stopping.clone();
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    /// Ends once nothing has been handled or written for too long. While a write waits for the
    /// client, that is `blocked_limit`, if there is one.
    async fn until_idle(
        &self,
        activity: &Activity,
        idle_timeout: Duration,
        blocked_limit: Option<Duration>,
    ) {
        let mut since = Instant::now();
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
