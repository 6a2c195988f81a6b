//! Share links: who made each, for what, and until when.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use vfs_core::{Bookmark, FileId, VfsPath, fold_name};

use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult, dates};
use crate::state::{Document, Documents};

const TOKEN_LENGTH: usize = 30;
pub(super) const PER_USER: usize = 1000;
/// How many earlier names of a shared file go on working in its URL.
const FORMER_NAMES: usize = 16;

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
    /// Where the file or folder was last seen, free of links.
    pub path: VfsPath,
    /// None on storage that has no identities, and as earlier releases stored it. The link then goes
    /// by its path.
    #[serde(default)]
    pub id: Option<FileId>,
    /// For a file, the names under which guests may know it, oldest first.
    #[serde(default)]
    pub former_names: Vec<String>,
    /// Set while a file from another mount is moved over the shared one: the ETag of the only content
    /// that the link may still show.
    #[serde(default)]
    pub last_etag: Option<String>,
    pub is_folder: bool,
    pub mode: Mode,
    /// In Unix seconds.
    pub expires: u64,
    pub password: Option<PasswordHash>,
}

impl Share {
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.id.map(|id| Bookmark { id, path: self.path.clone() })
    }

    pub fn end(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.expires)
    }

    pub fn was_named(&self, name: &str) -> bool {
        self.former_names.iter().any(|former| *former == fold_name(name))
    }

    pub fn moved_to(mut self, path: VfsPath, id: Option<FileId>) -> Self {
        if !self.is_folder && path.name() != self.path.name() && !self.was_named(self.path.name()) {
            self.former_names.push(fold_name(self.path.name()).into_owned());
        }
        if self.former_names.len() > FORMER_NAMES {
            // The first is the one that the link was made with.
            self.former_names.remove(1);
        }
        Self { path, id, ..self }
    }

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
pub(crate) struct Shares {
    stored: Document<StoredShares>,
    revocations: AtomicU64,
}

impl Shares {
    pub fn new(documents: Arc<dyn Documents>) -> Self {
        Self { stored: Document::new(documents, "shares"), revocations: 0.into() }
    }

    /// How often this process has revoked links. Transfers under way watch it.
    pub(super) fn revocations(&self) -> u64 {
        self.revocations.load(Ordering::Acquire)
    }

    pub(super) async fn find(&self, token: &str) -> HttpResult<Option<Share>> {
        let stored = self.stored.get().await.map_err(HttpError::of_state)?;
        // Every token is compared in full, so that timing tells nothing about any of them.
        let is_match =
            |known: &str| constant_time_eq::constant_time_eq(known.as_bytes(), token.as_bytes());
        Ok(stored
            .shares
            .iter()
            .rfind(|(known, share)| is_match(known) && share.is_live())
            .map(|(_, share)| share.clone()))
    }

    /// The links that have not expired and are wanted, each with its token.
    pub(super) async fn matching(
        &self,
        is_wanted: impl Fn(&Share) -> bool,
    ) -> HttpResult<Vec<(String, Share)>> {
        let stored = self.stored.get().await.map_err(HttpError::of_state)?;
        let found = stored.shares.iter().filter(|(_, share)| share.is_live() && is_wanted(share));
        Ok(found.map(|(token, share)| (token.clone(), share.clone())).collect())
    }

    pub(super) async fn made_by(&self, maker: &str) -> HttpResult<Vec<(String, Share)>> {
        self.matching(|share| share.maker == maker).await
    }

    /// Stores each link's new place, or with none removes it, unless it has been bound anew since
    /// its old state was read. The request that has noticed the changes goes on if this fails.
    pub(super) async fn note(&self, changes: &[(&String, &Share, Option<Share>)]) {
        let change = |stored: &mut StoredShares| {
            for &(token, old, ref new) in changes {
                if stored.shares.get(token).is_some_and(|current| current.id == old.id)
                    && let Some(current) = stored.shares.remove(token)
                    && let Some(Share { path, id, former_names, .. }) = new.clone()
                {
                    // The rest, such as the password, may have been changed since.
                    stored
                        .shares
                        .insert(token.clone(), Share { path, id, former_names, ..current });
                }
            }
            Ok(())
        };
        if !changes.is_empty()
            && let Err(error) = self.stored.update(change).await
        {
            tracing::warn!("cannot note where shared files are now: {error:#}");
        }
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
        self.stored.update(add).await.map_err(HttpError::of_state).map(|()| token)
    }

    /// Changes the links that are meant, durably.
    pub(super) async fn edit(
        &self,
        is_meant: impl Fn(&Share) -> bool + Send + Sync,
        change: impl Fn(&mut Share) + Send + Sync,
    ) -> anyhow::Result<()> {
        let edit = |stored: &mut StoredShares| {
            stored.shares.values_mut().filter(|share| is_meant(share)).for_each(&change);
            Ok(())
        };
        self.stored.update(edit).await
    }

    pub(super) async fn set_password(
        &self,
        token: &str,
        password: Option<&PasswordHash>,
    ) -> anyhow::Result<()> {
        let set = |stored: &mut StoredShares| {
            if let Some(share) = stored.shares.get_mut(token) {
                share.password = password.cloned();
            }
            Ok(())
        };
        self.stored.update(set).await
    }

    pub(super) async fn revoke(
        &self,
        is_meant: impl Fn(&str, &Share) -> bool + Send + Sync,
    ) -> anyhow::Result<()> {
        let revoke = |stored: &mut StoredShares| {
            stored.shares.retain(|token, share| !is_meant(token, share));
            Ok(())
        };
        self.stored.update(revoke).await?;
        self.revocations.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// The users who have made a link.
    pub async fn makers(&self) -> anyhow::Result<std::collections::BTreeSet<String>> {
        Ok(self.stored.get().await?.shares.values().map(|share| share.maker.clone()).collect())
    }

    pub async fn revoke_all_of(&self, maker: &str) -> anyhow::Result<()> {
        self.revoke(|_, share| share.maker == maker).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::StateFolder;

    #[tokio::test]
    async fn a_password_that_is_set_during_a_move_stays() {
        let folder = tempfile::tempdir().unwrap();
        let shares = Shares::new(Arc::new(StateFolder::at(folder.path()).unwrap()));
        let link = serde_json::json!({
            "maker": "ann", "path": "/a", "is_folder": false, "mode": "read", "expires": u32::MAX,
        });
        let before: Share = serde_json::from_value(link).unwrap();
        let token = shares.add(before.clone()).await.unwrap();
        let password = PasswordHash::argon2id("sesame").unwrap();
        shares.set_password(&token, Some(&password)).await.unwrap();

        let moved = before.clone().moved_to("/b".parse().unwrap(), None);
        shares.note(&[(&token, &before, Some(moved))]).await;
        let now = shares.find(&token).await.unwrap().unwrap();
        assert!(now.path.as_str() == "/b" && now.was_named("a") && now.password.is_some());
    }
}
