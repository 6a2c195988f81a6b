//! What administering files, links and locks takes.

use std::sync::Arc;

use axum::http::StatusCode;
use vfs_core::{ErrorKind, Vfs, VfsPath, fold_name};

use super::backups::{Occasion, Plan, Runner};
use super::people::{conflict, not_found};
use super::{MountedStore, People, StateCheck, Vitals};
use crate::audit::Action;
use crate::backup::Outcome;
use crate::dav::Dav;
use crate::http::{HttpError, HttpResult};
use crate::shares::LinkInfo;

/// One actor's handle on a node's open stores and its locks. It shows no file's content.
pub(crate) struct Storage<'a> {
    pub people: People,
    /// With quotas, but without any rights around it.
    pub tree: Arc<dyn Vfs>,
    pub mounts: &'a [MountedStore],
    pub vitals: &'a Vitals,
    pub backup: Option<&'a Plan>,
    pub backup_runner: &'a Runner,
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

    /// Makes the configuration's backup now.
    pub async fn back_up(&self, occasion: Occasion) -> HttpResult<Outcome> {
        let cause = "the configuration has no [backup]; add it, and reload a server that runs";
        let plan = self.backup.ok_or_else(|| conflict(cause))?;
        let done = self.backup_runner.run(plan, self.mounts, occasion).await;
        done.map_err(|error| HttpError::new(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}")))?
            .ok_or_else(|| {
                conflict("a backup is under way already; `ourdav status` shows how it ends")
            })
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
