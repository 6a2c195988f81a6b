//! A user's own links.

use std::time::SystemTime;

use axum::http::StatusCode;
use vfs_core::{Vfs, VfsPath};

use super::Shares;
use super::links::{Mode, Share};
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult};

/// A link as its maker sees it.
pub(crate) struct OwnLink {
    pub token: String,
    pub path: VfsPath,
    pub is_upload_only: bool,
    pub has_password: bool,
    pub expires: SystemTime,
}

impl Shares {
    /// A user's links whose file or folder they can still reach in `fs`. One whose storage is away is
    /// given as it was last seen.
    pub(super) async fn reachable(
        &self,
        fs: &dyn Vfs,
        maker: &str,
    ) -> HttpResult<Vec<(String, Share)>> {
        let own = self.made_by(maker).await?;
        let followed = self.follow(fs, &own).await;
        let links = own.into_iter().zip(followed);
        Ok(links
            .filter_map(|((token, seen), now)| Some((token, now.unwrap_or(Some(seen))?)))
            .collect())
    }

    /// The [reachable](Self::reachable) links of a user, by path.
    pub async fn own_links(&self, fs: &dyn Vfs, maker: &str) -> HttpResult<Vec<OwnLink>> {
        let describe = |(token, share): (String, Share)| OwnLink {
            token,
            is_upload_only: share.mode == Mode::Upload,
            has_password: share.password.is_some(),
            expires: share.end(),
            path: share.path,
        };
        let mut links: Vec<_> =
            self.reachable(fs, maker).await?.into_iter().map(describe).collect();
        links.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(links)
    }

    async fn find_own(&self, maker: &str, token: &str) -> HttpResult<Share> {
        let share = self.find(token).await?.filter(|share| share.maker == maker);
        share.ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, "you have no such link"))
    }

    /// Revokes a link if this user made it, and tells what it led to.
    pub async fn revoke_own(&self, maker: &str, token: &str) -> HttpResult<VfsPath> {
        let share = self.find_own(maker, token).await?;
        self.revoke(|other, _| other == token).await.map_err(HttpError::of_state)?;
        Ok(share.path)
    }

    /// Gives a link another password, or none, if this user made it.
    pub(super) async fn protect_own(
        &self,
        maker: &str,
        token: &str,
        password: Option<PasswordHash>,
    ) -> HttpResult<Share> {
        let share = self.find_own(maker, token).await?;
        self.set_password(token, password.as_ref()).await.map_err(HttpError::of_state)?;
        Ok(Share { password, ..share })
    }
}
