//! The stores that a server has mounted.

use std::sync::Arc;

use vfs_core::{Vfs, VfsPath};

use crate::config::{Mount, StoreSpec};
use crate::stores::OpenStore;

/// An open store at its path.
pub(crate) struct MountedStore {
    pub path: VfsPath,
    /// None for an application's own filesystem.
    pub spec: Option<StoreSpec>,
    pub store: Arc<OpenStore>,
    pub quota: Option<u64>,
}

impl MountedStore {
    pub fn new(mount: &Mount, store: Arc<OpenStore>) -> Self {
        Self {
            path: mount.path.clone(),
            spec: Some(mount.store.clone()),
            store,
            quota: mount.quota,
        }
    }

    pub fn of_application(fs: Arc<dyn Vfs>) -> Self {
        let store = OpenStore::unwatched(fs, None).into();
        Self { path: VfsPath::root(), spec: None, store, quota: None }
    }

    /// The store's spelling, which holds no password.
    pub fn label(&self) -> String {
        self.spec.as_ref().map_or("the application's filesystem".into(), StoreSpec::to_string)
    }
}
