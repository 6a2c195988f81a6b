//! Keeps up with where shared folders are.

use std::time::SystemTime;

use vfs_core::{Bookmark, Result, Vfs, VfsPath};

use crate::access::bookmarks::{identity_at, is_in_place, is_out_of_reach, locate};
use crate::access::ruleset::Ruleset;
use crate::access::stored::{Folder, Grant, StoredRights};
use crate::access::{Policy, Rights, RightsStore};
use crate::auth::Identity;
use crate::http::{HttpResult, dates};

/// For how long a folder that is not found is looked for, in case only its mount is absent.
const MISSING_SECONDS: i64 = 7 * 24 * 3600;

impl RightsStore {
    /// Runs a move between two resolved paths, and takes along the grants of the folders that move. On
    /// another mount those have new identities.
    pub async fn follow_move<T>(
        &self,
        fs: &dyn Vfs,
        [from, to]: [&VfsPath; 2],
        rename: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (stored, top) = (self.get().await.unwrap_or_default(), from.folded());
        let mut moving = Vec::new();
        for (id, Grant { folder, .. }) in &stored.grants {
            if folder.path.folded().starts_with(&top) && is_in_place(fs, &folder.bookmark()).await?
            {
                moving.push((id, folder));
            }
        }
        let (renamed, mut arrived) = (rename.await?, Vec::new());
        for (grant, old) in moving {
            if let Ok(path) = to.concat(&old.path.skip(from.depth()))
                && let Ok(Some(id)) = identity_at(fs, &path).await
            {
                arrived.push((grant, Folder { id, path }));
            }
        }
        if !arrived.is_empty() {
            self.note(|it| arrived.iter().for_each(|(id, new)| it.relocate(id, new.clone()))).await;
        }
        Ok(renamed)
    }

    /// The request that has noticed a change goes on if this fails: a grant opens nothing at a path
    /// that its folder has left.
    async fn note(&self, change: impl Fn(&mut StoredRights) + Send + Sync) {
        let change = |stored: &mut StoredRights| {
            change(stored);
            Ok(())
        };
        if self.apply(change).await.is_err() {
            tracing::warn!("cannot note where shared folders are now");
        }
    }
}

impl Policy {
    /// Looks for the folders of the wanted grants, which other programs may have moved.
    pub(in crate::access) async fn follow_grants(
        &self,
        tree: &dyn Vfs,
        is_wanted: impl Fn(&Grant) -> bool + Send,
    ) -> Result<()> {
        let (rules, now) = (self.current().await?, dates::seconds(SystemTime::now()));
        let grants: Vec<_> = rules.stored.grants.iter().filter(|(_, it)| is_wanted(it)).collect();
        let bookmarks: Vec<_> = grants.iter().map(|(_, it)| it.folder.bookmark()).collect();
        let mut changes = Vec::new();
        for ((id, grant), found) in grants.into_iter().zip(locate(tree, &bookmarks).await) {
            let is_news = match (&found, grant.missing_since) {
                (Err(_), _) => false,
                (Ok(None), _) if is_out_of_reach(tree, &grant.folder.path).await => false,
                (Ok(Some(path)), None) => *path != grant.folder.path,
                (Ok(None), Some(since)) => now - since > MISSING_SECONDS,
                _ => true,
            };
            changes.extend(found.ok().filter(|_| is_news).map(|path| (id, grant, path)));
        }
        let change = |stored: &mut StoredRights| {
            for (id, seen, path) in &changes {
                // A move may have been noted since the search began.
                let Some(grant) = stored.grants.get_mut(*id).filter(|it| **it == **seen) else {
                    continue;
                };
                match path.clone() {
                    Some(path) => stored.relocate(id, Folder { id: seen.folder.id, path }),
                    None if seen.missing_since.is_none() => grant.missing_since = Some(now),
                    None => drop(stored.grants.remove(*id)),
                }
            }
        };
        if !changes.is_empty() {
            self.store.note(change).await;
        }
        Ok(())
    }

    /// The folders in which somebody has lost a grant, each with the key by which it is
    /// [settled](Self::settle_withdrawals). One whose storage is away is left for later.
    pub async fn withdrawals(&self, tree: &dyn Vfs) -> Vec<(String, VfsPath)> {
        // The check of the state reports a document that cannot be read.
        let stored = self.store.get().await.unwrap_or_default();
        if stored.withdrawn.is_empty() || self.follow_grants(tree, |_| true).await.is_err() {
            return Vec::new();
        }
        let bookmarks: Vec<Bookmark> = stored.withdrawn.values().map(Folder::bookmark).collect();
        let (found, mut folders) = (locate(tree, &bookmarks).await, Vec::new());
        for ((key, last_seen), found) in stored.withdrawn.iter().zip(found) {
            let path = found.map(|path| path.unwrap_or_else(|| last_seen.path.clone()));
            folders.extend(path.map(|path| (key.clone(), path)));
        }
        folders
    }

    pub async fn settle_withdrawals(&self, keys: &[String]) -> HttpResult<()> {
        let settle = |stored: &mut StoredRights| {
            stored.withdrawn.retain(|key, _| !keys.contains(key));
            Ok(())
        };
        self.store.apply(settle).await
    }

    /// A user's rights, with the grants that only rest while their owner is disabled. They are read
    /// anew, so that they are no older than the withdrawal that is being cleared.
    pub async fn lasting_rights(&self, user: &Identity) -> HttpResult<Rights> {
        Ok(Ruleset::new(self.configured.clone(), self.store.read().await?).rights_of(Some(user)))
    }
}
