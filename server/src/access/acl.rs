//! The tree as one caller may see and change it. Rights are judged on the path with its links
//! resolved, and in history on the path that an entry had. The storage then gets that path pinned,
//! so a link that is put on it meanwhile is not followed.

mod history;
mod subtree;
mod writer;

use std::sync::Arc;

use futures_util::StreamExt;
use vfs_core::history::{Actor, History, NoHistory};
use vfs_core::{
    AccessList, Assign, Bookmark, Capabilities, Changes, Detail, Entry, Error, ErrorKind, Existing,
    Extent, FileId, Links, Listing, Outcome, Reach, Reader, Result, Space, Stage, StageId, Subtree,
    Transfer, Update, Vfs, VfsPath, Walk, WriteOptions, Writer, async_trait,
};

use self::writer::AclWriter;
use super::grants::SharedFolders;
use super::ruleset::Ruleset;
use super::{Rights, letter_case, moves, past};
use crate::config::Right;

/// A [`Vfs`] wrapper that enforces one caller's [`Rights`]. What they may not read is not listed.
#[derive(Clone)]
pub(super) struct AclFs {
    inner: Arc<dyn Vfs>,
    /// The caller's own, by which history is judged: that of a shared folder stays its owner's.
    rights: Arc<Rights>,
    /// What colleagues have shared with the caller.
    shared: Option<Arc<SharedFolders>>,
    /// Everybody's, since a move must open nothing to others.
    rules: Arc<Ruleset>,
}

/// A path that the caller may know of.
struct Located {
    /// Free of links, and pinned.
    path: VfsPath,
    /// The caller's rights around the path as it is spelled.
    rights: Arc<Rights>,
}

fn denied(path: &VfsPath) -> Error {
    path.error(ErrorKind::Forbidden, "you lack the right to it")
}

impl AclFs {
    pub fn new(inner: Arc<dyn Vfs>, rights: Arc<Rights>, rules: Arc<Ruleset>) -> Self {
        Self { inner, rights, shared: None, rules }
    }

    pub fn with_shared(self, shared: Option<Arc<SharedFolders>>) -> Self {
        Self { shared, ..self }
    }

    /// The caller's rights if all their grants hold.
    fn widest(&self) -> &Rights {
        self.shared.as_ref().map_or(&self.rights, |shared| &shared.widest)
    }

    /// The caller's own rights around a path.
    async fn rights_around(&self, path: &VfsPath, ruled: &[VfsPath]) -> Result<Arc<Rights>> {
        letter_case::close_spellings(&*self.inner, &self.rights, ruled, path).await
    }

    /// Lowers the rights of a path that has just been read, if a shared folder has left its place
    /// meanwhile. Changes need no second look, since they hold the path's lock.
    async fn reconfirm(&self, at: &mut Located, with_members: bool) -> Result<()> {
        let Some(shared) = self.shared.as_ref().filter(|_| at.path.reserved_at().is_none()) else {
            return Ok(());
        };
        let key = at.path.folded();
        let is_meant = |folder: &VfsPath| {
            key.starts_with(folder) || (with_members && folder.parent().as_ref() == Some(&key))
        };
        let now = shared.confirmed(&*self.inner, is_meant).await?;
        if !Arc::ptr_eq(&now, &shared.widest) {
            at.rights = at.rights.lowered_to(&now).into();
        }
        Ok(())
    }

    /// The rights around a path, unless they hide it.
    async fn rights_if_shown(&self, path: &VfsPath) -> Result<Option<Arc<Rights>>> {
        let rights = match self.shared.as_ref().filter(|_| path.reserved_at().is_none()) {
            Some(shared) => {
                let (fs, key) = (&*self.inner, path.folded());
                let rights = shared.confirmed(fs, |folder| key.starts_with(folder)).await?;
                letter_case::close_spellings(fs, &rights, rights.paths(), path).await?
            }
            None => self.rights_around(path, self.rights.paths()).await?,
        };
        let is_shown = match path.reserved_at() {
            Some(depth) => rights.has_history && rights.shows(&path.take(depth), true),
            None => rights.shows(path, true),
        };
        Ok(is_shown.then_some(rights))
    }

    /// The resolved path, not pinned, and the rights around it.
    async fn follow(&self, typed: &VfsPath, links: Links) -> Result<(VfsPath, Arc<Rights>)> {
        // The typed path is judged before it is resolved, so that not even an error tells what is there.
        let mut rights = self.rights_if_shown(typed).await?.ok_or_else(|| denied(typed))?;
        let path = self.inner.resolve(typed, links).await?;
        if path != *typed {
            rights = self.rights_if_shown(&path).await?.ok_or_else(|| denied(typed))?;
        }
        Ok((path, rights))
    }

