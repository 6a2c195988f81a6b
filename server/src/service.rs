//! A request's way in: log, address, authenticate, rights, method.
//!
//! Its future is moved several times, so the head and rare branches are boxed to keep it small.

use std::fs::File;
use std::net::IpAddr;
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use parking_lot::RwLock;
use vfs_core::{Durability, RESERVED_NAME, VfsPath};
use vfs_db::Commons;

use crate::auth::{Identity, LastLogin, Verifier, challenge};
use crate::body::RequestBody;
use crate::dav::clients::Client;
use crate::dav::locks::OwnLocks;
use crate::dav::methods::options;
use crate::dav::{Call, Dav};
use crate::gate::Gate;
use crate::metrics::Metrics;
use crate::net::{Peer, cors, proxy};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::site::Site;
use crate::state::{Documents, InMemory, LocalNotes, StateFolder};
use crate::state_check::{LOCKS_FOLDER, StateCheck};
use crate::{operations, url, web};

/// Bounds on the time between two looks for expired uploads.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Where a server keeps what outlives a request, and how it keeps others out of it.
pub(crate) struct State {
    pub documents: Arc<dyn Documents>,
    pub dav: Dav,
    pub commons: Option<Commons>,
    /// Held for as long as the server runs.
    pub occupied: Option<File>,
    pub locks_folder: Option<StateFolder>,
}

impl State {
    pub fn in_memory() -> Self {
        Self {
            documents: Arc::new(InMemory::default()),
            dav: Dav::alone(OwnLocks::default(), LocalNotes::default()),
            commons: None,
            occupied: None,
            locks_folder: None,
        }
    }

    pub fn in_database(commons: Commons) -> Self {
        let (documents, dav) = (Arc::new(commons.clone()), Dav::sharing(commons.clone()));
        Self { documents, dav, commons: Some(commons), occupied: None, locks_folder: None }
    }

    /// Blocks. Only locks and uploads follow `durability`; users and share links are always synced.
    pub fn in_folder(path: &std::path::Path, durability: Durability) -> anyhow::Result<Self> {
        let folder = StateFolder::open(path, Durability::Synced)?;
        let occupied = Some(folder.occupy()?);
        let locks = folder.subfolder(LOCKS_FOLDER, durability)?;
        let uploads = LocalNotes::load(&folder, "uploads", durability)?;
        let (dav, locks_folder) =
            (Dav::alone(OwnLocks::load(locks.clone())?, uploads), Some(locks));
        Ok(Self { documents: Arc::new(folder), dav, commons: None, occupied, locks_folder })
    }
}

pub(crate) struct Service {
    site: RwLock<Arc<Site>>,
    pub dav: Arc<Dav>,
    pub verifier: Verifier,
    pub metrics: Metrics,
    pub shares: web::Shares,
    pub links: Gate,
    upkeep: Once,
    pub state_check: StateCheck,
    _occupied: Option<File>,
}

/// A request as the log tells it.
pub(crate) struct Asked<'a> {
    pub method: &'a Method,
    /// The URL's path.
    pub target: &'a str,
    pub address: Option<IpAddr>,
    pub user: Option<&'a str>,
    pub started: Instant,
}

/// A request whose place in the served tree is known.
pub(crate) struct Visit {
    pub site: Arc<Site>,
    pub head: Box<Parts>,
    pub body: RequestBody,
    pub address: Option<IpAddr>,
    pub prefix: VfsPath,
    pub path: VfsPath,
}

impl Visit {
    /// Also tells whether the URL lies in the served tree.
    fn of(
        site: Arc<Site>,
        mut head: Box<Parts>,
        body: RequestBody,
        peer: Peer,
        address: Option<IpAddr>,
    ) -> Answer<(Self, bool)> {
        let prefix = proxy::restore_prefix(&site.policy, peer, &mut head)?;
        let (path, is_inside) = url::decode_beneath(head.uri.path(), &prefix)?;
        Ok((Self { site, head, body, address, prefix, path }, is_inside))
    }
}

impl Service {
    pub fn new(site: Site, state: State) -> Self {
        let metrics = Metrics::new();
        Self {
            site: RwLock::new(site.into()),
            dav: state.dav.into(),
            verifier: Verifier::new(metrics.login_failures.clone()),
            metrics,
            state_check: StateCheck::new(state.documents.clone(), state.locks_folder),
            shares: web::Shares::new(state.documents),
            links: Gate::default(),
            upkeep: Once::new(),
            _occupied: state.occupied,
        }
    }

    pub fn site(&self) -> Arc<Site> {
        self.site.read().clone()
    }

    pub fn replace_site(&self, site: Site) {
        *self.site.write() = site.into();
    }

