//! Listening, TLS and the life of connections. It serves any tower service.

mod activity;
mod buffers;
mod connection;
mod listener;
mod tcp;
mod tls;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::extract::Request;
use axum::response::Response;
use futures_util::future::join_all;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{Semaphore, watch};
use tower::Service;

use self::connection::Connection;
pub(crate) use self::listener::Listener;
pub(crate) use self::tls::{Certified, Challenges, Tls, fingerprint};
use crate::http::Seats;
use crate::http::memory::Budget;

/// How long transfers may go on after the server is told to stop.
const GRACE: Duration = Duration::from_secs(30);

/// The other end of a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Peer {
    Address(IpAddr),
    /// A proxy on a Unix socket.
    Local,
    Unknown,
}

/// What a request's connection was like. Every request carries it as an extension.
#[derive(Clone, Copy)]
pub(crate) struct Transport {
    pub peer: Peer,
    /// It came in the clear to a port that speaks TLS.
    pub lacks_tls: bool,
    pub has_tls: bool,
}

/// The times after which a connection is closed.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    /// Between requests, and for a request's head.
    pub idle: Duration,
    /// For a response of which no byte moves.
    pub stall: Duration,
}

/// How connections are served.
pub(crate) struct Options {
    pub tls: Option<Tls>,
    pub max_connections: usize,
    /// Asked for each new connection, since a reload may change them.
    pub timeouts: Box<dyn Fn() -> Timeouts + Send + Sync>,
    pub budget: Budget,
    pub open_connections: Gauge,
    pub sent_bytes: Counter,
}

/// A tower service that answers HTTP requests.
pub(crate) trait HttpService:
    Service<Request, Response = Response, Error = Infallible, Future: Send>
    + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> HttpService for S where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static
{
}

/// Serves until `stop`, and then lets the requests under way finish.
pub(crate) async fn serve(
    listeners: Vec<Listener>,
    service: impl HttpService,
    options: Options,
    stop: impl Future<Output = ()>,
) {
    let stopping = watch::Sender::new(());
    let room = Arc::new(Semaphore::new(options.max_connections.min(Semaphore::MAX_PERMITS)));
    let template = Connection {
        service,
        seats: Seats::new(options.max_connections),
        options: options.into(),
        stopping: stopping.subscribe(),
        waiting: Arc::default(),
    };
    let accept = async |listener: Listener| {
        loop {
            let accepted = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    // Most likely there are no descriptors left, which idle connections can give.
                    template.waiting.fetch_add(1, Relaxed);
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    template.waiting.fetch_sub(1, Relaxed);
                    continue;
                }
            };
            let waits = usize::from(room.available_permits() == 0);
            template.waiting.fetch_add(waits, Relaxed);
            let (place, connection) = (room.clone().acquire_owned().await, template.clone());
            template.waiting.fetch_sub(waits, Relaxed);
            tokio::spawn(async move {
                connection.options.open_connections.inc();
                connection.serve(accepted).await;
                connection.options.open_connections.dec();
                drop(place);
            });
        }
    };
    tokio::select! { _ = join_all(listeners.into_iter().map(&accept)) => {}, () = stop => {} }
    drop(template);
    stopping.send_replace(());
    let _ = tokio::time::timeout(GRACE, stopping.closed()).await;
}
