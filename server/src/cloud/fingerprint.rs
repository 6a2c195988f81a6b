//! `oc:data-fingerprint`, which tells a client that the folder it syncs is no longer the same one.
//!
//! A client that finds another fingerprint deletes and overwrites none of its files in that run, and
//! uploads those that the server lacks. So the fingerprint changes when a store is begun afresh,
//! restored or repaired, when a mount is added or removed, when a home is made anew, and when the
//! operator says so.

use std::collections::HashMap;

use parking_lot::Mutex;
use vfs_core::{Result, VfsPath};

use super::{MOUNT_TIMEOUT, User};
use crate::access::bookmarks::identity_at;

/// What was last known of each mount and home. While one is away, the fingerprint must stay as it is, or
/// clients would bring back what was deleted elsewhere.
#[derive(Default)]
pub(super) struct Fingerprints(Mutex<HashMap<(VfsPath, Part), String>>);

/// What a path stands for in a fingerprint.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Mount,
    Home,
}

async fn identity(user: &User, path: &VfsPath) -> Result<String> {
    Ok(identity_at(&*user.view.fs, path).await?.map(String::from).unwrap_or_default())
}

impl Fingerprints {
    /// That of a resolved path.
    pub async fn of(&self, user: &User, path: &VfsPath) -> Result<String> {
        let (key, mut parts) = (path.folded(), vec![identity(user, path).await?]);
        parts.extend(user.data_fingerprint.clone());
        // This one is about to be listed, so what it was before will not do.
        if let Some(own) = user.mount_of(&key) {
            parts.push(format!("{} {}", own.key, own.store.incarnation().await?));
        }
        for mount in user.mounts.iter().filter(|it| it.key != key && it.key.starts_with(&key)) {
            parts.push(self.latest(&mount.key, Part::Mount, mount.store.incarnation()).await);
        }
        if let Some(home) = user.view.home().filter(|home| home.folded().starts_with(&key)) {
            parts.push(self.latest(home, Part::Home, identity(user, home)).await);
        }
        // The order of the mounts in the configuration means nothing.
        parts.sort();
        Ok(blake3::hash(parts.join("\0").as_bytes()).to_hex()[..32].to_owned())
    }

    async fn latest(
        &self,
        path: &VfsPath,
        part: Part,
        asking: impl Future<Output = Result<String>>,
    ) -> String {
        let answer = tokio::time::timeout(MOUNT_TIMEOUT, asking).await;
        let mut known = self.0.lock();
        let known = known.entry((path.clone(), part)).or_default();
        if let Ok(Ok(answer)) = answer {
            *known = answer;
        }
        format!("{path} {known}")
    }
}
