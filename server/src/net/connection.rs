//! One connection, from its first byte until it is idle for too long.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header::{CONNECTION, EXPECT};
use axum::http::{HeaderValue, Version};
use axum::response::IntoResponse;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tower::ServiceExt;

use super::activity::{Activity, Handling, Unanswered, WatchedStream};
use super::buffers::{BudgetedStream, ConnectionMemory};
use super::listener::Accepted;
use super::{HttpService, Options, Peer, Timeouts, Transport, tcp};
use crate::http::{GuardedBody, Seats};

const TICK: Duration = Duration::from_secs(1);
/// While others wait to connect, a connection may be idle for only this long.
const CROWDED_IDLE_TIME: Duration = Duration::from_secs(1);
/// The first byte of a TLS connection.
const TLS_HANDSHAKE: u8 = 0x16;
/// The first bytes of HTTP/2 without TLS.
const HTTP2_PREFACE: [u8; 3] = *b"PRI";

/// What one connection needs of the server.
#[derive(Clone)]
pub(super) struct Connection<S> {
    pub service: S,
    pub seats: Seats,
    pub options: Arc<Options>,
    pub stopping: watch::Receiver<()>,
    /// How many listeners have a new connection that waits for room.
    pub waiting: Arc<AtomicUsize>,
}

impl<S: HttpService> Connection<S> {
    pub async fn serve(&self, accepted: Accepted) {
        let (activity, timeouts) =
            (Arc::new(Activity::new(self.seats.add())), (self.options.timeouts)());
        let kernel_watches = matches!(&accepted, Accepted::Tcp(stream, _) if tcp::watch_stalls(stream, timeouts.stall));
        let blocked_limit = (!kernel_watches).then_some(timeouts.stall);
        let serve = async {
            match accepted {
                Accepted::Tcp(stream, address) => {
                    self.serve_tcp(stream, Peer::Address(address), &activity).await
                }
                Accepted::Unix(stream) => {
                    let transport =
                        Transport { peer: Peer::Local, lacks_tls: false, has_tls: false };
                    let stream = self.watched(stream, &activity);
                    self.serve_http(stream, transport, false, &activity).await
                }
            }
        };
        let idle = self.until_idle(&activity, timeouts, blocked_limit);
        tokio::select! { biased; () = serve => {}, () = idle => {} }
    }

    async fn serve_tcp(&self, stream: TcpStream, peer: Peer, activity: &Arc<Activity>) {
        let _ = stream.set_nodelay(true);
        tcp::limit_unsent(&stream);
        let (mut first, mut stopping) = ([TLS_HANDSHAKE, 0, 0], self.stopping.clone());
        tokio::select! {
            _ = stream.peek(&mut first) => {}
            _ = stopping.changed() => return,
        }
        let (stream, tls) = (self.watched(stream, activity), self.options.tls.as_ref());
        match tls.filter(|_| first[0] == TLS_HANDSHAKE) {
            None => {
                let transport = Transport { peer, lacks_tls: tls.is_some(), has_tls: false };
                self.serve_http(stream, transport, first == HTTP2_PREFACE, activity).await
            }
            // Boxed, because TLS would make the task of every connection large.
            Some(tls) => {
                if let Some(stream) = Box::pin(tls.accept(stream)).await {
                    let transport = Transport { peer, lacks_tls: false, has_tls: true };
                    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                    Box::pin(self.serve_http(stream, transport, is_http2, activity)).await;
                }
            }
        }
    }

    fn watched<T>(&self, stream: T, activity: &Arc<Activity>) -> WatchedStream<T> {
        WatchedStream { stream, activity: activity.clone(), sent: self.options.sent_bytes.clone() }
    }

    /// It takes no further request once the server is stopping, or after one that came while others
    /// waited to connect. Otherwise a client that keeps asking would never give its place up.
    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        transport: Transport,
        is_http2: bool,
        activity: &Arc<Activity>,
    ) {
        let memory = ConnectionMemory::new(&self.options.budget, transport.peer);
        let stream = BudgetedStream::new(stream, memory.clone(), activity.clone(), is_http2);
        let (service, activity) = (self.service.clone(), activity.clone());
        let (id, seat) = (crate::http::ConnectionId::unique(), activity.seat.clone());
        let (waiting, retire) = (self.waiting.clone(), Arc::new(Notify::new()));
        let retired = retire.clone();
        let handle = hyper::service::service_fn(move |mut request: hyper::Request<Incoming>| {
            let had_expect =
                request.version() == Version::HTTP_11 && request.headers().contains_key(EXPECT);
            activity.expects_body.store(!is_http2 && !request.body().is_end_stream(), Relaxed);
            request.extensions_mut().insert(transport);
            request.extensions_mut().insert(id);
            request.extensions_mut().insert(seat.clone());
            if waiting.load(Relaxed) > 0 {
                retire.notify_one();
            }
            let admitted = match request.version() {
                Version::HTTP_2 => memory.admit_stream(&request, activity.is_between_requests()),
                _ => Ok(None),
            };
            let handling = Handling::begin(activity.clone());
            let unanswered = Unanswered::begin(activity.clone());
            let answering =
                admitted.map(|head| (service.clone().oneshot(request.map(Body::new)), head));
            async move {
                let (Ok(mut response), head) = match answering {
                    Ok((answering, head)) => (answering.await, head),
                    Err(refusal) => (Ok(refusal.into_response()), None),
                };
                drop(handling);
                // RFC 9110 §10.1.1: the body may or may not follow, so no other request can.
                if had_expect && !response.status().is_success() {
                    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                let guard = Arc::new((unanswered, head));
                Ok::<_, std::convert::Infallible>(response.map(|body| GuardedBody { body, guard }))
            }
        });
        let mut http = stream.protocols();
        http.http1().title_case_headers(true).half_close(true);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), handle));
        let mut stopping = self.stopping.clone();
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
            () = retired.notified() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    /// Ends once nothing has been handled or written for too long. While a write waits for the
    /// client, that is `blocked_limit`, if there is one.
    async fn until_idle(
        &self,
        activity: &Activity,
        timeouts: Timeouts,
        blocked_limit: Option<Duration>,
    ) {
        let mut since = Instant::now();
        loop {
            tokio::time::sleep(TICK).await;
            let is_crowded = self.waiting.load(Relaxed) > 0;
            if is_crowded && activity.seat.is_turned_away() {
                return;
            }
            if activity.has_written.swap(false, Relaxed) || activity.handling.load(Relaxed) > 0 {
                since = Instant::now();
            }
            let limit = match activity.is_write_blocked.load(Relaxed) {
                true => blocked_limit,
                // The response waits for the storage, or for HTTP/2's flow control.
                false if !activity.is_between_requests() => Some(timeouts.stall),
                false if is_crowded => Some(CROWDED_IDLE_TIME),
                false => Some(timeouts.idle),
            };
            if limit.is_some_and(|limit| since.elapsed() >= limit) {
                return;
            }
        }
    }
}
