//! Where the file or folder of a link is now.

use std::sync::Arc;

use vfs_core::{Detail, ErrorKind, FileId, Links, Result, Vfs, VfsPath};

use super::Shares;
use super::links::{Mode, Share};
use crate::access::bookmarks::{identity_at, locate};
use crate::config::Right;

/// What has become of a link's file or folder.
#[derive(Clone)]
pub(super) enum Target {
    At(VfsPath, Option<FileId>),
    /// It has been deleted, or its mount is absent. A save that is under way may yet give it an heir.
    Missing,
    /// The link had no identity yet, and nothing fit for it is at its path.
    Void,
}

/// Binds a link that has only a path, as those of earlier releases do, to what is there.
async fn bind(tree: &dyn Vfs, share: &Share) -> Result<Target> {
    let found = async {
        let Some(id) = identity_at(tree, &share.path).await? else {
            return Ok(Target::At(share.path.clone(), None));
        };
        let entry = tree.stat(&share.path, Links::Keep, Detail::Basic).await?;
        let is_fit = entry.target.is_none()
            && entry.is_dir() == share.is_folder
            && tree.resolve(&share.path, Links::Keep).await?.folded() == share.path.folded();
        Ok::<_, vfs_core::Error>(if is_fit {
            Target::At(share.path.clone(), Some(id))
        } else {
            Target::Void
        })
    };
    match found.await {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            // A path in no mount has the root as its mount point, which then has no identity.
            let mount = identity_at(tree, &tree.mount_point(&share.path)).await?;
            Ok(if mount.is_some() { Target::Void } else { Target::Missing })
        }
        target => target,
    }
}

/// The target of each link. A mount that fails spoils only the answers for its own.
async fn find_all(tree: &dyn Vfs, links: &[(String, Share)]) -> Vec<Result<Target>> {
    let bookmarks: Vec<_> = links.iter().filter_map(|(_, share)| share.bookmark()).collect();
    let (mut paths, mut targets) = (locate(tree, &bookmarks).await.into_iter(), Vec::new());
    for (_, share) in links {
        targets.push(match share.id.and_then(|_| paths.next()) {
            Some(path) => path.map(|it| it.map_or(Target::Missing, |it| Target::At(it, share.id))),
            None => bind(tree, share).await,
        });
    }
    targets
}

impl Shares {
    /// Each link as it is now, or none if its file or folder is gone. What has changed is stored, so
    /// that no search is made twice.
    pub(super) async fn follow(
        &self,
        tree: &dyn Vfs,
        links: &[(String, Share)],
    ) -> Vec<Result<Option<Share>>> {
        let (mut followed, mut changes) = (Vec::new(), Vec::new());
        for ((token, share), target) in links.iter().zip(find_all(tree, links).await) {
            followed.push(target.map(|target| match target {
                Target::At(path, id) if (&path, id) == (&share.path, share.id) => {
                    Some(share.clone())
                }
                Target::At(path, id) => {
                    let moved = share.clone().moved_to(path, id);
                    changes.push((token, share, Some(moved.clone())));
                    Some(moved)
                }
                Target::Missing => None,
                Target::Void => {
                    tracing::warn!(
                        maker = ?share.maker,
                        path = ?share.path.as_str(),
                        "a share link ends, because what it shared is no longer at its path"
                    );
                    changes.push((token, share, None));
                    None
                }
            }));
        }
        self.note(&changes).await;
        followed
    }

    /// Binds the links of an earlier release to what is at their paths. One whose mount is absent or
    /// away is bound at its first use.
    pub async fn bind_older(&self, tree: &dyn Vfs) {
        // The check of the state reports a document that cannot be read.
        let unbound = self.matching(|share| share.id.is_none()).await.unwrap_or_default();
        self.follow(tree, &unbound).await;
    }

    /// The users who have a link to what is at or beneath a resolved path.
    pub async fn makers_within(&self, tree: &dyn Vfs, top: &VfsPath) -> Vec<Arc<str>> {
        self.within(tree, top).await.into_iter().map(|(_, share)| share.maker.into()).collect()
    }

    /// Revokes a user's links at and beneath a resolved path, where their `right` no longer allows them.
    pub async fn revoke_unbacked(
        &self,
        tree: &dyn Vfs,
        (maker, top): (&str, &VfsPath),
        right: impl Fn(&VfsPath) -> Right,
    ) -> anyhow::Result<()> {
        let mut ended = self.within(tree, top).await;
        ended.retain(|(_, share)| {
            let needed = if share.mode == Mode::Upload { Right::Write } else { Right::Read };
            share.maker == maker && right(&share.path) < needed
        });
        if ended.is_empty() {
            return Ok(());
        }
        self.revoke(|token, _| ended.iter().any(|(other, _)| other == token)).await
    }

    /// The links to what is at or beneath a resolved path, as they are now.
    pub(super) async fn within(&self, tree: &dyn Vfs, top: &VfsPath) -> Vec<(String, Share)> {
        let mount = tree.mount_point(top);
        let is_near = |share: &Share| share.id.is_some() && tree.mount_point(&share.path) == mount;
        let links = self.matching(is_near).await.unwrap_or_default();
        let followed = links.iter().zip(self.follow(tree, &links).await);
        let found = followed.filter_map(|((token, _), now)| Some((token.clone(), now.ok()??)));
        found.filter(|(_, share)| share.path.folded().starts_with(&top.folded())).collect()
    }
}