    /// With `Right::None`, a folder on the way to a readable one is enough.
    async fn admit(&self, typed: &VfsPath, links: Links, needed: Right) -> Result<Located> {
        Ok(self.admit_with_origin(typed, links, needed).await?.0)
    }

    /// Also gives what the rules were applied to: the resolved path, or in history the original one.
    async fn admit_with_origin(
        &self,
        typed: &VfsPath,
        links: Links,
        needed: Right,
    ) -> Result<(Located, VfsPath)> {
        let (path, rights) = self.follow(typed, links).await?;
        let (mut ruled, path) = (path.clone(), path.pinned());
        if let Some(depth) = path.reserved_at().filter(|_| needed < Right::Write) {
            // The top of the history view is checked too, because a version may come from a path that
            // is more open than its file's.
            for (path, links) in [(path.take(depth + 3), Links::Keep), (path.clone(), links)] {
                let entry = self.inner.stat(&path, links, Detail::Basic).await?;
                let origin =
                    entry.origin.clone().filter(|origin| rights.shows(origin, entry.is_dir()));
                let is_gone = past::is_out_of_sight(&*self.inner, &rights, &entry).await?;
                ruled = origin
                    .filter(|_| !is_gone)
                    .ok_or_else(|| Error::new(ErrorKind::NotFound, &path))?;
            }
        }
        if rights.at(&ruled) < needed {
            Err(denied(typed))
        } else {
            Ok((Located { path, rights }, ruled))
        }
    }

    /// Admits the removal or replacement of the tree at `typed`. The `arriving` tree must put nothing
    /// where the caller may not write.
    async fn admit_tree(&self, typed: &VfsPath, arriving: Option<&VfsPath>) -> Result<VfsPath> {
        let Located { path: top, rights } = self.admit(typed, Links::Keep, Right::Write).await?;
        if rights.home.as_ref().is_some_and(|home| home.folded().starts_with(&top.folded())) {
            return Err(denied(typed));
        }
        let is_top_of_grant = self.rights.at(&top) < Right::Write
            && top.parent().is_none_or(|parent| rights.at(&parent) < Right::Write);
        if is_top_of_grant {
            let cause = "only its owner can move, replace or delete a shared folder";
            return Err(typed.error(ErrorKind::Forbidden, cause));
        }
        let mut closed = Vec::new();
        for (path, _) in rights.beneath(&top).filter(|(_, right)| *right < Right::Write) {
            for tree in [&top].into_iter().chain(arriving) {
                closed.push(tree.concat(&path.skip(top.depth()))?);
            }
        }
        for path in closed {
            if !matches!(moves::find_within(&*self.inner, path).await, Ok(None)) {
                return Err(
                    typed.error(ErrorKind::Forbidden, "you lack the right to something beneath it")
                );
            }
        }
        Ok(top)
    }

    /// The members of `folder` that the caller may see.
    async fn screen_page(self, folder: VfsPath, page: Result<Vec<Entry>>) -> Result<Vec<Entry>> {
        // The folder's own spelling is settled, so only the rules beneath it can be spelled otherwise.
        let ruled: Vec<_> = self.rights.beneath(&folder).map(|(path, _)| path.clone()).collect();
        let mut shown = Vec::new();
        for mut entry in page? {
            let Ok(path) = folder.join(&entry.name) else { continue };
            let rights = self.rights_around(&path, &ruled).await?;
            let is_gone = past::is_out_of_sight(&*self.inner, &rights, &entry).await?;
            shown.extend((!is_gone && screen(&rights, &path, &mut entry)).then_some(entry));
        }
        Ok(shown)
    }
}

