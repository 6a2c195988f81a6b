//! Deep change markers and sizes of only what the caller may see, and questions about many members.
//!
//! Where nothing beneath a folder is hidden, the storage's marker will do. The few folders on the way
//! to something hidden are added up from their visible members instead.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use vfs_core::backend::ask_members;
use vfs_core::{
    Assign, Detail, Entry, Error, ErrorKind, FileId, Links, Result, Subtree, Vfs, VfsPath,
};

use super::{AclFs, Located, denied};
use crate::access::ruleset::LargeFolder;
use crate::access::{Rights, letter_case};
use crate::config::Right;

/// The sum of a folder with more members than this is remembered. That needs the storage's marker of
/// the hidden parts too, which a plain folder would have to read and watch.
const FEW_MEMBERS: usize = 16;

/// Makes a tag depend on the rights at and beneath `path`, none of which may hide anything.
fn with_rights(subtree: Subtree, rights: &Rights, path: &VfsPath) -> Subtree {
    subtree.marked(rights.within(path).digest_up_to(Right::Write).as_bytes())
}

impl AclFs {
    pub(super) async fn visible_subtree(&self, typed: &VfsPath) -> Result<Subtree> {
        if typed.reserved_at().is_some() {
            let cause = "a history view has no deep change marker";
            return Err(typed.error(ErrorKind::Unsupported, cause));
        }
        let mut at = self.admit(typed, Links::Follow, Right::None).await?;
        if let Some(shared) = &self.shared {
            let key = at.path.folded();
            match shared.confirmed(&*self.inner, |folder| folder.overlaps(&key)).await {
                Ok(now) => at.rights = at.rights.lowered_to(&now).into(),
                // The grants at and above it are confirmed, so this concerns only a part.
                Err(_) => return Ok(Subtree::unknown()),
            }
        }
        let Located { path, rights } = &at;
        let hides_some = rights.beneath(path).any(|(_, right)| right == Right::None);
        let sum = match rights.at(path) {
            Right::None => self.sum_of_passage(&at).await?,
            _ if hides_some => self.sum_of_listing(&at).await?,
            _ => {
                let whole = self.if_still_shared(&at, self.inner.subtree(path).await?).await?;
                return Ok(with_rights(whole, rights, path));
            }
        };
        Ok(sum.marked(&[rights.at(path) as u8, self.is_writable(path).into()]))
    }

    /// Withholds what has just been read, if a private folder may have taken a shared one's place meanwhile.
    pub(super) async fn if_still_shared<T: Send>(&self, at: &Located, found: T) -> Result<T> {
        let mut now = Located { path: at.path.clone(), rights: at.rights.clone() };
        self.reconfirm(&mut now, false).await?;
        let has_ended = now.rights.at(&at.path) < at.rights.at(&at.path).min(Right::Read);
        if has_ended { Err(denied(&at.path)) } else { Ok(found) }
    }

    /// A folder that only leads to readable ones is not listed: it may hold everybody's homes.
    async fn sum_of_passage(&self, at: &Located) -> Result<Subtree> {
        self.stat(&at.path, Links::Follow, Detail::Basic).await?;
        let readable = at.rights.beneath(&at.path).filter(|(_, right)| *right > Right::None);
        let paths: BTreeSet<_> = readable.map(|(path, _)| path.take(at.path.depth() + 1)).collect();
        let (mut sum, mut members) = (Subtree::EMPTY, Vec::new());
        for path in paths {
            match self.stat(&path, Links::Keep, Detail::Basic).await {
                Ok(member) => members.push(member),
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Forbidden) => {}
                Err(_) => sum.include(path.name(), Subtree::unknown()),
            }
        }
        self.add_members(at, members, &mut sum).await.map(|()| sum)
    }

    async fn sum_of_listing(&self, at: &Located) -> Result<Subtree> {
        let rights = at.rights.within(&at.path);
        let key = (at.path.clone(), rights.digest_up_to(Right::Write), rights.has_history);
        let (known, mut stored) = (self.rules.large_folders.get(&key), None);
        if let Some(known) = known {
            stored = self.inner.subtree(&at.path).await.ok();
            if stored.is_some() && stored == known.stored {
                return Ok(known.visible);
            }
        }
        let (mut visible, mut count) = (Subtree::EMPTY, 0);
        let mut pages = self.list(&at.path, Detail::Basic).await?;
        while let Some(page) = pages.try_next().await? {
            count += page.len();
            self.add_members(at, page, &mut visible).await?;
        }
        if count > FEW_MEMBERS {
            // A part that has failed or changed meanwhile gives a sum that does not come twice.
            let stored = stored.filter(|_| known.is_some_and(|known| known.visible == visible));
            self.rules.large_folders.insert(key, LargeFolder { stored, visible });
        }
        Ok(visible)
    }

    async fn add_members(
        &self,
        at: &Located,
        members: Vec<Entry>,
        sum: &mut Subtree,
    ) -> Result<()> {
        let mut folders = Vec::new();
        for member in members {
            if member.is_dir() {
                folders.push(member.name);
            } else if let Ok(path) = at.path.join(&member.name) {
                sum.include(
                    &member.name,
                    Subtree::of(&member).marked(&[at.rights.at(&path) as u8]),
                );
            }
        }
        for (name, found) in folders.iter().zip(self.member_subtrees(&at.path, &folders).await?) {
            let instead = |error: Error| match error.kind() {
                ErrorKind::Forbidden => Subtree::EMPTY,
                _ => Subtree::unknown(),
            };
            sum.include(name, found.unwrap_or_else(instead));
        }
        Ok(())
    }

    /// Tells the members that the caller may read, and that no rule beneath them or grant concerns.
    fn plain_members<'a>(&'a self, at: &'a Located) -> impl Fn(&str) -> bool + 'a {
        let ruled: Vec<_> = at.rights.beneath(&at.path).map(|(path, _)| path.clone()).collect();
        move |name| {
            let Ok(key) = at.path.join(name).map(|path| path.folded()) else { return false };
            let mut grants = self.shared.iter().flat_map(|shared| &shared.received);
            key.reserved_at().is_none()
                && at.rights.at(&key) > Right::None
                && !ruled.iter().any(|path| *path != key && path.starts_with(&key))
                && !grants.any(|grant| grant.key == key)
                && letter_case::possible_respellings(&ruled, &key).is_empty()
        }
    }

    pub(super) async fn visible_member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        let at = &self.admit(folder, Links::Follow, Right::None).await?;
        let all = |names: Vec<String>| async move {
            let mut found = self.inner.member_subtrees(&at.path, &names).await?;
            for (subtree, name) in found.iter_mut().zip(&names) {
                if let Ok(subtree) = subtree {
                    *subtree = with_rights(*subtree, &at.rights, &at.path.join(name)?);
                }
            }
            self.if_still_shared(at, found).await
        };
        let one = |path: VfsPath| async move { self.subtree(&path).await };
        ask_members(folder, names, self.plain_members(at), all, one).await
    }

    pub(super) async fn visible_member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        let at = &self.admit(folder, Links::Follow, Right::None).await?;
        let all = |names: Vec<String>| async move {
            self.if_still_shared(at, self.inner.member_ids(&at.path, &names, assign).await?).await
        };
        let one = |path: VfsPath| async move { self.identify(&path, assign).await };
        ask_members(folder, names, self.plain_members(at), all, one).await
    }
}
