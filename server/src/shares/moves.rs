//! What a MOVE does to share links.
//!
//! The links to what is moved go along. Those to a file that is replaced stay only if the move is a
//! save, as [`FileId::survivor`] tells.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use vfs_core::{
    Assign, Entry, Error, ErrorKind, FileId, Kind, Links, Result, Vfs, VfsExt, VfsPath, async_trait,
};

use super::Shares;
use super::links::Share;
use crate::access::RightsStore;
use crate::access::bookmarks::identity_at;
use crate::dav::Follower;

/// The file at a resolved path, with its identity if anybody can know that yet.
async fn file_at(fs: &dyn Vfs, path: &VfsPath) -> Result<Option<(Entry, Option<FileId>)>> {
    let entry = fs.find(path, Links::Keep).await?;
    let Some(file) = entry.filter(|entry| entry.kind == Kind::File) else { return Ok(None) };
    match fs.identify(path, Assign::Never).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(Some((file, None))),
        id => Ok(Some((file, Some(id?)))),
    }
}

/// Picks the links to the file with this identity. A mounted backup has the same identities.
fn links_to(fs: &dyn Vfs, path: &VfsPath, id: FileId) -> impl Fn(&Share) -> bool + Send + Sync {
    let mount = fs.mount_point(path).folded();
    move |share| share.id == Some(id) && fs.mount_point(&share.path).folded() == mount
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::from(ErrorKind::Unavailable).because(format!("share links cannot be ended: {cause:#}"))
}

impl Shares {
    /// Runs a `rename` between mounts. That is a copy, which leaves a replaced file its identity even
    /// if it is no save, so the links to that file are first limited to its present content. They then
    /// never show what arrives, even after a crash, and still work if nothing does.
    async fn between_mounts(
        &self,
        fs: &dyn Vfs,
        [from, to]: [&VfsPath; 2],
        rename: BoxFuture<'_, Result<()>>,
    ) -> Result<()> {
        let replaced = if fs.is_writable(to) { file_at(fs, to).await? } else { None };
        let Some((old, Some(id))) = replaced else { return rename.await };
        let is_save = file_at(fs, from).await?.is_some_and(|(file, moved)| {
            FileId::survivor(moved.unwrap_or(FileId::new(file.created, 0)), id) == id
        });
        let is_meant = links_to(fs, to, id);
        if is_save || self.matching(&is_meant).await.map_err(|e| unavailable(e.cause))?.is_empty() {
            return rename.await;
        }
        let etag = old.etag.to_string();
        let limit = |share: &mut Share| {
            share.last_etag.get_or_insert_with(|| etag.clone());
        };
        self.edit(&is_meant, limit).await.map_err(unavailable)?;

        let renamed = rename.await;
        // A move can fail after its content has arrived.
        let settled = match (&renamed, fs.find(to, Links::Keep).await) {
            (Err(_), Err(_)) => Ok(()),
            (Err(_), Ok(Some(now))) if now.etag == old.etag => {
                let lift = |share: &mut Share| drop(share.last_etag.take_if(|it| *it == etag));
                self.edit(&is_meant, lift).await
            }
            _ => self.revoke(|_, share| is_meant(share)).await,
        };
        if let Err(error) = settled {
            tracing::warn!("share links stay limited to a file's earlier content: {error:#}");
        }
        renamed
    }

    /// The links that a move within a mount may part from their file or folder. That takes a file which
    /// `replaces` another, or a new parent, which in a plain folder may lie on another disk.
    async fn at_risk(
        &self,
        fs: &dyn Vfs,
        [from, to]: [&VfsPath; 2],
        replaces: bool,
    ) -> Option<Vec<(String, Share)>> {
        let has_new_parent = from.parent() != to.parent();
        if !replaces && !has_new_parent {
            return None;
        }
        let Some((_, id)) = file_at(fs, from).await.ok()? else {
            return if has_new_parent { Some(self.within(fs, from).await) } else { None };
        };
        let links = self.matching(links_to(fs, from, id?)).await.ok()?.into_iter();
        Some(links.map(|(token, share)| (token, share.moved_to(from.clone(), id))).collect())
    }

    /// Binds links at or beneath `from` to what has arrived for them. Gives the last identity.
    async fn take_along(
        &self,
        fs: &dyn Vfs,
        [from, to]: [&VfsPath; 2],
        links: &[(String, Share)],
    ) -> Option<FileId> {
        let (mut changes, mut last) = (Vec::new(), None);
        for (token, share) in links {
            if let Ok(path) = to.concat(&share.path.skip(from.depth()))
                && let Ok(id @ Some(_)) = identity_at(fs, &path).await
            {
                // What has kept its identity is found when it is next asked for.
                let moved = Some(share.clone().moved_to(path, id));
                changes.extend((id != share.id).then_some((token, share, moved)));
                last = id;
            }
        }
        self.note(&changes).await;
        last
    }

    /// Does what [`Follower::follow_move`] asks, for links.
    async fn follow_move(
        &self,
        fs: &dyn Vfs,
        ends: [&VfsPath; 2],
        rename: BoxFuture<'_, Result<()>>,
    ) -> Result<Option<FileId>> {
        let [from, to] = ends;
        if fs.mount_point(from).folded() == fs.mount_point(to).folded() {
            let replaces = matches!(fs.find(to, Links::Keep).await, Ok(Some(_)));
            let links = self.at_risk(fs, ends, replaces).await.unwrap_or_default();
            rename.await?;
            let is_file = links.iter().all(|(_, share)| !share.is_folder && share.path == *from);
            return Ok(self.take_along(fs, ends, &links).await.filter(|_| replaces && is_file));
        }
        let links = self.within(fs, from).await;
        self.between_mounts(fs, ends, rename).await?;
        self.take_along(fs, ends, &links).await;
        Ok(None)
    }
}

/// All that follows files and folders by their identity: share links, and grants to colleagues.
pub(crate) struct Followers(pub Arc<Shares>, pub Arc<RightsStore>);

#[async_trait]
impl Follower for Followers {
    async fn follow_move(
        &self,
        fs: &dyn Vfs,
        ends: [&VfsPath; 2],
        rename: BoxFuture<'_, Result<()>>,
    ) -> Result<Option<FileId>> {
        let Self(links, grants) = self;
        grants.follow_move(fs, ends, links.follow_move(fs, ends, rename)).await
    }
}
