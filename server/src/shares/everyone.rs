//! Everybody's links, for administrators. A token opens its maker's files, so they get none.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use vfs_core::{Vfs, VfsPath};

use super::Shares;
use super::links::{Mode, Share};
use crate::http::{HttpError, HttpResult, dates};
use crate::state::short_hash;

/// A share link without its token.
#[derive(Serialize, Deserialize)]
pub(crate) struct LinkInfo {
    /// Names the link, but does not open it.
    pub id: String,
    pub maker: String,
    pub path: VfsPath,
    #[serde(rename = "upload")]
    pub is_for_uploads: bool,
    pub has_password: bool,
    #[serde(with = "dates::rfc3339")]
    pub expires: Timestamp,
    /// What it shared is not found. The link works again if that comes back.
    #[serde(rename = "dangling")]
    pub is_dangling: bool,
}

fn describe(token: &str, share: Share, is_dangling: bool) -> LinkInfo {
    LinkInfo {
        id: short_hash(token.as_bytes()),
        is_for_uploads: share.mode == Mode::Upload,
        has_password: share.password.is_some(),
        expires: Timestamp::from_second(share.expires.cast_signed()).unwrap_or_default(),
        maker: share.maker,
        path: share.path,
        is_dangling,
    }
}

impl Shares {
    /// All links or one user's, by maker and path. One whose storage is away is as it was last seen.
    pub async fn describe_all(
        &self,
        tree: &dyn Vfs,
        maker: Option<&str>,
    ) -> HttpResult<Vec<LinkInfo>> {
        let links = self.matching(|share| maker.is_none_or(|it| share.maker == it)).await?;
        let followed = self.follow(tree, &links).await;
        let describe = |((token, last_seen), now): ((String, Share), _)| match now {
            Ok(Some(share)) => describe(&token, share, false),
            Ok(None) => describe(&token, last_seen, true),
            Err::<_, vfs_core::Error>(_) => describe(&token, last_seen, false),
        };
        let mut all: Vec<_> = links.into_iter().zip(followed).map(describe).collect();
        all.sort_by(|one, other| (&one.maker, &one.path).cmp(&(&other.maker, &other.path)));
        Ok(all)
    }

    pub async fn count(&self) -> HttpResult<usize> {
        Ok(self.matching(|_| true).await?.len())
    }

    /// Revokes the link with this [id](LinkInfo::id), if there is one.
    pub async fn revoke_by_id(&self, id: &str) -> HttpResult<Option<LinkInfo>> {
        let mut all = self.matching(|_| true).await?.into_iter();
        let Some((token, share)) = all.find(|(token, _)| short_hash(token.as_bytes()) == id) else {
            return Ok(None);
        };
        self.revoke(|other, _| other == token).await.map_err(HttpError::of_state)?;
        Ok(Some(describe(&token, share, false)))
    }
}
