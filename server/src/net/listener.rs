//! Listening sockets.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};

use crate::config::Address;

const BACKLOG: u32 = 4096;

/// A connection that has been accepted.
pub(super) enum Accepted {
    Tcp(TcpStream, std::net::IpAddr),
    Unix(UnixStream),
}

/// A socket that accepts connections. A Unix socket's file is removed with it.
pub(crate) enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

fn socket_for(address: &SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true).map(|()| socket)
}

/// Whether this is the socket of a process that has ended.
fn is_abandoned(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path).is_err()
}

impl Listener {
    /// Fails as [`bind`](Self::bind) would, but accepts no connection and makes no file.
    pub fn check(address: &Address) -> io::Result<()> {
        match address {
            Address::Tcp(address) => socket_for(address)?.bind(*address),
            Address::Unix(path) => {
                std::os::unix::net::SocketAddr::from_pathname(path)?;
                if path.symlink_metadata().is_ok() && !is_abandoned(path) {
                    return Err(io::ErrorKind::AddrInUse.into());
                }
                Ok(access(path.with_file_name("."), Access::WRITE_OK | Access::EXEC_OK)?)
            }
        }
    }

    /// `all` are the addresses that the server listens on.
    pub fn bind(address: &Address, all: &[Address]) -> io::Result<Self> {
        match address {
            Address::Tcp(address) => {
                let socket = socket_for(address)?;
                // Otherwise [::] takes the port for IPv4 too.
                let takes_ipv4 = |other: &Address| matches!(other, Address::Tcp(other) if other.is_ipv4() && other.port() == address.port());
                if address.is_ipv6() && all.iter().any(takes_ipv4) {
                    socket2::SockRef::from(&socket).set_only_v6(true)?;
                }
                socket.bind(*address)?;
                socket.listen(BACKLOG).map(Self::Tcp)
            }
            Address::Unix(path) => {
                if is_abandoned(path) {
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

    pub(super) async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener) => {
                listener.accept().await.map(|(stream, peer)| Accepted::Tcp(stream, peer.ip()))
            }
            Self::Unix(listener, _) => Ok(Accepted::Unix(listener.accept().await?.0)),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}
