//! The handle through which a server or a command learns everybody's present rights.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use vfs_core::{Error, ErrorKind, Result, VfsPath};

use super::quota::HomeQuotas;
use super::ruleset::{Configured, Ruleset};
use super::store::RightsStore;
use super::stored::StoredRights;
use crate::auth::stored::StoredUsers;
use crate::config::Config;
use crate::http::HttpResult;
use crate::state::Documents;

/// The rights of one configuration, together with the stored ones as they change. Clones share them.
#[derive(Clone)]
pub(crate) struct Policy {
    pub(super) store: Arc<RightsStore>,
    pub(super) configured: Arc<Configured>,
    latest: Arc<Mutex<Latest>>,
}

/// The ruleset that was worked out last, and what from.
struct Latest {
    rules: Arc<Ruleset>,
    stored: Arc<StoredRights>,
    unforgotten: BTreeSet<String>,
}

impl Policy {
    pub fn new(store: Arc<RightsStore>, configured: Configured) -> Self {
        let (configured, stored) = (Arc::new(configured), Arc::<StoredRights>::default());
        let rules = Ruleset::new(configured.clone(), stored.clone()).into();
        let latest = Latest { rules, stored, unforgotten: BTreeSet::new() };
        Self { store, configured, latest: Arc::new(latest.into()) }
    }

    /// For a command, which needs no server and no open store.
    pub fn open(documents: Arc<dyn Documents>, config: &Config) -> Self {
        let users = StoredUsers::document(documents.clone()).into();
        Self::new(RightsStore::new(documents, users).into(), Configured::of(config))
    }

    /// The same value for as long as nothing changes.
    pub(super) async fn current(&self) -> Result<Arc<Ruleset>> {
        // In this order, since a name leaves that set only after it has left the stored rights.
        let unforgotten = self.store.unforgotten();
        let stored = self.store.get().await.map_err(unavailable)?;
        let mut latest = self.latest.lock();
        if !Arc::ptr_eq(&latest.stored, &stored) || latest.unforgotten != unforgotten {
            let mut rules = Ruleset::new(self.configured.clone(), stored.clone());
            if !unforgotten.is_empty() {
                rules = rules.supposing(|it| unforgotten.iter().for_each(|name| it.forget(name)));
            }
            *latest = Latest { rules: rules.into(), stored, unforgotten };
        }
        Ok(latest.rules.clone())
    }

    /// Like [`current`](Self::current), in a process that may not have read the users lately.
    pub(super) async fn with_latest_users(&self) -> Result<Arc<Ruleset>> {
        self.store.users.get().await.map_err(unavailable)?;
        self.current().await
    }

    /// As of the last request.
    pub(super) fn quotas(&self) -> Arc<HomeQuotas> {
        self.latest.lock().rules.quotas.clone()
    }

    /// The folder that holds the homes, if there is one, as last read. None if the state has never told.
    pub async fn homes(&self) -> Option<Option<VfsPath>> {
        match &self.configured.rules.homes {
            Some(homes) => Some(Some(homes.clone())),
            None => Some(self.store.last_known().await?.homes.clone()),
        }
    }

    /// Ends the stored rights of removed accounts for good.
    pub async fn forget_removed(&self) -> HttpResult<()> {
        self.store.forget_removed().await
    }
}

/// The cause is for the operator.
pub(super) fn unavailable(cause: anyhow::Error) -> Error {
    tracing::error!("{cause:#}");
    Error::from(ErrorKind::Unavailable).because("the server's state is unavailable")
}
