//! The server as a whole: its state, its live configuration, and the router over them.

mod accounts;
mod administration;
pub(crate) mod assemble;
mod backups;
pub(crate) mod certificate;
mod directories;
mod homes_note;
mod idle_rules;
pub(crate) mod jobs;
mod layers;
mod restored;
mod router;
mod routes;
mod state_home;
mod withdrawals;

use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use parking_lot::RwLock;
use tokio::sync::OnceCell;
use vfs_core::Durability;

use self::accounts::AccountWatch;
pub(crate) use self::accounts::Sighting;
pub(crate) use self::homes_note::HomesNote;
pub(crate) use self::restored::RestoredRules;
pub(crate) use self::state_home::StateHome;
use crate::access::{QuotaLedger, RightsStore, UserViews};
use crate::admin::backups::{Plan, Runner};
use crate::admin::{Metrics, MountedStore, StateCheck};
use crate::audit::Audit;
use crate::auth::stored::StoredUsers;
use crate::auth::{Accounts, DeviceUses, Grants, Sessions, Verifier};
use crate::cloud::Cloud;
use crate::config::Settings;
use crate::dav::Dav;
use crate::dav::locks::Lock;
use crate::http::memory::Budget;
use crate::net::{self, Listener, Timeouts, Tls};
use crate::shares::{Followers, Shares};
use crate::state::{Cluster, Document, Documents, Note};

/// Bounds on the time between two looks for expired uploads.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const LAST_WRITE_TIME: Duration = Duration::from_secs(5);
const PURGE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const ACCOUNT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// All that a reload replaces. A request keeps the one that it began with.
pub(crate) struct LiveConfig {
    pub settings: Settings,
    pub accounts: Arc<Accounts>,
    pub views: UserViews,
    pub mounts: Vec<MountedStore>,
    pub backup: Option<Plan>,
}

/// All that outlives a reload, and that the nodes of a cluster share.
pub(crate) struct ServerState {
    pub documents: Arc<dyn Documents>,
    pub audit: Audit,
    pub check: StateCheck,
    pub users: Arc<Document<StoredUsers>>,
    pub rights: Arc<RightsStore>,
    pub quotas: QuotaLedger,
    backups: Runner,
    sessions: Sessions,
    device_uses: DeviceUses,
    openid_grants: Grants,
    /// Whether other nodes may share it.
    is_shared: bool,
    dav: Arc<Dav>,
    cloud: Arc<Cloud>,
    shares: Arc<Shares>,
    /// It may hold the lock that keeps a second server out.
    _cluster: Box<dyn Send + Sync>,
}

