//! What takes the space, by mount and by user.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use vfs_core::{ErrorKind, Links, Result, VfsPath};

use super::{MountedStore, Origin, Storage};
use crate::http::HttpResult;

/// Sizes count files before deduplication, as quotas do.
#[derive(Serialize, Deserialize)]
pub(crate) struct Space {
    pub mounts: Vec<MountSpace>,
    /// The largest first.
    pub homes: Vec<HomeSpace>,
}

/// The bytes beneath one folder.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Sizes {
    pub file_bytes: u64,
    /// Of versions and the trash; none where no history is kept.
    pub history_bytes: Option<u64>,
    pub quota_bytes: Option<u64>,
    /// Why it could not be measured.
    pub problem: Option<String>,
}

/// The space of one mount.
#[derive(Serialize, Deserialize)]
pub(crate) struct MountSpace {
    pub path: VfsPath,
    pub store: String,
    #[serde(flatten)]
    pub sizes: Sizes,
    /// What its disk has left, if that is known.
    pub free_bytes: Option<u64>,
}

/// The space of one home.
#[derive(Serialize, Deserialize)]
pub(crate) struct HomeSpace {
    pub user: String,
    pub path: VfsPath,
    /// A removed user has left it.
    #[serde(rename = "removed")]
    pub is_of_removed_user: bool,
    #[serde(flatten)]
    pub sizes: Sizes,
}

/// None where there is no such thing to measure.
fn if_any<T>(measured: Result<T>) -> Result<Option<T>> {
    match measured {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unsupported) => {
            Ok(None)
        }
        measured => measured.map(Some),
    }
}

impl Sizes {
    pub fn total(&self) -> u64 {
        self.file_bytes.saturating_add(self.history_bytes.unwrap_or(0))
    }

    fn of(files: Result<u64>, history: Result<Option<u64>>, quota_bytes: Option<u64>) -> Self {
        match if_any(files).and_then(|files| Ok((files.unwrap_or(0), history?))) {
            Ok((file_bytes, history_bytes)) => {
                Self { file_bytes, history_bytes, quota_bytes, problem: None }
            }
            Err(error) => Self { quota_bytes, problem: Some(error.to_string()), ..Self::default() },
        }
    }
}

async fn measure(mount: &MountedStore) -> MountSpace {
    let (fs, root) = (&mount.store.fs, VfsPath::root());
    let history = if_any(fs.history().summary(&root).await.map(|summary| summary.bytes));
    MountSpace {
        path: mount.path.clone(),
        store: mount.label(),
        sizes: Sizes::of(fs.usage(&root).await, history, mount.quota),
        free_bytes: fs.space(&root).await.ok().and_then(|space| space.available),
    }
}

impl Storage<'_> {
    /// This walks plain folders, and reads through the history of the homes.
    pub async fn space(&self) -> HttpResult<Space> {
        let mut mounts = Vec::new();
        for mount in self.mounts {
            mounts.push(measure(mount).await);
        }
        Ok(Space { mounts, homes: self.space_of_homes().await? })
    }

    async fn space_of_homes(&self) -> HttpResult<Vec<HomeSpace>> {
        let rights = self.people.rights().await?;
        let Some(top) = rights.homes.as_ref().map(|homes| &homes.path) else {
            return Ok(Vec::new());
        };
        let top = self.tree.resolve(top, Links::Follow).await.unwrap_or_else(|_| top.clone());
        let history = if_any(self.tree.history().size(&top).await);
        let users = self.people.users().await?.into_iter();
        let users = users.filter(|user| user.source != Origin::Nowhere && !user.is_successor);
        let former = self.former_homes().await.unwrap_or_default().into_iter();
        let owners: Vec<_> =
            users.map(|user| (user.name, false)).chain(former.map(|it| (it.user, true))).collect();
        let mut homes = Vec::new();
        for (user, is_of_removed_user) in owners {
            let Ok(path) = top.join(&user) else { continue };
            let history = history
                .as_ref()
                .map_err(Clone::clone)
                .map(|all| all.as_ref().map(|all| all.by_folder.get(&path).copied().unwrap_or(0)));
            let quota = rights.quota_of(&user).filter(|_| !is_of_removed_user);
            let sizes = Sizes::of(self.tree.usage(&path).await, history, quota);
            homes.push(HomeSpace { user, path, is_of_removed_user, sizes });
        }
        homes.sort_by_key(|home| Reverse(home.sizes.total()));
        Ok(homes)
    }
}
