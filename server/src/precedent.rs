//! A client that fetches many files sends the same headers for each. What those come to is worked
//! out once. A reload or the end of the login undoes that, and rights are checked for every path.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Instant;

use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, HeaderName, Method, StatusCode};
use vfs_core::{RESERVED_NAME, Vfs, VfsPath};

use crate::auth::{LastLogin, Login};
use crate::dav::clients::Client;
use crate::dav::methods::get;
use crate::net::{Peer, proxy};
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
    /// way, as a folder or a refusal does.
    pub async fn follow(&self, service: &Service, target: &str) -> Option<Reply> {
        let started = Instant::now();
        let (fs, path) = self.admit(service, target).await?;
        let answer = match fs.open(&path).await {
            Ok(reader) => get::content(reader, path.name(), None, HeaderMap::new()).await,
            Err(error) => Err(error.into()),
        };
        // The store is not asked twice for these.
        let is_final =
            |status: StatusCode| status == StatusCode::NOT_FOUND || status.is_server_error();
        let (address, user) = (self.address, self.user.as_deref());
        let asked = Asked { method: &Method::GET, target, address, user, started };
        answer
            .as_ref()
            .err()
            .is_none_or(|problem| is_final(problem.status))
            .then(|| service.conclude(asked, answer))
    }

    /// The caller's tree and the path in it, if the precedent still holds and covers `target`.
    async fn admit(&self, service: &Service, target: &str) -> Option<(Arc<dyn Vfs>, VfsPath)> {
        let site = Some(service.site()).filter(|site| Arc::as_ptr(site) == self.site.as_ptr())?;
        let (path, is_inside) = url::decode_beneath(target, &site.policy.prefix).ok()?;
        if !is_inside || path.as_str().contains(RESERVED_NAME) {
            return None;
        }
        if let Some(login) = &self.login
            && !site.accounts.still_admit(login).await.ok()?
        {
            return None;
        }
        Some((self.fs.upgrade()?, path))
    }
}
