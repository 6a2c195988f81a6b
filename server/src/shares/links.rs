//! Share links: who made each, for what, and until when.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult, dates};
use crate::state::{Document, Documents};

pub(super) const TOKEN_LENGTH: usize = 30;
const PER_USER: usize = 1000;

/// What a link lets its guests do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Mode {
    Read,
    Upload,
}

/// One share link, as it is stored.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Share {
    pub maker: String,
    /// Free of links.
    pub path: VfsPath,
    pub is_folder: bool,
    pub mode: Mode,
    /// In Unix seconds.
    pub expires: u64,
    pub password: Option<PasswordHash>,
}

impl Share {
    fn is_live(&self) -> bool {
        dates::seconds(SystemTime::now()).max(0).cast_unsigned() < self.expires
    }
}

/// The state document of share links.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StoredShares {
    /// By token.
    shares: BTreeMap<String, Share>,
}

/// Every share link, on all nodes.
pub(crate) struct Shares(Document<StoredShares>);

impl Shares {
    pub fn new(documents: Arc<dyn Documents>) -> Self {
        Self(Document::new(documents, "shares"))
    }

    pub(super) async fn find(&self, token: &str) -> HttpResult<Option<Share>> {
        let stored = self.0.get().await.map_err(HttpError::of_state)?;
        // Every token is compared in full, so that timing tells nothing about any of them.
        let is_match =
            |known: &str| constant_time_eq::constant_time_eq(known.as_bytes(), token.as_bytes());
        Ok(stored
            .shares
            .iter()
            .rfind(|(known, share)| is_match(known) && share.is_live())
            .map(|(_, share)| share.clone()))
    }

    pub(super) async fn made_by(&self, maker: &str) -> HttpResult<Vec<(String, Share)>> {
        let stored = self.0.get().await.map_err(HttpError::of_state)?;
        let own = stored.shares.iter().filter(|(_, share)| share.maker == maker && share.is_live());
        Ok(own.map(|(token, share)| (token.clone(), share.clone())).collect())
    }

    /// Returns the token, which has 150 random bits.
    pub(super) async fn add(&self, share: Share) -> HttpResult<String> {
        if self.made_by(&share.maker).await?.len() >= PER_USER {
            return Err(HttpError::forbidden(format!("a user has at most {PER_USER} share links")));
        }
        let token = crate::auth::random::password(TOKEN_LENGTH / 5).replace('-', "");
        let add = |stored: &mut StoredShares| {
            stored.shares.retain(|_, share| share.is_live());
            stored.shares.insert(token.clone(), share.clone());
            Ok(())
        };
        self.0.update(add).await.map_err(HttpError::of_state).map(|()| token)
    }

    pub(super) async fn revoke(
        &self,
        is_meant: impl Fn(&str, &Share) -> bool + Send + Sync,
    ) -> anyhow::Result<()> {
        let revoke = |stored: &mut StoredShares| {
            stored.shares.retain(|token, share| !is_meant(token, share));
            Ok(())
        };
        self.0.update(revoke).await
    }

    /// The users who have made a link.
    pub async fn makers(&self) -> anyhow::Result<std::collections::BTreeSet<String>> {
        Ok(self.0.get().await?.shares.values().map(|share| share.maker.clone()).collect())
    }

    pub async fn revoke_all_of(&self, maker: &str) -> anyhow::Result<()> {
        self.revoke(|_, share| share.maker == maker).await
    }
}
