//! The rules that a store is served under, as its backups carry them.
//!
//! A server leaves them in each store, as the document `served`. A backup's copy of that is called
//! `restored`, and a server that finds one does not serve the store under any others.

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use crate::access::{Configured, RightsStore};
use crate::admin::Profile;
use crate::config::{Config, Rules, StoreSpec};
use crate::state::{self, Documents};

pub(super) const SERVED: &str = "served";
pub(crate) const RESTORED: &str = "restored";

/// Where the rights that administrators have stored are, for a copy of a store.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StoredRights {
    /// There were none.
    None,
    /// They were copied with it.
    Carried,
    /// Any that there are lie in this state, which was not copied.
    Elsewhere(String),
}

/// How a store was served.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Served {
    pub mounts: Vec<VfsPath>,
    /// The server's other mounts, in words.
    pub other_mounts: Vec<String>,
    pub configured: Configured,
    pub stored: StoredRights,
    /// Whether the configuration under which a restored store was last served had its rules. They may
    /// be edited there from then on.
    pub is_adopted: bool,
}

#[derive(Serialize, Deserialize)]
struct Document {
    /// None once the operator has said that they no longer matter.
    rules: Option<Served>,
}

impl Served {
    pub fn of(config: &Config, store: &StoreSpec, stored: StoredRights) -> Self {
        let (own, others): (Vec<_>, Vec<_>) =
            config.mounts.iter().partition(|it| it.store == *store);
        Self {
            mounts: own.iter().map(|mount| mount.path.clone()).collect(),
            other_mounts: others.iter().map(|it| format!("{} ({})", it.path, it.store)).collect(),
            configured: Configured::of(config),
            stored,
            is_adopted: false,
        }
    }

    async fn read(documents: &dyn Documents, name: &str) -> anyhow::Result<Option<Self>> {
        let Some(bytes) = documents.read(name).await? else { return Ok(None) };
        Ok(state::decode::<Document>(&bytes)?.rules)
    }

    pub(super) fn encode(self) -> Vec<u8> {
        state::encode(&Document { rules: Some(self) })
    }

    async fn write(self, documents: &dyn Documents, name: &str) -> anyhow::Result<()> {
        let bytes = self.encode();
        if documents.read(name).await?.as_ref() == Some(&bytes) {
            return Ok(());
        }
        documents.update(name, &mut |_| Ok(bytes.clone())).await
    }

    /// What a store that has these `documents` was restored with, if it was.
    pub async fn restored(documents: &dyn Documents) -> anyhow::Result<Option<Self>> {
        Self::read(documents, RESTORED).await
    }

    /// Where the last server of a store that has these `documents` kept its state, if not in it.
    pub async fn state_elsewhere(documents: &dyn Documents) -> anyhow::Result<Option<String>> {
        Ok(match Self::read(documents, SERVED).await?.map(|served| served.stored) {
            Some(StoredRights::Elsewhere(home)) => Some(home),
            _ => None,
        })
    }

    /// What a copy of the store that has these `documents` must carry. None if no server has said.
    pub async fn for_copy(documents: &dyn Documents) -> anyhow::Result<Option<Self>> {
        let served = match Self::restored(documents).await? {
            Some(restored) if !restored.is_adopted => Some(restored),
            _ => Self::read(documents, SERVED).await?,
        };
        let has_rights = documents.read(RightsStore::DOCUMENT).await?.is_some();
        Ok(served.map(|served| match served.stored {
            StoredRights::None if has_rights => Self { stored: StoredRights::Carried, ..served },
            _ => served,
        }))
    }

    pub async fn mark_as_restored(self, documents: &dyn Documents) -> anyhow::Result<()> {
        self.write(documents, RESTORED).await
    }

    pub async fn record(self, documents: &dyn Documents) -> anyhow::Result<()> {
        self.write(documents, SERVED).await
    }

    /// Lets a restored store be served in any way.
    pub async fn forget(documents: &dyn Documents) -> anyhow::Result<()> {
        documents.update(RESTORED, &mut |_| Ok(state::encode(&Document { rules: None }))).await
    }

    /// Fails if the `state` in use lacks the rights that the store was served under.
    pub async fn check_state(&self, state: &dyn Documents) -> anyhow::Result<()> {
        if self.stored == StoredRights::None || state.read(RightsStore::DOCUMENT).await?.is_some() {
            return Ok(());
        }
        match &self.stored {
            StoredRights::Elsewhere(_) if Profile::read(state).await?.is_some() => Ok(()),
            StoredRights::Elsewhere(home) => {
                bail!(
                    "its users and rights lay in {home}, and are not in this copy; give them with --state"
                )
            }
            _ => bail!("its users and rights are not in the state that this server would use"),
        }
    }

    /// Gives a configuration without rules those that were carried, and tells whether it did. Fails
    /// if it has others, or mounts `store` where they would not fit.
    pub fn impose(&self, config: &mut Config, store: &StoreSpec) -> anyhow::Result<bool> {
        let (carried, none) = (&self.configured, Rules::default());
        if carried.rules != none || self.stored != StoredRights::None {
            let fits = |path: &VfsPath| self.mounts.iter().any(|it| it.folded() == path.folded());
            if let Some(mount) =
                config.mounts.iter().find(|it| it.store == *store && !fits(&it.path))
            {
                let was: Vec<_> = self.mounts.iter().map(VfsPath::as_str).collect();
                bail!(
                    "its rules are for {}, and would not hold at {}",
                    was.join(" and "),
                    mount.path
                );
            }
        }
        if carried.rules == none {
            return Ok(false);
        }
        if config.settings.rules == none {
            config.settings.rules = carried.rules.clone();
            (config.home_quota, config.user_quotas) =
                (carried.home_quota, carried.user_quotas.clone());
            return Ok(true);
        }
        ensure!(
            self.is_adopted || config.settings.rules == carried.rules,
            "the configuration has other rules, groups or homes than it was served under, which were {}",
            serde_json::to_string(&carried.rules)?
        );
        Ok(false)
    }
}
