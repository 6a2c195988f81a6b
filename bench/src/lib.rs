//! What the baselines that are servers share.

use std::convert::Infallible;
use std::io;

use hyper::body::{Body, Incoming};
use hyper::{Request, Response};
use tokio::net::{TcpListener, TcpStream};

/// Answers on a port of loopback, for ever.
pub async fn serve<F, B>(
    port: &str,
    tune: fn(&TcpStream) -> io::Result<()>,
    answer: impl Fn(Request<Incoming>) -> F + Copy + Send + 'static,
) -> anyhow::Result<()>
where
    F: Future<Output = Result<Response<B>, Infallible>> + Send + 'static,
    B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
{
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?)).await?;
    loop {
        let stream = listener.accept().await?.0;
        stream.set_nodelay(true).and_then(|()| tune(&stream))?;
        let (stream, service) =
            (hyper_util::rt::TokioIo::new(stream), hyper::service::service_fn(answer));
        tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(stream, service));
    }
}
