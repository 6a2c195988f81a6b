use std::net::TcpStream;
use std::process::{Command, Stdio};

use super::{Running, eventually, free_port};

/// A DNS server on loopback, from Pebble's package, that gives one address for every name.
pub struct Dns {
    pub port: u16,
    _process: Running,
}

impl Dns {
    pub fn start(port: u16, address: &str) -> Self {
        let _process = Running::start(
            Command::new("pebble-challtestsrv")
                .args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="])
                .arg(format!("-defaultIPv4={address}"))
                .arg(format!("-dns01=127.0.0.1:{port}"))
                .arg(format!("-management=127.0.0.1:{}", free_port()))
                .stdout(Stdio::null()),
        );
        eventually("the DNS server", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _process }
    }
}
