//! A client that fetches many files sends the same headers for each. What those come to is worked
//! out once. The login, the settings and the rights are still checked for every request.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Instant;

use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, HeaderName, Method};
use vfs_core::Vfs;

use crate::auth::{LastLogin, Login};
use crate::dav::clients::Client;
use crate::dav::methods::get;
use crate::net::{Peer, proxy};
use crate::problem::Answer;
use crate::reply::Reply;
use crate::service::{Asked, Service};
use crate::site::Site;
use crate::url;

/// They tell who is calling, or have no bearing on the answer to a GET of a file.
const PLAIN_HEADERS: [&str; 20] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "authorization",
    "cache-control",
    "connection",
    "cookie",
    "depth",
    "dnt",
    "host",
    "keep-alive",
    "pragma",
    "priority",
    "referer",
    "translate",
    "user-agent",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-real-ip",
];

fn is_plain(name: &HeaderName) -> bool {
    PLAIN_HEADERS.contains(&name.as_str()) || name.as_str().starts_with("sec-")
}

/// It is weak, so that an idle connection keeps no store open that a reload has removed.
pub(crate) struct Precedent {
    site: Weak<Site>,
    /// As the caller may see it.
    fs: Weak<dyn Vfs>,
    /// None for an anonymous caller.
    user: Option<Arc<str>>,
    /// None if it lasts as long as the site.
    login: Option<Arc<Login>>,
    address: Option<IpAddr>,
}

impl Precedent {
    /// None unless the headers ask for nothing but the whole file, for a caller who is known.
    pub fn of(
        service: &Service,
        headers: &HeaderMap,
        peer: Peer,
        last_login: &LastLogin,
    ) -> Option<Self> {
        let site = service.site();
        if site.authenticator.is_some()
            || !headers.keys().all(is_plain)
            || Client::of(headers) == Client::Explorer
        {
            return None;
        }
        let address = proxy::client_address(&site.policy, peer, headers);
        let login = match headers.get(AUTHORIZATION) {
            Some(header) => Some(last_login.repeated_by(header.as_bytes(), address)?),
            None if site.admits_anonymous => None,
            None => return None,
        };
        let identity = login.as_ref().map(|login| login.identity.clone());
        Some(Self {
            site: Arc::downgrade(&site),
            fs: Arc::downgrade(&site.known_view_of(&identity)?.fs),
            user: identity.map(|identity| identity.name),
            login: login.filter(|login| !site.accounts.have_configured(login)),
            address,
        })
    }

    /// Answers a GET of the URL path `target` with the same headers. None if that needs the usual
    /// way, as every refusal does.
    pub async fn follow(&self, service: &Service, target: &str) -> Option<Reply> {
        let started = Instant::now();
        let answer = match self.file(service, target).await {
            Ok(reply) => Ok(reply?),
            // A store that has failed is not asked twice.
            Err(problem) if problem.status.is_server_error() => Err(problem),
            Err(_) => return None,
        };
        let (address, user) = (self.address, self.user.as_deref());
        let asked = Asked { method: &Method::GET, target, address, user, started };
        Some(service.conclude(asked, answer))
    }

    async fn file(&self, service: &Service, target: &str) -> Answer<Option<Reply>> {
        let site = service.site();
        let is_current = Arc::as_ptr(&site) == self.site.as_ptr();
        let Some(fs) = self.fs.upgrade().filter(|_| is_current) else { return Ok(None) };
        let (path, is_inside) = url::decode_beneath(target, &site.policy.prefix)?;
        if !is_inside || path.as_str().contains(vfs_core::RESERVED_NAME) {
            return Ok(None);
        }
        if let Some(login) = &self.login
            && !site.accounts.still_admit(login).await?
        {
            return Ok(None);
        }
        get::content(fs.open(&path).await?, path.name(), None, HeaderMap::new()).await.map(Some)
    }
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use axum::http::{Request, StatusCode};
    use vfs_core::{MemoryFs, VfsExt};

    use super::*;
    use crate::Server;

    /// Whether a GET with this further header sets a precedent, and the next one can follow it.
    async fn is_followed(header: (&str, &str)) -> bool {
        let fs = Arc::new(MemoryFs::default());
        fs.file_write("/f", b"text").await.unwrap();
        let Server(service) = Server::builder(fs).user("a", "b").build().unwrap();
        let request = Request::get("/f").header(AUTHORIZATION, "Basic YTpi");
        let (head, ()) = request.header(header.0, header.1).body(()).unwrap().into_parts();
        let (headers, last) = (head.headers.clone(), LastLogin::default());
        assert!(Precedent::of(&service, &headers, Peer::Local, &last).is_none(), "with no login");
        let reply = service.serve(head.into(), Body::empty(), Peer::Local, &last).await;
        assert_ne!(reply.status(), StatusCode::UNAUTHORIZED);
        match Precedent::of(&service, &headers, Peer::Local, &last) {
            Some(precedent) => precedent.follow(&service, "/f").await.is_some(),
            None => false,
        }
    }

    #[tokio::test]
    async fn only_headers_that_change_no_answer_set_one() {
        for name in ["depth", "referer", "sec-fetch-mode", "user-agent", "x-forwarded-for"] {
            assert!(is_followed((name, "0")).await, "{name}");
        }
        for name in ["if", "if-none-match", "origin", "range", "x-forwarded-prefix", "unknown"] {
            assert!(!is_followed((name, "/")).await, "{name}");
        }
        assert!(!is_followed(("user-agent", "Microsoft-WebDAV-MiniRedir/10")).await);
    }
}
