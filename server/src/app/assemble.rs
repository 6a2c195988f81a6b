//! From a configuration to a [`LiveConfig`], at the start and on every reload.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::Semaphore;
use vfs_core::{Vfs, VfsPath};
use vfs_nested::{Access, NestedFs};

use super::{LiveConfig, ServerState, directories};
use crate::access::{Configured, Limits, Mounts, Policy, QuotaFs, UserViews};
use crate::admin::MountedStore;
use crate::admin::backups::Plan;
use crate::auth::{Accounts, Htpasswd};
use crate::config::{Config, Mount, StoreSpec};
use crate::stores::{DiskRecords, OpenStore};

/// The open stores, by their spelling.
pub(crate) type Stores = HashMap<StoreSpec, Arc<OpenStore>>;

/// Opens the stores that are not `already` open, or whose path leads to another folder by now.
/// They share the bytes of `buffers`.
pub(crate) async fn open_stores(
    config: &Config,
    already: &Stores,
    disks: &DiskRecords,
    buffers: &Arc<Semaphore>,
) -> anyhow::Result<Stores> {
    let open = async |store: &StoreSpec, may_create| {
        store.folder().map_or(Ok(()), |folder| disks.check(folder))?;
        let opened = store.serve(config.durability, may_create).await?;
        opened.db.iter().for_each(|db| db.share_buffer_budget(buffers.clone()));
        anyhow::Ok(Arc::new(opened))
    };
    let mut stores = Stores::new();
    for Mount { store, .. } in &config.mounts {
        let served = match stores.get(store).or(already.get(store)) {
            None => open(store, true).await?,
            Some(served) if served.is_in_place().await => served.clone(),
            // It stays unavailable, and must not keep a reload from revoking a user.
            Some(lost) => open(store, false).await.unwrap_or_else(|error| {
                tracing::error!("{error:#}");
                lost.clone()
            }),
        };
        stores.insert(store.clone(), served);
    }
    Ok(stores)
}

/// Closes the stores that neither a mount nor a request uses any more. Until then a store holds its
/// lock, so a reload that mounts it again must find it here.
pub(crate) async fn close_unused(stores: &mut Stores) {
    let is_unused = |_: &StoreSpec, store: &mut Arc<OpenStore>| {
        Arc::strong_count(store) == 1 && Arc::strong_count(&store.fs) == 1
    };
    let unused: Vec<_> = stores.extract_if(is_unused).collect();
    for store in unused.into_iter().filter_map(|(_, store)| Arc::into_inner(store)) {
        store.close().await;
    }
}

/// Notes on which disks the stores and a chosen state folder lie.
pub(crate) async fn remember_disks(
    config: &Config,
    stores: &Stores,
    disks: &DiskRecords,
) -> anyhow::Result<()> {
    for (store, served) in stores {
        if let Some(folder) = store.folder()
            && served.is_in_place().await
        {
            served.remember(folder, disks).await?;
        }
    }
    config.state.iter().try_for_each(|folder| disks.remember(folder).map(drop))
}

/// Changes nothing, so a failure leaves the running server as it is.
pub(crate) fn live_config(
    config: &Config,
    stores: &Stores,
    state: &ServerState,
) -> anyhow::Result<LiveConfig> {
    let (nested, mut only) = (NestedFs::new(), None);
    for mount in &config.mounts {
        let served = &stores[&mount.store];
        let limited = |bytes| {
            let whole = vec![(VfsPath::root(), served.backend())];
            let limits = Limits::Whole { mount: mount.path.clone(), bytes };
            Arc::new(QuotaFs::new(served.fs.clone(), whole, limits, &state.quotas)) as Arc<dyn Vfs>
        };
        let fs = mount.quota.map_or_else(|| served.fs.clone(), limited);
        only = (config.mounts.len() == 1 && mount.path == VfsPath::root() && !mount.is_read_only)
            .then(|| fs.clone());
        nested
            .mount(
                &mount.path,
                fs,
                if mount.is_read_only { Access::ReadOnly } else { Access::ReadWrite },
            )
            .context("cannot mount")?;
    }
    let storage = only.unwrap_or_else(|| Arc::new(nested));
    let with_store = |mount: &Mount| (mount.path.clone(), stores[&mount.store].backend());
    let mounts: Mounts = config.mounts.iter().map(with_store).collect();
    let htpasswd = config.htpasswd.as_deref().map(Htpasswd::open).transpose()?;
    let policy = Policy::new(state.rights.clone(), Configured::of(config));
    let accounts = Accounts {
        authenticator: None,
        configured: config.users.clone().into_iter().collect(),
        htpasswd,
        stored: state.users.clone(),
        directories: directories::open(config, state, storage.clone(), policy.clone())?,
    };
    let settings = config.settings.clone();
    let accounts = Arc::new(accounts);
    let mut views = UserViews::new((storage, mounts), &state.quotas, policy, accounts.clone());
    views.is_read_only = config.mounts.iter().all(|mount| mount.is_read_only);
    let mounted = |mount: &Mount| MountedStore::new(mount, stores[&mount.store].clone());
    Ok(LiveConfig {
        settings,
        accounts,
        views,
        mounts: config.mounts.iter().map(mounted).collect(),
        backup: Plan::of(config)?,
    })
}

pub(crate) async fn store_retention(config: &Config, stores: &Stores) -> anyhow::Result<()> {
    for mount in &config.mounts {
        // A folder that is only read is left as it is, and so is any history that it has.
        if let Some(folder) = stores[&mount.store].folder.as_ref().filter(|_| !mount.is_read_only) {
            let kept = folder.keep_history(mount.retention).await;
            kept.with_context(|| format!("cannot keep the history of {}", mount.store))?;
        }
        if let Some((db, retention)) = stores[&mount.store].db.as_ref().zip(mount.retention) {
            db.set_retention(retention)
                .await
                .with_context(|| format!("cannot set the history rules of {}", mount.store))?;
        }
    }
    Ok(())
}
