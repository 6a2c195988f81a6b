//! Which folder or database holds the state.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use vfs_core::Durability;
use vfs_db::{ClusterState, PostgresStore};

use super::ServerState;
use super::assemble::Stores;
use crate::audit::Audit;
use crate::config::{Config, StoreSpec};
use crate::state::{self, DERIVED_FOLDER, Documents, SingleNode, StateFolder};
use crate::stores::DiskRecords;

/// Where a server's state lies.
#[derive(PartialEq, Eq)]
pub(crate) enum StateHome {
    Folder(PathBuf),
    Database(PostgresStore),
}

async fn connect(address: &PostgresStore) -> anyhow::Result<ClusterState> {
    ClusterState::connect(address).await.with_context(|| format!("cannot open {address}"))
}

impl StateHome {
    pub fn inside(store: &StoreSpec) -> Option<Self> {
        match store {
            StoreSpec::Postgres(address) => Some(Self::Database(address.clone())),
            StoreSpec::Embedded(folder) => Some(Self::Folder(folder.join("state"))),
            StoreSpec::Folder(_) => None,
        }
    }

    /// In the first PostgreSQL store, or else the first embedded one; otherwise in the user's state
    /// directory, under a key made of the first folder served.
    pub fn of(config: &Config) -> anyhow::Result<Self> {
        if let Some(home) = Self::configured(config) {
            return Ok(home);
        }
        Self::for_folder(config.mounts[0].store.folder().unwrap_or(Path::new("/")))
    }

    /// That of a server which serves only this store, and was told nothing else.
    pub fn usual(store: &StoreSpec) -> Option<Self> {
        Self::inside(store).or_else(|| Self::for_folder(store.folder()?).ok())
    }

    fn for_folder(served: &Path) -> anyhow::Result<Self> {
        let served =
            served.canonicalize().with_context(|| format!("cannot open {}", served.display()))?;
        let base = state::user_folder().context("there is no home directory; give --state")?;
        Ok(Self::Folder(base.join(state::name_for(&served))))
    }

    /// The one that was chosen, or that lies in a store.
    fn configured(config: &Config) -> Option<Self> {
        let homes = config.mounts.iter().filter_map(|mount| Self::inside(&mount.store));
        let inside = homes.min_by_key(|home| home.folder().is_some());
        config.state.clone().map(Self::Folder).or(inside)
    }

    /// The records of a server's disks. Fails if the one that holds its state is absent. Blocks.
    pub fn check_disk(config: &Config) -> anyhow::Result<DiskRecords> {
        let home = Self::configured(config);
        let folder = home.as_ref().and_then(Self::folder);
        let disks = DiskRecords::of_user().and_in_state(folder);
        let store = folder.and_then(Path::parent);
        if let Some(holder) = config.state.as_deref().or(store) {
            disks.check(holder)?;
        }
        Ok(disks)
    }

    /// Whether it lies in one of the stores of `config`.
    pub fn is_in(&self, config: &Config) -> bool {
        config.mounts.iter().any(|mount| Self::inside(&mount.store).as_ref() == Some(self))
    }

    pub fn folder(&self) -> Option<&Path> {
        if let Self::Folder(folder) = self { Some(folder) } else { None }
    }

    /// Where this machine caches checksums and thumbnails.
    pub fn derived_folder(&self) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(DERIVED_FOLDER)),
            Self::Database(address) => {
                let key = state::short_hash(address.to_string().as_bytes());
                Some(state::user_folder()?.join(format!("{DERIVED_FOLDER}-{key}")))
            }
        }
    }

    pub async fn documents(&self) -> anyhow::Result<Arc<dyn Documents>> {
        Ok(self.open_shared().await?.0)
    }

    /// What a command may use while a server runs.
    pub async fn open_shared(&self) -> anyhow::Result<(Arc<dyn Documents>, Audit)> {
        match self {
            Self::Folder(folder) => {
                let state = Arc::new(StateFolder::open(folder, Durability::Synced)?);
                Ok((state.clone(), Audit::new(state)))
            }
            Self::Database(address) => {
                let state = Arc::new(connect(address).await?);
                Ok((state.clone(), Audit::new(state)))
            }
        }
    }

    /// The whole state, for a command that stands in for a server.
    pub async fn join(&self) -> anyhow::Result<ServerState> {
        match self {
            Self::Folder(folder) => {
                let node = SingleNode::in_folder(folder, Durability::Synced);
                ServerState::of(node.context("a program that takes no commands has the state")?)
            }
            Self::Database(address) => ServerState::of(connect(address).await?),
        }
    }

    /// Blocks.
    pub fn occupy(&self, durability: Durability, stores: &Stores) -> anyhow::Result<ServerState> {
        match self {
            Self::Folder(folder) => ServerState::of(SingleNode::in_folder(folder, durability)?),
            Self::Database(address) => {
                let db = stores[&StoreSpec::Postgres(address.clone())].db.as_ref();
                let cluster = db.and_then(|db| db.cluster_state()).context("it is not open")?;
                let state = ServerState::of(cluster)?;
                let is_usable = |folder: &PathBuf| {
                    folder.parent().is_some_and(|parent| std::fs::create_dir_all(parent).is_ok())
                };
                if let Some(folder) = self.derived_folder().filter(is_usable) {
                    state.dav.derived.keep_in(folder);
                }
                Ok(state)
            }
        }
    }
}

impl std::fmt::Display for StateHome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::Database(address) => address.fmt(f),
        }
    }
}
