//! What the requests on one connection share.

use std::sync::Arc;

use axum::body::Body;
use axum::http::header::{CONNECTION, EXPECT, HOST};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Version};
use bytes::Bytes;

use super::Peer;
use super::http::Answerer;
use super::watched::{Activity, Handling};
use crate::auth::LastLogin;
use crate::http::HttpError;
use crate::precedent::Precedent;
use crate::reply::Reply;
use crate::service::Service;

pub(super) struct Line {
    pub service: Arc<Service>,
    pub last_login: LastLogin,
    pub activity: Arc<Activity>,
    pub peer: Peer,
    pub lacks_tls: bool,
}

impl Answerer for Line {
    type Precedent = Precedent;

    async fn precedent(&self, head: &Parts, body: Bytes) -> Option<Precedent> {
        Precedent::of(&self.service, head, body, self.peer, &self.last_login).await
    }

    async fn follow(&self, precedent: &Precedent, target: &str) -> Option<Reply> {
        let _handling = Handling::begin(&self.activity);
        precedent.follow(&self.service, target).await
    }

    async fn answer(&self, head: Box<Parts>, body: Body) -> Reply {
        let _handling = Handling::begin(&self.activity);
        let is_http1 = head.version == Version::HTTP_11;
        // Among a few names, a search takes less than a hash.
        let had_expect = is_http1 && head.headers.keys().any(|name| matches!(*name, EXPECT));
        let has_host = head.headers.keys().any(|name| matches!(*name, HOST));
        let mut reply = if self.lacks_tls && head.uri.path() != "/.ourdav/health" {
            HttpError::bad_request("this port speaks TLS; use https://").into_response().into()
        } else if is_http1 && !has_host {
            HttpError::bad_request("the Host header is missing").into_response().into()
        } else {
            self.service.serve(head, body, self.peer, &self.last_login).await
        };
        // RFC 9110 §10.1.1: the body may or may not follow, so no other request can.
        if let Reply::Any(response) = &mut reply
            && had_expect
            && !response.status().is_success()
        {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        reply
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use vfs_core::{MemoryFs, VfsExt};

    use super::*;
    use crate::Server;

    /// Counts the requests that take the usual way.
    struct Counted(Line, Arc<AtomicUsize>);

    impl Answerer for Counted {
        type Precedent = Precedent;

        async fn precedent(&self, head: &Parts, body: Bytes) -> Option<Precedent> {
            self.0.precedent(head, body).await
        }

        async fn follow(&self, precedent: &Precedent, target: &str) -> Option<Reply> {
            self.0.follow(precedent, target).await
        }

        async fn answer(&self, head: Box<Parts>, body: Body) -> Reply {
            self.1.fetch_add(1, Relaxed);
            self.0.answer(head, body).await
        }
    }

    /// Whether a request for `path` follows one for a file, when both have this further header.
    async fn is_followed_with(method: &str, path: &str, header: &str, body: &str) -> bool {
        let fs = Arc::new(MemoryFs::default());
        fs.file_write("/f", b"text").await.unwrap();
        let Server(service) = Server::builder(fs).user("a", "b").build().unwrap();
        let (last_login, activity, usual) = Default::default();
        let received = service.metrics.received_bytes.clone();
        let line = Line { service, last_login, activity, peer: Peer::Local, lacks_tls: false };
        let ((mut client, stream), (_stop, stopping)) =
            (tokio::io::duplex(1 << 20), tokio::sync::watch::channel(()));
        for path in ["/f", path] {
            let headers = format!("Host: h\r\nAuthorization: Basic YTpi\r\n{header}");
            let end = format!("Content-Length: {}\r\n\r\n{body}", body.len());
            let request = format!("{method} {path} HTTP/1.1\r\n{headers}\r\n{end}");
            client.write_all(request.as_bytes()).await.unwrap();
        }
        client.shutdown().await.unwrap();
        crate::net::http::serve(stream, Counted(line, Arc::clone(&usual)), &stopping).await;
        let mut answers = String::new();
        client.read_to_string(&mut answers).await.unwrap();
        let first = if method == "GET" { "HTTP/1.1 200" } else { "HTTP/1.1 207" };
        assert!(answers.starts_with(first) && answers.matches("Date: ").count() == 2, "{answers}");
        assert_eq!(received.get(), if method == "GET" { 0 } else { 2 * body.len() as u64 });
        usual.load(Relaxed) == 1
    }

    async fn is_followed(path: &str, header: &str) -> bool {
        is_followed_with("GET", path, header, "").await
    }

    #[tokio::test]
    async fn a_propfind_follows_unless_it_is_deep_or_long_or_has_a_condition() {
        let short = "<propfind xmlns='DAV:'><prop><getetag/></prop></propfind>";
        for (path, header, body, follows) in [
            ("/f", "Depth: 0", "", true),
            ("/", "Depth: 1\r\nContent-Type: text/xml", short, true),
            ("/none", "Depth: 0", &format!("{short:1024}"), true),
            ("/f", "Depth: 0", &format!("{short:1025}"), false),
            ("/f", "Depth: infinity", short, false),
            ("/f", "Accept: */*", "", false),
            ("/f", "Depth: 0\r\nIf-Match: *", short, false),
            ("/.ourdav", "Depth: 0", short, false),
        ] {
            let is_followed = is_followed_with("PROPFIND", path, header, body).await;
            assert_eq!(is_followed, follows, "{path}, {header}, {} bytes", body.len());
        }
        assert!(!is_followed_with("GET", "/f", "Depth: 0", short).await);
    }

    #[tokio::test]
    async fn only_headers_that_change_no_answer_set_a_precedent() {
        for name in ["Depth", "Referer", "Sec-Fetch-Mode", "User-Agent", "X-Forwarded-For"] {
            assert!(is_followed("/f", &format!("{name}: 0")).await, "{name}");
        }
        let explorer = "User-Agent: Microsoft-WebDAV-MiniRedir/10";
        for header in ["If-Match: *", "Origin: o", "X-Forwarded-Prefix: /p", "New: 1", explorer] {
            assert!(!is_followed("/f", header).await, "{header}");
        }
    }

    #[tokio::test]
    async fn only_files_and_missing_ones_follow_it() {
        for (path, follows) in
            [("/%66", true), ("/none", true), ("/", false), ("/.ourdav/health", false)]
        {
            assert_eq!(is_followed(path, "Accept: */*").await, follows, "{path}");
        }
    }
}
