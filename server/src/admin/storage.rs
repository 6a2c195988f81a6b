//! What administering files, links and locks takes.

use std::sync::Arc;

use vfs_core::{ErrorKind, Vfs, VfsPath, fold_name};

use super::people::not_found;
use super::{MountedStore, People, StateCheck, Vitals};
use crate::audit::Action;
use crate::dav::Dav;
use crate::http::HttpResult;
use crate::shares::LinkInfo;

/// One actor's handle on a node's open stores and its locks. It shows no file's content.
pub(crate) struct Storage<'a> {
    pub people: People,
    /// With quotas, but without any rights around it.
    pub tree: Arc<dyn Vfs>,
    pub mounts: &'a [MountedStore],
    pub vitals: &'a Vitals,
    pub dav: &'a Dav,
    pub state_check: &'a StateCheck,
}

impl Storage<'_> {
    pub(super) async fn make_folder(&self, path: &VfsPath) -> HttpResult<()> {
        match self.tree.create_dir(path).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => Ok(made?),
        }
    }

    /// Everybody's share links, or one user's.
    pub async fn links(&self, maker: Option<&str>) -> HttpResult<Vec<LinkInfo>> {
        self.people.shares.describe_all(&*self.tree, maker.map(fold_name).as_deref()).await
    }
}

impl People {
    /// Revokes a share link by the [id](LinkInfo::id) that the list gives it.
    pub async fn revoke_link(&self, id: &str) -> HttpResult<LinkInfo> {
        let link = self.shares.revoke_by_id(id).await?;
        let link = link.ok_or_else(|| not_found(format!("there is no share link {id:?}")))?;
        let detail = format!("a link of {}", link.maker);
        self.record(Action::SharingEnded, link.path.as_str(), &detail).await;
        Ok(link)
    }
}