impl ServerState {
    /// Blocks.
    pub fn of(cluster: impl Cluster) -> anyhow::Result<Self> {
        let documents = cluster.documents();
        let users = Arc::new(StoredUsers::document(documents.clone()));
        let rights = Arc::new(RightsStore::new(documents.clone(), users.clone()));
        let shares = Arc::new(Shares::new(documents.clone()));
        let followers = Arc::new(Followers(shares.clone(), rights.clone()));
        let dav = Arc::new(Dav::new(&cluster, followers)?);
        let locks = cluster.folder().map(|state| state.subfolder(Lock::FOLDER, Durability::Synced));
        Ok(Self {
            audit: dav.audit.clone(),
            check: StateCheck::new(documents.clone(), locks.transpose()?),
            quotas: QuotaLedger::new(cluster.database()),
            backups: Runner::new(&cluster, documents.clone()),
            users,
            rights,
            sessions: Sessions::new(cluster.notes()?, cluster.database().is_some()),
            device_uses: DeviceUses::new(cluster.notes()?),
            openid_grants: Grants::of(&cluster)?,
            cloud: Arc::new(Cloud::new(&cluster)?),
            is_shared: cluster.database().is_some(),
            shares,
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
    /// What clients of a self-signed server have to install, in PEM.
    to_trust: RwLock<Option<String>>,
    verifier: Verifier,
    metrics: Metrics,
    budget: Budget,
    account_watch: tokio::sync::Mutex<AccountWatch>,
    started: OnceCell<()>,
}

impl App {
    pub fn new(live: LiveConfig, state: ServerState) -> Arc<Self> {
        let metrics = Metrics::new();
        let verifier = Verifier::new(metrics.login_failures.clone(), state.audit.clone());
        let (reserved, waiting) = (metrics.buffer_bytes.clone(), metrics.buffer_waiters.clone());
        let budget = Budget::new(live.settings.memory.for_requests(), reserved, waiting);
        let (live, (account_watch, started)) = (RwLock::new(live.into()), Default::default());
        let to_trust = RwLock::default();
        Arc::new(Self { state, live, to_trust, verifier, metrics, budget, account_watch, started })
    }

    fn live(&self) -> Arc<LiveConfig> {
        self.live.read().clone()
    }

    pub async fn reconfigure(&self, live: LiveConfig) {
        *self.live.write() = live.into();
        self.follow_accounts(Sighting::Settled).await;
        self.live().accounts.directories.iter().for_each(|directory| directory.watch());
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
        self.start().await;
        let app = self.clone();
        let options = net::Options {
            tls,
            max_connections: self.live().settings.max_connections,
            timeouts: Box::new(move || {
                let settings = &app.live().settings;
                Timeouts { idle: settings.idle_timeout, stall: settings.stall_timeout }
            }),
            budget: self.budget.clone(),
            open_connections: self.metrics.connections.clone(),
            sent_bytes: self.metrics.sent_bytes.clone(),
        };
        net::serve(listeners, self.router(), options, stop).await;
        self.state.dav.settle().await;
        // Storage that is away must not keep the server from stopping.
        let _ = tokio::time::timeout(LAST_WRITE_TIME, self.state.audit.settle()).await;
        let _ = tokio::time::timeout(LAST_WRITE_TIME, self.state.openid_grants.settle()).await;
        let _ = tokio::time::timeout(LAST_WRITE_TIME, self.state.dav.derived.flush()).await;
    }

    /// Does what must come before the first request. Calling it again does nothing.
    async fn start(self: &Arc<Self>) {
        let start = async {
            self.follow_accounts(Sighting::Settled).await;
            self.state.shares.bind_older(&*self.live().views.tree).await;
            self.start_upkeep();
            self.start_backups();
            self.live().accounts.directories.iter().for_each(|directory| directory.watch());
        };
        self.started.get_or_init(|| Box::pin(start)).await;
    }

    /// Looks for expired uploads, old events, removed accounts and purges, for as long as the server exists.
    fn start_upkeep(self: &Arc<Self>) {
        let expire = async |app: Weak<Self>| {
            while let Some(app) = app.upgrade() {
                let live = app.live();
                let (stages, life) =
                    (&app.state.dav.uploads.stages, live.settings.dav.upload_expiry);
                if let Err(error) = stages.expire(&*live.views.tree, life).await {
                    tracing::warn!(cause = ?error.to_string(), "cannot look for expired uploads");
                }
                if let Err(error) = app.state.audit.expire(live.settings.audit_keep).await {
                    tracing::warn!("cannot erase old events of the audit trail: {error:#}");
                }
                drop((app, live));
                tokio::time::sleep(life.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            }
        };
        let watch_accounts = async |app: Weak<Self>| {
            loop {
                tokio::time::sleep(ACCOUNT_CHECK_INTERVAL).await;
                let Some(app) = app.upgrade() else { return };
                app.follow_accounts(Sighting::Passing).await;
                app.clear_withdrawals().await;
            }
        };
        let keep_facts = async |app: Weak<Self>| {
            while let Some(app) = app.upgrade() {
                app.state.dav.derived.keep_up(&*app.live().views.tree).await;
                drop(app);
                tokio::time::sleep(PURGE_CHECK_INTERVAL).await;
            }
        };
        tokio::spawn(keep_facts(Arc::downgrade(self)));
        tokio::spawn(expire(Arc::downgrade(self)));
        tokio::spawn(watch_accounts(Arc::downgrade(self)));
    }
}
