//! The server as a library.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use axum::Router;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use vfs_core::{Durability, Vfs, VfsPath, fold_name};

use crate::access::{Configured, Policy, UserViews};
use crate::admin::MountedStore;
use crate::app::{App, LiveConfig, ServerState};
use crate::auth::{Accounts, Authenticator};
use crate::config::{PasswordHash, Right, Settings, check_name};
use crate::net::Listener;
use crate::state::SingleNode;

/// The settings of a [`Server`] that is yet to be built.
#[must_use]
pub struct Builder {
    fs: Arc<dyn Vfs>,
    users: Vec<(String, PasswordHash)>,
    authenticator: Option<Arc<dyn Authenticator>>,
    state: Option<PathBuf>,
    settings: Settings,
}

impl Builder {
    /// Adds a user who logs in with Basic authentication, and may read and write everything.
    pub fn user(mut self, name: &str, password: &str) -> Self {
        self.users.push((fold_name(name).into_owned(), PasswordHash::fast(password)));
        self
    }

    /// Asks `authenticator` first who sent each request.
    pub fn authenticator(self, authenticator: impl Authenticator) -> Self {
        Self { authenticator: Some(Arc::new(authenticator)), ..self }
    }

    /// Lets callers without a login read everything.
    pub fn anonymous_read(mut self) -> Self {
        self.settings.rules.anonymous = Some(Right::Read);
        self
    }

    /// Serves the tree under this URL path. A router that is nested needs none: it finds its own.
    pub fn prefix(mut self, prefix: VfsPath) -> Self {
        self.settings.prefix = prefix;
        self
    }

    /// Lets users make share links. A link needs no login, and holds until it expires or is revoked,
    /// whatever an [`Authenticator`] says of its maker later.
    pub fn share_links(mut self) -> Self {
        self.settings.allows_shares = true;
        self
    }

    /// Lets this user read `/.ourdav/metrics`.
    pub fn admin(mut self, name: &str) -> Self {
        self.settings.admins.push(fold_name(name).into_owned());
        self
    }

    /// Refuses files larger than this.
    pub fn max_upload(mut self, bytes: u64) -> Self {
        self.settings.dav.max_upload_bytes = Some(bytes);
        self
    }

    /// Keeps locks and share links in this folder, and takes the users that `ourdav user` has
    /// stored there. Without one, locks and links end with the process.
    pub fn state_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { state: Some(folder.into()), ..self }
    }

    /// Fails for a user's name that cannot be one, or a state folder that is unusable or in use.
    /// With a state folder, this blocks briefly.
    pub fn build(self) -> io::Result<Server> {
        let failure = |error: anyhow::Error| io::Error::other(format!("{error:#}"));
        self.users.iter().try_for_each(|(name, _)| check_name(name)).map_err(failure)?;
        let in_folder = |folder: PathBuf| SingleNode::in_folder(&folder, Durability::Synced);
        let node = self.state.map_or_else(|| Ok(SingleNode::default()), in_folder);
        let state = node.and_then(ServerState::of).map_err(failure)?;
        let accounts = Accounts {
            authenticator: self.authenticator,
            configured: self.users.into_iter().collect(),
            htpasswd: None,
            stored: state.users.clone(),
            directories: Vec::new(),
        };
        let (settings, mounts) =
            (self.settings, vec![MountedStore::of_application(self.fs.clone())]);
        let configured = Configured { rules: settings.rules.clone(), ..Configured::default() };
        let (accounts, policy) =
            (Arc::new(accounts), Policy::new(state.rights.clone(), configured));
        let storage = (self.fs, vec![(VfsPath::root(), None)]);
        let views = UserViews::new(storage, &state.quotas, policy, accounts.clone());
        Ok(Server(App::new(LiveConfig { settings, accounts, views, mounts, backup: None }, state)))
    }
}

/// A WebDAV server with its file manager, over any [`Vfs`]. Clones share locks and logins.
/// `/.ourdav/health` and the page's assets need no login.
#[derive(Clone)]
pub struct Server(Arc<App>);

impl Server {
    /// Begins to set one up. Until it is given users, it lets nobody in.
    pub fn builder(fs: Arc<dyn Vfs>) -> Builder {
        Builder {
            fs,
            users: Vec::new(),
            authenticator: None,
            state: None,
            settings: Settings { allows_shares: false, admins: Vec::new(), ..Settings::default() },
        }
    }

    /// A router for an application of your own; put it under a prefix with
    /// [`Router::nest_service`]. Failed logins are throttled by address if the application provides a
    /// [`ConnectInfo`](axum::extract::ConnectInfo) of [`SocketAddr`].
    pub fn router(&self) -> Router {
        self.0.router()
    }

    /// Serves in the foreground until `stop` ends, and then as [`Handle::stop`] says.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        self.0.serve(vec![Listener::Tcp(listener)], None, stop).await;
    }

    /// Serves in the background, on the current Tokio runtime.
    pub async fn spawn(self, address: impl tokio::net::ToSocketAddrs) -> io::Result<Handle> {
        let listener = TcpListener::bind(address).await?;
        let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel());
        let task = tokio::spawn(self.serve(listener, async { stopped.await.unwrap_or_default() }));
        Ok(Handle { address, stop, task })
    }
}

/// A server running in the background. Dropping this stops it too, without waiting.
#[must_use]
pub struct Handle {
    address: SocketAddr,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Handle {
    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops it. Requests under way get 30 seconds, and a change that is being committed as long as
    /// it takes.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}
