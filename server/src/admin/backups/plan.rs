//! What the configuration asks to have backed up.

use super::rules::{Served, StoredRights};
use crate::backup;
use crate::config::{BackupConfig, Config, StoreSpec};

/// What one configuration backs up, and where to.
pub(crate) struct Plan {
    pub config: BackupConfig,
    pub(super) stores: Vec<(StoreSpec, Served)>,
    /// A store that the configuration file names, and that exists, but is not served.
    pub(super) displaced: Option<StoreSpec>,
    /// The mounts that are plain folders, in words.
    pub left_out: Vec<String>,
}

/// One store can be spelled in several ways. In doubt, it counts as served.
fn is_displaced(store: &StoreSpec, config: &Config) -> bool {
    let mut served = config.mounts.iter().map(|mount| &mount.store);
    let real = |store: &StoreSpec| store.folder()?.join("FORMAT").canonicalize().ok();
    match store {
        StoreSpec::Postgres(_) => served.all(|it| it.folder().is_some()),
        StoreSpec::Embedded(_) => real(store).is_some() && served.all(|it| real(it) != real(store)),
        StoreSpec::Folder(_) => false,
    }
}

impl Plan {
    /// Fails if the key or the credentials cannot be used. Blocks briefly.
    pub fn of(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(backup) = &config.backup else { return Ok(None) };
        backup::check(&backup.place)?;
        let displaced = backup.stores_of_file.iter().find(|it| is_displaced(it, config)).cloned();
        let mut plan =
            Self { config: backup.clone(), stores: Vec::new(), displaced, left_out: Vec::new() };
        for mount in &config.mounts {
            let store = &mount.store;
            if matches!(store, StoreSpec::Folder(_)) {
                plan.left_out.push(format!("{} (the plain folder {store})", mount.path));
            } else if plan.stores.iter().all(|(other, _)| other != store) {
                plan.stores.push((store.clone(), Served::of(config, store, StoredRights::None)));
            }
        }
        Ok(Some(plan))
    }
}
