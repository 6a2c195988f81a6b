//! Tells the stores where the homes lie, so that no user's history pushes out another's.

use vfs_core::VfsPath;

use super::App;
use super::assemble::Stores;
use crate::config::{Config, Mount};
use crate::stores::Backend;

/// What the stores of one configuration have been told. An administrator can move the homes at any time.
pub(crate) struct HomesNote {
    mounts: Vec<Mount>,
    told: Option<Option<VfsPath>>,
}

impl HomesNote {
    pub fn new(config: &Config) -> Self {
        Self { mounts: config.mounts.clone(), told: None }
    }

    /// Tells the stores, if there is news.
    pub async fn renew(&mut self, app: &App, stores: &Stores) {
        let Some(homes) = app.live().views.policy.homes().await else { return };
        let all_homes = homes.as_ref().map(VfsPath::folded);
        if self.told.replace(all_homes.clone()).is_some_and(|told| told == all_homes) {
            return;
        }
        for (store, served) in stores {
            let mounts = || self.mounts.iter().filter(|mount| mount.store == *store);
            let is_shared = mounts().any(|mount| all_homes.is_some() || mount.quota.is_some());
            let homes = all_homes.as_ref().and_then(|homes| {
                let mount = mounts().find(|mount| homes.starts_with(&mount.path.folded()))?;
                Some(homes.skip(mount.path.depth()))
            });
            // A store that is damaged or away must not stop a start or a reload.
            let told = match served.backend() {
                Some(Backend::Store(db)) if is_shared => db.set_homes(homes).await,
                Some(Backend::Folder(folder)) => folder.set_homes(homes).await,
                _ => Ok(()),
            };
            if let Err(error) = told {
                tracing::warn!(%error, "cannot note where the homes of {store} lie");
            }
        }
    }
}