/// Whether the entry shows at all. A folder that only leads somewhere shows no properties.
fn screen(rights: &Rights, path: &VfsPath, entry: &mut Entry) -> bool {
    let ruled = entry.origin.as_ref().unwrap_or(path);
    if rights.at(ruled) == Right::None {
        entry.properties.clear();
    }
    if !rights.has_history {
        entry.author = None;
    }
    rights.shows(ruled, entry.is_dir())
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Vfs for AclFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        Ok(self.follow(path, links).await?.0)
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        let mut at = self.admit(path, links, Right::None).await?;
        let mut entry = self.inner.stat(&at.path, links, detail).await?;
        self.reconfirm(&mut at, false).await?;
        screen(&at.rights, &at.path, &mut entry).then_some(entry).ok_or_else(|| denied(path))
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        let mut at = self.admit(path, Links::Follow, Right::None).await?;
        let listing = self.inner.list(&at.path, detail).await?;
        self.reconfirm(&mut at, true).await?;
        let Located { path: folder, rights } = at;
        if folder.reserved_at().is_none()
            && rights.has_history
            && rights.at(&folder) > Right::None
            && rights.beneath(&folder).next().is_none()
        {
            return Ok(listing);
        }
        let within = Self { rights, ..self.clone() };
        Ok(listing.then(move |page| within.clone().screen_page(folder.clone(), page)).boxed())
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        let (mut at, ruled) = self.admit_with_origin(path, Links::Follow, Right::None).await?;
        let reader = self.inner.open(&at.path).await?;
        self.reconfirm(&mut at, false).await?;
        match &self.shared {
            _ if at.rights.at(&ruled) < Right::Read => Err(denied(path)),
            Some(shared) => Ok(shared.watched(ruled, reader)),
            None => Ok(reader),
        }
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let resolved = self.admit(path, Links::Follow, Right::Write).await?.path;
        let inner = self.inner.write(&resolved, options).await?;
        Ok(Box::new(AclWriter { fs: self.clone(), typed: path.clone(), resolved, inner }))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.inner.create_dir(&self.admit(path, Links::Keep, Right::Write).await?.path).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.inner.symlink(&self.admit(path, Links::Keep, Right::Write).await?.path, target).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.inner.update(&self.admit(path, Links::Follow, Right::Write).await?.path, update).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.inner.remove(&self.admit_tree(path, None).await?).await
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        self.inner.discard(&self.admit_tree(path, None).await?).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let from = self.admit_tree(from, None).await?;
        let to = self.admit_tree(to, Some(&from)).await?;
        moves::check(&*self.inner, &self.rules, &from, &to).await?;
        self.inner.rename(&from, &to, existing).await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let (Located { path: from, rights }, ruled) =
            self.admit_with_origin(from, Links::Keep, Right::Read).await?;
        let to = self.admit_tree(to, Some(&from).filter(|_| extent == Extent::Tree)).await?;
        let is_overlap = from.reserved_at().is_none() && from.folded().overlaps(&to.folded());
        let hides_some = rights.beneath(&ruled).any(|(_, right)| right == Right::None)
            || past::hides_any(&*self.inner, &rights, &from).await?;
        if is_overlap || !hides_some {
            return self.inner.copy(&from, &to, existing, extent).await;
        }
        // What the caller may not see is left out.
        Transfer::new(self, &*self.inner).copy(&from, &to, existing, extent).await
    }

    /// Where the caller cannot write, their home's figures: that is what `df` should show.
    async fn space(&self, path: &VfsPath) -> Result<Space> {
        let at = self.admit(path, Links::Follow, Right::None).await?;
        let home = self.rights.home.as_ref().filter(|_| at.rights.at(&at.path) < Right::Write);
        self.inner.space(home.unwrap_or(&at.path)).await
    }

    /// Not forwarded, because the sum must leave out what the caller may not see.
    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        Walk::new(self, path, Detail::Basic).total_size().await
    }

    fn is_writable(&self, path: &VfsPath) -> bool {
        self.widest().at(path) == Right::Write && self.inner.is_writable(path)
    }

    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        let path = self.admit_tree(path, None).await?;
        let is_shown = self.rights.has_history && self.rights.at(&path) > Right::None;
        Ok(self.inner.remove_to_trash(&path).await?.filter(|_| is_shown))
    }

    fn history(&self) -> &dyn History {
        if self.rights.has_history { self } else { &NoHistory }
    }

    fn acting_as(&self, actor: &Actor) -> Option<Arc<dyn Vfs>> {
        Some(Arc::new(Self { inner: self.inner.acting_as(actor)?, ..self.clone() }))
    }

    fn mount_point(&self, path: &VfsPath) -> VfsPath {
        self.inner.mount_point(path)
    }

    fn capabilities(&self, path: &VfsPath) -> Capabilities {
        let mut capabilities = if self.rights.has_history {
            self.inner.capabilities(path)
        } else {
            Capabilities::NONE
        };
        if self.shared.is_some() && path.reserved_at().is_none() && !self.rights.shows(path, true) {
            (capabilities.history, capabilities.trash) = (false, false);
        }
        capabilities
    }

    async fn changes(
        &self,
        path: &VfsPath,
        token: Option<&str>,
        reach: Reach,
        limit: usize,
    ) -> Result<Changes> {
        let folder = self.admit(path, Links::Follow, Right::None).await?.path;
        if !self.rights.has_history {
            // An old token would tell the names of what has been deleted.
            return Err(denied(path));
        }
        let (key, shared) = (folder.folded(), self.shared.as_deref());
        let rights = match shared {
            Some(shared) => shared.confirmed(&*self.inner, |it| it.overlaps(&key)).await?,
            None => self.rights.clone(),
        };
        // With other rights, unchanged things appear and vanish, which the feed would not tell.
        let marked = |token: &str| {
            let signature = shared.map(|it| it.signature(&key, token)).unwrap_or_default();
            format!("{token}.{}{signature}", rights.digest())
        };
        let unmarked = |given: &str| {
            let token = given.rsplit_once('.').map(|(token, _)| token.to_owned());
            let token = token.filter(|token| marked(token) == given);
            token.ok_or_else(|| path.error(ErrorKind::ExpiredToken, "the rights have changed"))
        };
        let mut token = token.map(unmarked).transpose()?;
        let mut changes = Vec::<vfs_core::Change>::new();
        loop {
            let page =
                self.inner.changes(&folder, token.as_deref(), reach, limit - changes.len()).await?;
            let mut ends_hidden = false;
            for mut change in page.changes {
                let whole = folder.concat(&change.path)?;
                ends_hidden = !change
                    .entry
                    .as_mut()
                    .map_or_else(|| rights.shows(&whole, true), |e| screen(&rights, &whole, e));
                changes.retain(|earlier| earlier.path != change.path);
                changes.extend((!ends_hidden).then_some(change));
            }
            // A token may spell the last path of its page, so a page never ends on a hidden one.
            if !(page.more && ends_hidden) {
                return Ok(Changes::new(changes, marked(&page.token), page.more));
            }
            token = Some(page.token);
        }
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        let mut stages = self.inner.stages(path).await?;
        stages.retain(|stage| self.widest().at(&stage.target) == Right::Write);
        Ok(stages)
    }

    async fn access_list(&self, path: &VfsPath) -> Result<Option<AccessList>> {
        self.inner.access_list(&self.admit(path, Links::Follow, Right::None).await?.path).await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        let at = self.admit(path, Links::Follow, Right::None).await?;
        self.if_still_shared(&at, self.inner.identify(&at.path, assign).await?).await
    }

    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        self.visible_member_ids(folder, names, assign).await
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        self.visible_subtree(path).await
    }

    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        self.visible_member_subtrees(folder, names).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let mut found = self.inner.whereabouts(bookmarks).await?;
        found
            .iter_mut()
            .for_each(|path| drop(path.take_if(|path| !self.widest().shows(path, true))));
        Ok(found)
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let at = self.admit(&heir.path, Links::Keep, Right::Write).await?;
        self.inner.inherit(&Bookmark { id: heir.id, path: at.path }, ended).await
    }

    async fn open_stage(&self, target: &VfsPath, id: StageId) -> Result<Box<dyn Reader>> {
        match self.widest().at(target) {
            Right::Write => self.inner.open_stage(target, id).await,
            _ => Err(denied(target)),
        }
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        match self.widest().at(target) {
            Right::Write => self.inner.discard_stage(target, id).await,
            _ => Err(denied(target)),
        }
    }
}

