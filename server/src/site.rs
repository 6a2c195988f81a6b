//! All that a reload replaces. A request keeps the site that it began with.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use ipnet::IpNet;
use parking_lot::RwLock;
use vfs_core::{ErrorKind, Vfs, VfsPath};

use crate::access::{AclFs, Rules};
use crate::auth::{Accounts, Authenticator, Identity};
use crate::dav;
use crate::http::HttpResult;
use crate::state::PathLocks;

/// The plain settings, as the configuration gives them.
#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub prefix: VfsPath,
    pub rules: Rules,
    pub admins: Vec<String>,
    pub metrics_token: Option<String>,
    pub cors_origins: Vec<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub dav: dav::Settings,
    pub max_connections: usize,
    pub idle_timeout: Duration,
    pub stall_timeout: Duration,
    pub allows_shares: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            prefix: VfsPath::root(),
            rules: Rules::default(),
            admins: vec!["admin".into()],
            metrics_token: None,
            cors_origins: Vec::new(),
            trusted_proxies: Vec::new(),
            dav: dav::Settings::default(),
            max_connections: 4096,
            idle_timeout: Duration::from_secs(75),
            stall_timeout: Duration::from_secs(120),
            allows_shares: true,
        }
    }
}

/// Tells whether one mount works.
pub(crate) type Probe = Box<dyn Fn() -> BoxFuture<'static, vfs_core::Result<()>> + Send + Sync>;

/// The tree as one caller may use it.
#[derive(Clone)]
pub(crate) struct UserView {
    pub fs: Arc<dyn Vfs>,
    pub is_unlimited: bool,
    pub may_write_somewhere: bool,
}

pub(crate) struct LiveConfig {
    pub policy: Policy,
    pub accounts: Accounts,
    pub authenticator: Option<Arc<dyn Authenticator>>,
    pub admits_anonymous: bool,
    /// Every mount is.
    pub is_read_only: bool,
    pub probes: Vec<Probe>,
    pub tree: Arc<dyn Vfs>,
    views: RwLock<HashMap<Option<Identity>, UserView>>,
}

impl LiveConfig {
    pub fn new(policy: Policy, accounts: Accounts, tree: Arc<dyn Vfs>, probes: Vec<Probe>) -> Self {
        let admits_anonymous = policy.rules.admit_anonymous();
        Self {
            policy,
            accounts,
            authenticator: None,
            admits_anonymous,
            is_read_only: false,
            probes,
            tree,
            views: RwLock::default(),
        }
    }

    pub fn known_view_of(&self, identity: &Option<Identity>) -> Option<UserView> {
        self.views.read().get(identity).cloned()
    }

    /// A user's home is made when they first come.
    pub async fn view_of(
        &self,
        identity: &Option<Identity>,
        links: &PathLocks,
    ) -> HttpResult<UserView> {
        if let Some(view) = self.known_view_of(identity) {
            return Ok(view);
        }
        Box::pin(self.first_view_of(identity, links)).await
    }

    async fn first_view_of(
        &self,
        identity: &Option<Identity>,
        links: &PathLocks,
    ) -> HttpResult<UserView> {
        const REMEMBERED: usize = 10_000;
        let rights = self.policy.rules.rights_of(identity.as_ref());
        for folder in rights
            .home
            .iter()
            .flat_map(|home| (1..=home.depth()).map(|depth| home.take(depth)))
            .collect::<Vec<_>>()
        {
            match self.tree.create_dir(&folder).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error.into()),
                Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                    tracing::warn!(%error, "cannot make a home")
                }
                _ => {}
            }
        }
        let (is_unlimited, may_write_somewhere) =
            (rights.are_unlimited(), !self.is_read_only && rights.allow_any_write());
        let fs = if is_unlimited {
            self.tree.clone()
        } else {
            Arc::new(AclFs::new(self.tree.clone(), rights, links.clone()))
        };
        let view = UserView { fs, is_unlimited, may_write_somewhere };
        let mut views = self.views.write();
        if views.len() >= REMEMBERED {
            views.clear();
        }
        views.insert(identity.clone(), view.clone());
        Ok(view)
    }
}
