//! For a container's health check, where there is no curl.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::Usage;
use crate::config::{Address, Config, Flags};

/// Health is the one page that a TLS port also serves in the clear.
pub(super) async fn ask(flags: &Flags) -> anyhow::Result<()> {
    let address = Config::load(None, flags).map_err(Usage)?.listen.remove(0);
    let ask = async {
        match address.clone() {
            Address::Unix(path) => exchange(UnixStream::connect(path).await?).await,
            Address::Tcp(mut address) => {
                if address.ip().is_unspecified() {
                    address.set_ip(if address.is_ipv4() {
                        Ipv4Addr::LOCALHOST.into()
                    } else {
                        Ipv6Addr::LOCALHOST.into()
                    });
                }
                exchange(TcpStream::connect(address).await?).await
            }
        }
    };
    let answer = tokio::time::timeout(Duration::from_secs(8), ask)
        .await
        .unwrap_or_else(|late| Err(late.into()));
    let answer = answer.with_context(|| format!("no answer from {address}"))?;
    let body = answer.rsplit("\r\n\r\n").next().unwrap_or_default().trim();
    ensure!(answer.split(' ').nth(1) == Some("200"), "{body}");
    println!("{body}");
    Ok(())
}

async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<String> {
    stream.write_all(b"GET /.ourdav/health HTTP/1.0\r\n\r\n").await?;
    let mut answer = String::new();
    stream.take(64 << 10).read_to_string(&mut answer).await.map(|_| answer)
}
