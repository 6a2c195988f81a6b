//! A client that fetches or looks at many files sends the same headers and body for each. What those
//! come to is worked out once. A reload or the end of the login undoes that, and rights are checked
//! for every path.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Instant;

use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, Method, Request, StatusCode};
use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use vfs_core::{RESERVED_NAME, Vfs, VfsPath};

use crate::auth::{LastLogin, Login};
use crate::dav::DavRequest;
use crate::dav::clients::Client;
use crate::dav::headers::Depth;
use crate::dav::methods::{get, propfind};
use crate::http::{HttpResult, RequestBody, url};
use crate::net::{Peer, proxy};
use crate::reply::Reply;
use crate::service::{Asked, Service};
use crate::site::LiveConfig;
use crate::web::Caller;

/// Bounds the names of properties that an idle connection keeps.
const MOST_BODY_BYTES: usize = 1 << 10;

/// They tell who is calling or what a PROPFIND asks, or have no bearing on the answer.
const PLAIN_HEADERS: [&str; 22] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "authorization",
    "cache-control",
    "connection",
    "content-length",
    "content-type",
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
    live: Weak<LiveConfig>,
    /// As the caller may see it.
    fs: Weak<dyn Vfs>,
    /// None for an anonymous caller.
    user: Option<Arc<str>>,
    /// None if it lasts as long as the site.
    login: Option<Arc<Login>>,
    address: Option<IpAddr>,
    client: Client,
    caller: Caller,
    method: Method,
    /// None for a GET.
    question: Option<propfind::PropfindRequest>,
    body_bytes: u64,
}

/// A path in the tree as the caller may see it.
struct Place {
    live: Arc<LiveConfig>,
    fs: Arc<dyn Vfs>,
    path: VfsPath,
}

impl Precedent {
    /// None unless a caller who is known asks for nothing but a whole file, or for properties.
    pub async fn of(
        service: &Service,
        head: &Parts,
        body: Bytes,
        peer: Peer,
        last_login: &LastLogin,
    ) -> Option<Self> {
        let (live, headers) = (service.live(), &head.headers);
        let (client, is_get) = (Client::of(headers), head.method == Method::GET);
        if live.authenticator.is_some()
            || !headers.keys().all(is_plain)
            || client == Client::Explorer
            || body.len() > if is_get { 0 } else { MOST_BODY_BYTES }
        {
            return None;
        }
        let address = proxy::client_address(&live.policy, peer, headers);
        let login = match headers.get(AUTHORIZATION) {
            Some(header) => Some(last_login.repeated_by(header.as_bytes(), address)?),
            None if live.admits_anonymous => None,
            None => return None,
        };
        let identity = login.as_ref().map(|login| login.identity.clone());
        let view = live.known_view_of(&identity)?;
        let mut precedent = Self {
            live: Arc::downgrade(&live),
            fs: Arc::downgrade(&view.fs),
            caller: Caller::member(&live, &identity, &view),
            user: identity.map(|identity| identity.name),
            login: login.filter(|login| !live.accounts.have_configured(login)),
            address,
            client,
            method: head.method.clone(),
            question: None,
            body_bytes: body.len() as u64,
        };
        if !is_get {
            // It is counted when the request is answered.
            let (patience, uncounted) = (live.policy.stall_timeout, Counter::default());
            let body = RequestBody::new(body.into(), headers, patience, &uncounted);
            let place = Place { live, fs: view.fs, path: VfsPath::root() };
            let request = precedent.request(service, place, head.clone());
            let question = propfind::PropfindRequest::read(&request, body).await.ok();
            // The usual way would walk a tree again to refuse it.
            precedent.question = Some(question.filter(|asked| asked.depth != Depth::Infinity)?);
        }
        Some(precedent)
    }

    /// Answers the same request for the URL path `target`. None if that needs the usual way, as a
    /// refusal or a folder's page does.
    pub async fn follow(&self, service: &Service, target: &str) -> Option<Reply> {
        let started = Instant::now();
        let place = self.admit(service, target).await?;
        let answer = match &self.question {
            None => whole_file(&*place.fs, &place.path).await,
            Some(question) => {
                let mut head = Request::new(()).into_parts().0;
                (head.method, head.uri) = (self.method.clone(), target.parse().ok()?);
                let request = self.request(service, place, head);
                propfind::answer(request, question.clone()).await.map(Reply::Any)
            }
        };
        // The store is not asked twice for these.
        let is_final =
            |status: StatusCode| status == StatusCode::NOT_FOUND || status.is_server_error();
        if answer.as_ref().is_err_and(|error| !is_final(error.status)) {
            return None;
        }
        if self.body_bytes > 0 {
            service.metrics.received_bytes.inc_by(self.body_bytes);
        }
        let (method, address, user) = (&self.method, self.address, self.user.as_deref());
        Some(service.conclude(Asked { method, target, address, user, started }, answer))
    }

    /// None unless the precedent still holds, and covers `target`.
    async fn admit(&self, service: &Service, target: &str) -> Option<Place> {
        let live = Some(service.live()).filter(|live| Arc::as_ptr(live) == self.live.as_ptr())?;
        let (path, is_inside) = url::decode_beneath(target, &live.policy.prefix).ok()?;
        if !is_inside || path.as_str().contains(RESERVED_NAME) {
            return None;
        }
        if let Some(login) = &self.login
            && !live.accounts.still_admit(login).await.ok()?
        {
            return None;
        }
        Some(Place { live, fs: self.fs.upgrade()?, path })
    }

    fn request(
        &self,
        service: &Service,
        Place { live, fs, path }: Place,
        head: Parts,
    ) -> DavRequest {
        DavRequest {
            dav: service.dav.clone(),
            settings: live.policy.dav,
            fs,
            user: self.user.clone(),
            head: head.into(),
            client: self.client,
            caller: self.caller.clone(),
            prefix: live.policy.prefix.clone(),
            path,
        }
    }
}

async fn whole_file(fs: &dyn Vfs, path: &VfsPath) -> HttpResult<Reply> {
    get::content(fs.open(path).await?, path.name(), None, HeaderMap::new()).await
}