    /// Discards expired uploads now and then, for as long as the server exists. Calling it again
    /// does nothing.
    pub fn start_upkeep(self: &Arc<Self>) {
        let expire = async |service: Weak<Self>| {
            while let Some(service) = service.upgrade() {
                let site = service.site();
                let life = site.policy.dav.upload_expiry;
                if let Err(error) = service.dav.uploads.stages.expire(&*site.tree, life).await {
                    tracing::warn!(cause = ?error.to_string(), "cannot look for expired uploads");
                }
                drop((service, site));
                tokio::time::sleep(life.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            }
        };
        self.upkeep.call_once(|| drop(tokio::spawn(expire(Arc::downgrade(self)))));
    }

    pub async fn serve(
        &self,
        head: Box<Parts>,
        body: Body,
        peer: Peer,
        last_login: &LastLogin,
    ) -> Reply {
        let (started, site) = (Instant::now(), self.site());
        let body = RequestBody::new(
            body,
            &head.headers,
            site.policy.stall_timeout,
            &self.metrics.received_bytes,
        );
        let (method, uri, origin) =
            (head.method.clone(), head.uri.clone(), cors::allowed_origin(&site.policy, &head));
        let (address, mut user) = (proxy::client_address(&site.policy, peer, &head.headers), None);

        let answer = match cors::preflight(&head, origin.is_some()) {
            Some(answer) => answer.map(Reply::Any),
            None if method == Method::OPTIONS && uri.path() == "*" => {
                Ok(options::capabilities().await.into())
            }
            None => match Visit::of(site, head, body, peer, address) {
                Ok((visit, is_inside)) => self.route(visit, is_inside, last_login, &mut user).await,
                Err(problem) => Err(problem),
            },
        };
        let asked =
            Asked { method: &method, target: uri.path(), address, user: user.as_deref(), started };
        let reply = self.conclude(asked, answer);
        match origin {
            Some(origin) => cors::decorated(reply.into_response(), origin).into(),
            None => reply,
        }
    }

    /// Counts and logs the answer.
    pub fn conclude(&self, asked: Asked, answer: Answer<Reply>) -> Reply {
        let Asked { method, target, address, user, started } = asked;
        let failure = answer
            .as_ref()
            .err()
            .filter(|problem| problem.status.is_server_error())
            .map(|problem| problem.cause.clone());
        let reply = answer.unwrap_or_else(|problem| problem.into_response().into());
        let (status, time) = (reply.status(), started.elapsed());
        self.metrics.count(method, status, time);
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    address = address.map(tracing::field::display), %method, path = &*web::without_secrets(target),
                    status = status.as_u16(), user, ms = time.as_millis() as u64, cause = failure,
                )
            };
        }
        if failure.is_some() {
            log!(error)
        } else {
            log!(info)
        }
        reply
    }

    async fn route(
        &self,
        visit: Visit,
        is_inside: bool,
        last_login: &LastLogin,
        user: &mut Option<Arc<str>>,
    ) -> Answer<Reply> {
        let own_page =
            visit.path.as_str().strip_prefix('/').and_then(|rest| rest.strip_prefix(RESERVED_NAME));
        match own_page.unwrap_or_default() {
            "/health" => return Ok(Box::pin(operations::health(self, &visit.site)).await.into()),
            "/metrics" => {
                return Box::pin(operations::metrics(self, visit, user)).await.map(Reply::Any);
            }
            page if is_inside && web::is_public(page) => {
                return Box::pin(web::public(self, visit)).await.map(Reply::Any);
            }
            _ => {}
        }
        let identity = self.identify(&visit.site, &visit.head, visit.address, last_login).await?;
        *user = identity.as_ref().map(|identity| identity.name.clone());
        let site = &visit.site;
        let is_exempt = identity.is_none() && site.policy.dav.switches.exempts(&visit.head);
        if identity.is_none() && !site.admits_anonymous && !is_exempt {
            return Err(challenge("a name and password are needed"));
        }
        match (is_inside, &visit.head.method) {
            // Explorer asks the root, wherever the share is.
            (false, &Method::OPTIONS) if identity.is_some() || is_exempt => {
                return Ok(options::capabilities().await.into());
            }
            (false, _) => {
                return Err(Problem::new(
                    StatusCode::NOT_FOUND,
                    format!("the share is at {}/", visit.prefix),
                ));
            }
            (true, &Method::OPTIONS | &Method::HEAD) if is_exempt => {
                return Ok(options::capabilities().await.into());
            }
            _ => {}
        }
        // An exempt UNLOCK proves its right with the token.
        let view = site.view_of(&identity, &self.links).await?;
        let visitor = web::Visitor::member(site, &identity, &view);
        let fs = if is_exempt { site.tree.clone() } else { view.fs };
        let answer = async {
            if identity.is_none() && visit.head.method == Method::OPTIONS {
                fs.resolve(&visit.path, vfs_core::Links::Keep).await?;
            }
            let (call, body) = self.call(visit, fs, user.clone(), visitor).await?;
            web::answer(self, call, body).await
        };
        answer.await.map_err(|problem| match problem.status {
            // Most clients send a password only when asked.
            StatusCode::FORBIDDEN if identity.is_none() && !problem.has_condition() => {
                challenge(&problem.cause)
            }
            _ => problem,
        })
    }

    pub async fn identify(
        &self,
        site: &Site,
        head: &Parts,
        address: Option<IpAddr>,
        last: &LastLogin,
    ) -> Answer<Option<Identity>> {
        if let Some(authenticator) = &site.authenticator
            && let Some(identity) = authenticator.authenticate(head).await
        {
            return Ok(Some(identity));
        }
        site.accounts.log_in(&self.verifier, &head.headers, address, last).await
    }

    pub async fn call(
        &self,
        visit: Visit,
        fs: Arc<dyn vfs_core::Vfs>,
        user: Option<Arc<str>>,
        visitor: web::Visitor,
    ) -> Answer<(Call, RequestBody)> {
        let Visit { site, head, body, prefix, path, .. } = visit;
        let (dav, settings, client) =
            (self.dav.clone(), site.policy.dav, Client::of(&head.headers));
        Ok((
            Call { dav, settings, fs, user, head, client, visitor, prefix, path }
                .with_real_path()
                .await?,
            body,
        ))
    }
}
