//! `oc:data-fingerprint`, which tells a client that the folder it syncs is no longer the same one.
//!
//! A client that finds another fingerprint deletes and overwrites none of its files in that run, and
//! uploads those that the server lacks. So the fingerprint changes when a store is begun afresh or
//! restored, when a mount is added or removed, and when a home is made anew.

use std::collections::HashMap;

use parking_lot::Mutex;
use vfs_core::{Result, VfsPath};

use super::{MOUNT_TIMEOUT, Mount, User};
use crate::access::bookmarks::identity_at;
use crate::stores::Incarnation;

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

async fn describe(mount: &Mount) -> Result<String> {
    let Incarnation { root, made } = mount.store.incarnation().await?;
    let made = made.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
    Ok(format!(
        "{} {}",
        root.map(String::from).unwrap_or_default(),
        made.unwrap_or_default().as_nanos()
    ))
}

async fn identity(user: &User, path: &VfsPath) -> Result<String> {
    Ok(identity_at(&*user.view.fs, path).await?.map(String::from).unwrap_or_default())
}

impl Fingerprints {
    /// That of a resolved path.
    pub async fn of(&self, user: &User, path: &VfsPath) -> Result<String> {
        let (key, mut parts) = (path.folded(), vec![identity(user, path).await?]);
        let own = user.mount_of(&key).map(|mount| &mount.key);
        for mount in &user.mounts {
            if mount.key.starts_with(&key) || own == Some(&mount.key) {
                parts.push(self.latest(&mount.key, Part::Mount, describe(mount)).await);
            }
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
