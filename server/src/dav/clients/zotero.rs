//! Zotero for iOS: it wants `DAV` spelled in capitals.

use axum::http::Extensions;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;

const EXACT_SPELLINGS: [&str; 2] = ["DAV", "MS-Author-Via"];

/// hyper keeps the spelling of headers only through a private extension that it puts on requests,
/// so one is taken from a made-up request.
pub(crate) async fn exact_header_case() -> Extensions {
    static SPELLINGS: OnceCell<Extensions> = OnceCell::const_new();
    let learn = async || {
        let (mut client, server) = tokio::io::duplex(1024);
        let request = format!("GET / HTTP/1.0\r\n{}: 1\r\n\r\n", EXACT_SPELLINGS.join(": 1\r\n"));
        let _ = client.write_all(request.as_bytes()).await;
        let learned = parking_lot::Mutex::new(Extensions::new());
        let service = hyper::service::service_fn(|request: hyper::Request<_>| {
            *learned.lock() = request.into_parts().0.extensions;
            async { Ok::<_, std::convert::Infallible>(hyper::Response::new(String::new())) }
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        let _ =
            http.preserve_header_case(true).serve_connection(TokioIo::new(server), service).await;
        learned.into_inner()
    };
    Box::pin(SPELLINGS.get_or_init(learn)).await.clone()
}