#[cfg(test)]
mod tests {
    use vfs_core::conformance;

    use super::*;
    use crate::access::{Configured, Limits, QuotaFs};
    use crate::config::{Rule, Rules};

    #[tokio::test(flavor = "multi_thread")]
    async fn rights_and_quota_wrappers_conform() {
        let folder = tempfile::tempdir().unwrap();
        let db = Arc::new(vfs_db::DbFs::open(folder.path(), Default::default()).await.unwrap());
        let limits = Limits::Whole { mount: VfsPath::root(), bytes: 1 << 30 };
        let mounts = vec![(VfsPath::root(), Some(crate::stores::Backend::Store((*db).clone())))];
        let limited = Arc::new(QuotaFs::new(db, mounts, limits, &Default::default()));
        let rule = |path: &str, who: &str| Rule {
            path: path.parse().unwrap(),
            none: vec![],
            read: vec![],
            write: vec![who.into()],
        };
        let rules =
            Rules { rules: vec![rule("/", "*"), rule("/d/closed", "bob")], ..Rules::default() };
        let configured = Configured { rules, ..Configured::default() };
        let rules = Ruleset::new(configured.into(), Arc::default());
        let rights = rules.rights_of(Some(&crate::auth::Identity::new("ann")));
        conformance::run(
            Arc::new(AclFs::new(limited, rights.into(), rules.into())),
            Capabilities::HISTORY_AND_CHANGES,
        )
        .await;
    }
}
