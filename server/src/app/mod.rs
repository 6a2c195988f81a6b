//! The server as a whole: its state, its live configuration, and the router over them.

pub(crate) mod assemble;
pub(crate) mod certificate;
mod layers;
mod router;
mod state_home;

use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use axum::Router;
use parking_lot::RwLock;
use vfs_core::Durability;

pub(crate) use self::state_home::StateHome;
use crate::access::{QuotaLedger, UserViews};
use crate::admin::{Metrics, Probe, StateCheck};
use crate::auth::{Accounts, Verifier};
use crate::config::Settings;
use crate::dav::Dav;
use crate::dav::locks::Lock;
use crate::net::{self, Listener, Timeouts, Tls};
use crate::shares::Shares;
use crate::state::{Cluster, Documents, Note, PathLocks};

/// Bounds on the time between two looks for expired uploads.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// All that a reload replaces. A request keeps the one that it began with.
pub(crate) struct LiveConfig {
    pub settings: Settings,
    pub accounts: Accounts,
    pub views: UserViews,
    pub probes: Vec<Probe>,
}

/// All that outlives a reload, and that the nodes of a cluster share.
pub(crate) struct ServerState {
    pub documents: Arc<dyn Documents>,
    pub check: StateCheck,
    quotas: QuotaLedger,
    dav: Arc<Dav>,
    shares: Shares,
    /// It may hold the lock that keeps a second server out.
    _cluster: Box<dyn Send + Sync>,
}

impl ServerState {
    /// Blocks.
    pub fn of(cluster: impl Cluster) -> anyhow::Result<Self> {
        let (documents, dav) = (cluster.documents(), Dav::new(&cluster)?.into());
        let locks = cluster.folder().map(|state| state.subfolder(Lock::FOLDER, Durability::Synced));
        Ok(Self {
            check: StateCheck::new(documents.clone(), locks.transpose()?),
            quotas: QuotaLedger::new(cluster.database()),
            shares: Shares::new(documents.clone()),
            documents,
            dav,
            _cluster: Box::new(cluster),
        })
    }
}

/// One server. It is the state of the router's layers and handlers.
pub(crate) struct App {
    pub state: ServerState,
    live: RwLock<Arc<LiveConfig>>,
    verifier: Verifier,
    metrics: Metrics,
    upkeep: Once,
}

impl App {
    pub fn new(live: LiveConfig, state: ServerState) -> Arc<Self> {
        let metrics = Metrics::new();
        let verifier = Verifier::new(metrics.login_failures.clone());
        let (live, upkeep) = (RwLock::new(live.into()), Once::new());
        Arc::new(Self { state, live, verifier, metrics, upkeep })
    }

    fn live(&self) -> Arc<LiveConfig> {
        self.live.read().clone()
    }

    pub fn reconfigure(&self, live: LiveConfig) {
        *self.live.write() = live.into();
    }

    pub fn router(self: &Arc<Self>) -> Router {
        router::router(self)
    }

    /// Serves its router until `stop`, and then waits for the changes under way.
    pub async fn serve(
        self: Arc<Self>,
        listeners: Vec<Listener>,
        tls: Option<Tls>,
        stop: impl Future<Output = ()>,
    ) {
        self.start_upkeep();
        let app = self.clone();
        let options = net::Options {
            tls,
            max_connections: self.live().settings.max_connections,
            timeouts: Box::new(move || {
                let settings = &app.live().settings;
                Timeouts { idle: settings.idle_timeout, stall: settings.stall_timeout }
            }),
            open_connections: self.metrics.connections.clone(),
            sent_bytes: self.metrics.sent_bytes.clone(),
        };
        net::serve(listeners, self.router(), options, stop).await;
        self.state.dav.settle().await;
    }

    /// Discards expired uploads now and then, for as long as the server exists. Calling it again
    /// does nothing.
    fn start_upkeep(self: &Arc<Self>) {
        let expire = async |app: Weak<Self>| {
            while let Some(app) = app.upgrade() {
                let live = app.live();
                let (stages, life) =
                    (&app.state.dav.uploads.stages, live.settings.dav.upload_expiry);
                if let Err(error) = stages.expire(&*live.views.tree, life).await {
                    tracing::warn!(cause = ?error.to_string(), "cannot look for expired uploads");
                }
                drop((app, live));
                tokio::time::sleep(life.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            }
        };
        self.upkeep.call_once(|| drop(tokio::spawn(expire(Arc::downgrade(self)))));
    }
}
