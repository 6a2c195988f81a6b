//! Listening, and the life of connections.

mod connection;
pub(crate) mod cors;
mod http;
mod line;
pub(crate) mod proxy;
mod tcp;
pub(crate) mod tls;
mod watched;

use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::join_all;
use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::sync::{Semaphore, watch};

use self::connection::Connection;
pub(crate) use self::tls::Tls;
use crate::service::Service;

/// How long transfers may go on after the server is told to stop.
const GRACE: Duration = Duration::from_secs(30);
const BACKLOG: u32 = 4096;

/// The other end of a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Peer {
    Address(IpAddr),
    /// A proxy on a Unix socket.
    Local,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl std::str::FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Unix(path.into()));
        }
        let spelled = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
        let spelled =
            spelled.or_else(|| text.strip_prefix(':').map(|port| format!("0.0.0.0:{port}")));
        let parsed = spelled.as_deref().unwrap_or(text).parse();
        parsed.map(Self::Tcp).map_err(|_| {
            format!("{text:?} is not like 127.0.0.1:8080, [::]:8080 or unix:/run/ourdav.sock")
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

pub(crate) enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// `all` are the addresses that the server listens on.
    pub fn bind(address: &Address, all: &[Address]) -> io::Result<Self> {
        match address {
            Address::Tcp(address) => {
                let socket =
                    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                // Otherwise [::] takes the port for IPv4 too.
                let takes_ipv4 = |other: &Address| matches!(other, Address::Tcp(other) if other.is_ipv4() && other.port() == address.port());
                if address.is_ipv6() && all.iter().any(takes_ipv4) {
                    socket2::SockRef::from(&socket).set_only_v6(true)?;
                }
                socket.bind(*address)?;
                socket.listen(BACKLOG).map(Self::Tcp)
            }
            Address::Unix(path) => {
                let is_socket =
                    path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
                if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
                    std::fs::remove_file(path)?;
                }
                let listener = UnixListener::bind(path)?;
                // The proxy runs as another user; the socket's folder decides who gets here.
                std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o666))?;
                Ok(Self::Unix(listener, path.clone()))
            }
        }
    }

    pub fn address(&self) -> io::Result<Address> {
        match self {
            Self::Tcp(listener) => listener.local_addr().map(Address::Tcp),
            Self::Unix(_, path) => Ok(Address::Unix(path.clone())),
        }
    }

    async fn accept(
        &self,
        connection: Connection,
    ) -> io::Result<futures_util::future::BoxFuture<'static, ()>> {
        Ok(match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                Box::pin(connection.serve_tcp(stream, Peer::Address(peer.ip())))
            }
            Self::Unix(listener, _) => Box::pin(connection.serve_unix(listener.accept().await?.0)),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Serves until `stop`, and then lets the requests under way finish.
pub(crate) async fn serve(
    listeners: Vec<Listener>,
    service: Arc<Service>,
    tls: Option<Tls>,
    stop: impl Future<Output = ()>,
) {
    service.start_upkeep();
    let stopping = watch::Sender::new(());
    let room =
        Arc::new(Semaphore::new(service.live().policy.max_connections.min(Semaphore::MAX_PERMITS)));
    let template = Connection {
        service: service.clone(),
        tls,
        stopping: stopping.subscribe(),
        is_crowded: Arc::default(),
    };
    let accept = async |listener: Listener| {
        loop {
            let serve = match listener.accept(template.clone()).await {
                Ok(serve) => serve,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    // Most likely there are no descriptors left, which idle connections can give.
                    template.is_crowded.store(true, Relaxed);
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    continue;
                }
            };
            template.is_crowded.store(room.available_permits() == 0, Relaxed);
            let (place, connections) =
                (room.clone().acquire_owned().await, service.metrics.connections.clone());
            tokio::spawn(async move {
                connections.inc();
                serve.await;
                connections.dec();
                drop(place);
            });
        }
    };
    tokio::select! { _ = join_all(listeners.into_iter().map(&accept)) => {}, () = stop => {} }
    drop(template);
    stopping.send_replace(());
    let _ = tokio::time::timeout(GRACE, stopping.closed()).await;
    service.dav.settle().await;
}
