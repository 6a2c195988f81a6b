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
use vfs_db::ClusterState;

use crate::auth::{Identity, LastLogin, Verifier, challenge};
use crate::dav::clients::Client;
use crate::dav::locks::OwnLocks;
use crate::dav::methods::options;
use crate::dav::{Dav, DavRequest};
use crate::http::{HttpError, HttpResult, RequestBody, url};
use crate::metrics::Metrics;
use crate::net::{Peer, cors, proxy};
use crate::reply::Reply;
use crate::site::LiveConfig;
use crate::state::{Documents, InMemory, LocalNotes, PathLocks, StateFolder};
use crate::state_check::{LOCKS_FOLDER, StateCheck};
use crate::{operations, web};

/// Bounds on the time between two looks for expired uploads.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Where a server keeps what outlives a request, and how it keeps others out of it.
pub(crate) struct State {
    pub documents: Arc<dyn Documents>,
    pub dav: Dav,
    pub cluster_state: Option<ClusterState>,
    /// Held for as long as the server runs.
    pub occupied: Option<File>,
    pub locks_folder: Option<StateFolder>,
}

impl State {
    pub fn in_memory() -> Self {
        Self {
            documents: Arc::new(InMemory::default()),
            dav: Dav::alone(OwnLocks::default(), LocalNotes::default()),
            cluster_state: None,
            occupied: None,
            locks_folder: None,
        }
    }

    pub fn in_database(cluster_state: ClusterState) -> Self {
        let (documents, dav) =
            (Arc::new(cluster_state.clone()), Dav::sharing(cluster_state.clone()));
        Self {
            documents,
            dav,
            cluster_state: Some(cluster_state),
            occupied: None,
            locks_folder: None,
        }
    }

    /// Blocks. Only locks and uploads follow `durability`; users and share links are always synced.
    pub fn in_folder(path: &std::path::Path, durability: Durability) -> anyhow::Result<Self> {
        let folder = StateFolder::open(path, Durability::Synced)?;
        let occupied = Some(folder.occupy()?);
        let locks = folder.subfolder(LOCKS_FOLDER, durability)?;
        let uploads = LocalNotes::load(&folder, "uploads", durability)?;
        let (dav, locks_folder) =
            (Dav::alone(OwnLocks::load(locks.clone())?, uploads), Some(locks));
        Ok(Self { documents: Arc::new(folder), dav, cluster_state: None, occupied, locks_folder })
    }
}

pub(crate) struct Service {
    live: RwLock<Arc<LiveConfig>>,
    pub dav: Arc<Dav>,
    pub verifier: Verifier,
    pub metrics: Metrics,
    pub shares: web::Shares,
    pub links: PathLocks,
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
    pub live: Arc<LiveConfig>,
    pub head: Box<Parts>,
    pub body: RequestBody,
    pub address: Option<IpAddr>,
    pub prefix: VfsPath,
    pub path: VfsPath,
}

impl Visit {
    /// Also tells whether the URL lies in the served tree.
    fn of(
        live: Arc<LiveConfig>,
        mut head: Box<Parts>,
        body: RequestBody,
        peer: Peer,
        address: Option<IpAddr>,
    ) -> HttpResult<(Self, bool)> {
        let prefix = proxy::restore_prefix(&live.policy, peer, &mut head)?;
        let (path, is_inside) = url::decode_beneath(head.uri.path(), &prefix)?;
        Ok((Self { live, head, body, address, prefix, path }, is_inside))
    }
}

impl Service {
    pub fn new(live: LiveConfig, state: State) -> Self {
        let metrics = Metrics::new();
        Self {
            live: RwLock::new(live.into()),
            dav: state.dav.into(),
            verifier: Verifier::new(metrics.login_failures.clone()),
            metrics,
            state_check: StateCheck::new(state.documents.clone(), state.locks_folder),
            shares: web::Shares::new(state.documents),
            links: PathLocks::default(),
            upkeep: Once::new(),
            _occupied: state.occupied,
        }
    }

    pub fn live(&self) -> Arc<LiveConfig> {
        self.live.read().clone()
    }

    pub fn replace_site(&self, live: LiveConfig) {
        *self.live.write() = live.into();
    }

