//! The dav-server crate as shipped, behind a password: `stock-dav-server DIR PORT AUTHORIZATION`.

use std::convert::Infallible;

use dav_server::{DavHandler, body::Body, localfs::LocalFs, memls::MemLs};
use hyper::{Request, Response, StatusCode, body::Incoming};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [_, folder, port, login] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: stock-dav-server DIR PORT AUTHORIZATION");
    };
    let files = LocalFs::new(folder, false, false, false);
    let handler = DavHandler::builder().filesystem(files).locksystem(MemLs::new()).build_handler();
    let (handler, login): &'static _ = Box::leak(Box::new((handler, login.clone())));
    let answer = move |request: Request<Incoming>| async move {
        if request.headers().get("authorization").is_some_and(|given| given == login) {
            return Ok::<_, Infallible>(handler.handle(request).await);
        }
        let mut refusal = Response::new(Body::empty());
        *refusal.status_mut() = StatusCode::UNAUTHORIZED;
        Ok(refusal)
    };
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?)).await?;
    loop {
        let stream = listener.accept().await?.0;
        stream.set_nodelay(true)?;
        let (stream, service) = (TokioIo::new(stream), hyper::service::service_fn(answer));
        tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(stream, service));
    }
}