    /// Discards expired uploads now and then, for as long as the server exists. Calling it again
    /// does nothing.
    pub fn start_upkeep(self: &Arc<Self>) {
        let expire = async |service: Weak<Self>| {
            while let Some(service) = service.upgrade() {
                let live = service.live();
                let life = live.policy.dav.upload_expiry;
                if let Err(error) = service.dav.uploads.stages.expire(&*live.tree, life).await {
                    tracing::warn!(cause = ?error.to_string(), "cannot look for expired uploads");
                }
                drop((service, live));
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
        let (started, live) = (Instant::now(), self.live());
        let body = RequestBody::new(
            body,
            &head.headers,
            live.policy.stall_timeout,
            &self.metrics.received_bytes,
        );
        let (method, uri, origin) =
            (head.method.clone(), head.uri.clone(), cors::allowed_origin(&live.policy, &head));
        let (address, mut user) = (proxy::client_address(&live.policy, peer, &head.headers), None);

        let answer = match cors::preflight(&head, origin.is_some()) {
            Some(answer) => answer.map(Reply::Any),
            None if method == Method::OPTIONS && uri.path() == "*" => {
                Ok(options::capabilities().await.into())
            }
            None => match Visit::of(live, head, body, peer, address) {
                Ok((visit, is_inside)) => self.route(visit, is_inside, last_login, &mut user).await,
                Err(error) => Err(error),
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
    pub fn conclude(&self, asked: Asked, answer: HttpResult<Reply>) -> Reply {
        let Asked { method, target, address, user, started } = asked;
        let failure = answer
            .as_ref()
            .err()
            .filter(|error| error.status.is_server_error())
            .map(|error| error.cause.clone());
        let reply = answer.unwrap_or_else(|error| error.into_response().into());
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
    ) -> HttpResult<Reply> {
        let own_page =
            visit.path.as_str().strip_prefix('/').and_then(|rest| rest.strip_prefix(RESERVED_NAME));
        match own_page.unwrap_or_default() {
            "/health" => return Ok(Box::pin(operations::health(self, &visit.live)).await.into()),
            "/metrics" => {
                return Box::pin(operations::metrics(self, visit, user)).await.map(Reply::Any);
            }
            page if is_inside && web::is_public(page) => {
                return Box::pin(web::public(self, visit)).await.map(Reply::Any);
            }
            _ => {}
        }
        let identity = self.identify(&visit.live, &visit.head, visit.address, last_login).await?;
        *user = identity.as_ref().map(|identity| identity.name.clone());
        let live = &visit.live;
        let is_exempt = identity.is_none() && live.policy.dav.switches.exempts(&visit.head);
        if identity.is_none() && !live.admits_anonymous && !is_exempt {
            return Err(challenge("a name and password are needed"));
        }
        match (is_inside, &visit.head.method) {
            // Explorer asks the root, wherever the share is.
            (false, &Method::OPTIONS) if identity.is_some() || is_exempt => {
                return Ok(options::capabilities().await.into());
            }
            (false, _) => {
                return Err(HttpError::new(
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
        let view = live.view_of(&identity, &self.links).await?;
        let caller = web::Caller::member(live, &identity, &view);
        let fs = if is_exempt { live.tree.clone() } else { view.fs };
        let answer = async {
            if identity.is_none() && visit.head.method == Method::OPTIONS {
                fs.resolve(&visit.path, vfs_core::Links::Keep).await?;
            }
            let (request, body) = self.request(visit, fs, user.clone(), caller).await?;
            web::answer(self, request, body).await
        };
        answer.await.map_err(|error| match error.status {
            // Most clients send a password only when asked.
            StatusCode::FORBIDDEN if identity.is_none() && !error.has_condition() => {
                challenge(&error.cause)
            }
            _ => error,
        })
    }

    pub async fn identify(
        &self,
        live: &LiveConfig,
        head: &Parts,
        address: Option<IpAddr>,
        last: &LastLogin,
    ) -> HttpResult<Option<Identity>> {
        if let Some(authenticator) = &live.authenticator
            && let Some(identity) = authenticator.authenticate(head).await
        {
            return Ok(Some(identity));
        }
        live.accounts.log_in(&self.verifier, &head.headers, address, last).await
    }

    pub async fn request(
        &self,
        visit: Visit,
        fs: Arc<dyn vfs_core::Vfs>,
        user: Option<Arc<str>>,
        caller: web::Caller,
    ) -> HttpResult<(DavRequest, RequestBody)> {
        let Visit { live, head, body, prefix, path, .. } = visit;
        let (dav, settings, client) =
            (self.dav.clone(), live.policy.dav, Client::of(&head.headers));
        Ok((
            DavRequest { dav, settings, fs, user, head, client, caller, prefix, path }
                .with_real_path()
                .await?,
            body,
        ))
    }
}
