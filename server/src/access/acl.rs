//! The tree as one caller may see and change it. Rights are judged on the path with its links
//! resolved, and in history on the path that an entry had.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use vfs_core::{
    Assign, Bookmark, Bytes, Capabilities, Changes, Detail, Entry, Error, ErrorKind, Existing,
    Extent, FileId, Links, Listing, Outcome, Precondition, Reach, Reader, Result, Space, Stage,
    StageId, Transfer, Update, Vfs, VfsExt, VfsPath, Walk, WriteOptions, Writer, Written,
    async_trait,
};

use super::Rights;
use crate::config::Right;
use crate::state::{PathClaim, PathLockGuard, PathLocks};

/// A [`Vfs`] wrapper that enforces one caller's [`Rights`]. What they may not read is not listed.
#[derive(Clone)]
pub(crate) struct AclFs {
    inner: Arc<dyn Vfs>,
    rights: Arc<Rights>,
    /// Keeps a link from being moved into a path between its check and its use.
    links: PathLocks,
}

/// A path that has passed the check of rights. No link on it can change while this lives.
struct Admitted {
    resolved: VfsPath,
    /// What the rules are applied to: the resolved path, or in history the original one.
    ruled: VfsPath,
    _held: PathLockGuard,
}

fn denied(path: &VfsPath) -> Error {
    path.error(ErrorKind::Forbidden, "you lack the right to it")
}

impl AclFs {
    pub fn new(inner: Arc<dyn Vfs>, rights: Rights, links: PathLocks) -> Self {
        Self { inner, rights: rights.into(), links }
    }

    /// Resolves paths, and locks them so that no link on them changes. With `replaces_last`, the last
    /// is locked exclusively, since a link may be put there.
    async fn hold(
        &self,
        paths: &[(&VfsPath, Links)],
        replaces_last: bool,
    ) -> Result<(Vec<VfsPath>, PathLockGuard)> {
        let mut resolved = Vec::new();
        for &(path, links) in paths {
            // The typed path is judged before the tree is asked, so that not even an error tells
            // what is there.
            let is_shown = |path: &VfsPath| {
                self.rights.shows(&path.take(path.reserved_at().unwrap_or(usize::MAX)), true)
            };
            let found =
                if is_shown(path) { Some(self.inner.resolve(path, links).await?) } else { None };
            resolved.push(found.filter(is_shown).ok_or_else(|| denied(path))?);
        }
        let claim = |(index, path): (usize, &VfsPath)| {
            let is_replaced = replaces_last && index + 1 == paths.len();
            PathClaim { key: path.folded(), is_deep: is_replaced, is_shared: !is_replaced }
        };
        let held =
            self.links.lock_on_this_node(resolved.iter().enumerate().map(claim).collect()).await;
        for (path, &(_, links)) in resolved.iter().zip(paths) {
            if self.inner.resolve(path, links).await?.folded() != path.folded() {
                return Err(path.error(ErrorKind::Conflict, "a link on the way has changed"));
            }
        }
        Ok((resolved, held))
    }

    async fn admit(&self, path: &VfsPath, links: Links, needed: Right) -> Result<Admitted> {
        let (mut resolved, _held) = self.hold(&[(path, links)], false).await?;
        let resolved = resolved.remove(0);
        Ok(Admitted { ruled: self.check(path, &resolved, links, needed).await?, resolved, _held })
    }

    /// Checks at the end of a write that its path still leads where it did at the beginning.
    async fn readmit(&self, typed: &VfsPath, resolved: &VfsPath) -> Result<Admitted> {
        let at = self.admit(typed, Links::Follow, Right::Write).await?;
        if at.resolved.folded() != resolved.folded() {
            return Err(typed.error(ErrorKind::Conflict, "a link on the way has changed"));
        }
        Ok(at)
    }

    /// With `Right::None`, a folder on the way to a readable one is enough. Gives the path that
    /// the rules were applied to.
    async fn check(
        &self,
        typed: &VfsPath,
        resolved: &VfsPath,
        links: Links,
        needed: Right,
    ) -> Result<VfsPath> {
        let mut ruled = resolved.clone();
        if let Some(depth) = resolved.reserved_at().filter(|_| needed < Right::Write) {
            // The top of the history view is checked too, because a version may come from a path that
            // is more open than its file's.
            for (path, links) in
                [(resolved.take(depth + 3), Links::Keep), (resolved.clone(), links)]
            {
                let entry = self.inner.stat(&path, links, Detail::Basic).await?;
                let origin =
                    entry.origin.clone().filter(|origin| self.rights.shows(origin, entry.is_dir()));
                ruled = origin.ok_or_else(|| Error::new(ErrorKind::NotFound, &path))?;
            }
        }
        if self.rights.at(&ruled) < needed { Err(denied(typed)) } else { Ok(ruled) }
    }

    /// Checks that the tree at `top` may be removed or replaced, and that the `arriving` tree would put
    /// nothing where the caller may not write.
    async fn check_tree(&self, top: &VfsPath, arriving: Option<&VfsPath>) -> Result<()> {
        if self.rights.at(top) < Right::Write
            || self
                .rights
                .home
                .as_ref()
                .is_some_and(|home| home.folded().starts_with(&top.folded()))
        {
            return Err(denied(top));
        }
        let closed: Vec<_> = self
            .rights
            .beneath(top)
            .filter(|(_, right)| *right < Right::Write)
            .map(|(path, _)| path.skip(top.depth()))
            .collect();
        for (relative, tree) in closed
            .iter()
            .flat_map(|relative| [Some(top), arriving].map(|tree| (relative, tree)))
            .collect::<Vec<_>>()
        {
            if let Some(tree) = tree
                && !matches!(self.inner.find(&tree.concat(relative)?, Links::Keep).await, Ok(None))
            {
                return Err(
                    top.error(ErrorKind::Forbidden, "you lack the right to something beneath it")
                );
            }
        }
        Ok(())
    }
}

/// Whether the entry shows at all. A folder that only leads somewhere shows no properties.
fn screen(rights: &Rights, path: &VfsPath, entry: &mut Entry) -> bool {
    let ruled = entry.origin.as_ref().unwrap_or(path);
    if rights.at(ruled) == Right::None {
        entry.properties.clear();
    }
    rights.shows(ruled, entry.is_dir())
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Vfs for AclFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        Ok(self.hold(&[(path, links)], false).await?.0.remove(0))
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        let at = self.admit(path, links, Right::None).await?;
        let mut entry = self.inner.stat(&at.resolved, links, detail).await?;
        screen(&self.rights, &at.resolved, &mut entry).then_some(entry).ok_or_else(|| denied(path))
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        let at = self.admit(path, Links::Follow, Right::None).await?;
        let (listing, rights, folder) =
            (self.inner.list(&at.resolved, detail).await?, self.rights.clone(), at.resolved);
        if folder.reserved_at().is_none()
            && rights.at(&folder) > Right::None
            && rights.beneath(&folder).next().is_none()
        {
            return Ok(listing);
        }
        let screened = listing.map(move |page| {
            let mut page = page?;
            page.retain_mut(|entry| {
                folder.join(&entry.name).is_ok_and(|path| screen(&rights, &path, entry))
            });
            Ok(page)
        });
        Ok(screened.boxed())
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        let at = self.admit(path, Links::Follow, Right::None).await?;
        let reader = self.inner.open(&at.resolved).await?;
        if self.rights.at(&at.ruled) < Right::Read { Err(denied(path)) } else { Ok(reader) }
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let at = self.admit(path, Links::Follow, Right::Write).await?;
        let inner = self.inner.write(&at.resolved, options).await?;
        Ok(Box::new(AclWriter {
            fs: self.clone(),
            typed: path.clone(),
            resolved: at.resolved,
            inner,
        }))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        let at = self.admit(path, Links::Keep, Right::Write).await?;
        self.inner.create_dir(&at.resolved).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        let (resolved, _held) = self.hold(&[(path, Links::Keep)], true).await?;
        self.check(path, &resolved[0], Links::Keep, Right::Write).await?;
        self.inner.symlink(&resolved[0], target).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        let at = self.admit(path, Links::Follow, Right::Write).await?;
        self.inner.update(&at.resolved, update).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        let at = self.admit(path, Links::Keep, Right::Write).await?;
        self.check_tree(&at.resolved, None).await?;
        self.inner.remove(&at.resolved).await
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        let at = self.admit(path, Links::Keep, Right::Write).await?;
        self.check_tree(&at.resolved, None).await?;
        self.inner.discard(&at.resolved).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let (resolved, _held) = self.hold(&[(from, Links::Keep), (to, Links::Keep)], true).await?;
        let (from, to) = (&resolved[0], &resolved[1]);
        self.check_tree(from, None).await?;
        self.check_tree(to, Some(from)).await?;
        self.inner.rename(from, to, existing).await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let (resolved, _held) = self.hold(&[(from, Links::Keep), (to, Links::Keep)], true).await?;
        let ruled = self.check(from, &resolved[0], Links::Keep, Right::Read).await?;
        let (from, to) = (&resolved[0], &resolved[1]);
        self.check_tree(to, Some(from).filter(|_| extent == Extent::Tree)).await?;
        let is_overlap = from.reserved_at().is_none() && from.folded().overlaps(&to.folded());
        if is_overlap || !self.rights.beneath(&ruled).any(|(_, right)| *right == Right::None) {
            return self.inner.copy(from, to, existing, extent).await;
        }
        // What the caller may not see is left out. The reads get locks of their own, or they would
        // wait for those that this copy holds.
        let visible = Self { links: PathLocks::default(), ..self.clone() };
        Transfer::new(&visible, &*self.inner).copy(from, to, existing, extent).await
    }

    /// Where the caller cannot write, their home's figures: that is what `df` should show.
    async fn space(&self, path: &VfsPath) -> Result<Space> {
        let at = self.admit(path, Links::Follow, Right::None).await?;
        let home = self.rights.home.as_ref().filter(|_| self.rights.at(&at.ruled) < Right::Write);
        self.inner.space(home.unwrap_or(&at.resolved)).await
    }

    /// Not forwarded, because the sum must leave out what the caller may not see.
    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        Walk::new(self, path, Detail::Basic).total_size().await
    }

    fn is_writable(&self, path: &VfsPath) -> bool {
        self.rights.at(path) == Right::Write && self.inner.is_writable(path)
    }

    fn mount_point(&self, path: &VfsPath) -> VfsPath {
        self.inner.mount_point(path)
    }

    fn capabilities(&self, path: &VfsPath) -> Capabilities {
        self.inner.capabilities(path)
    }

    async fn changes(
        &self,
        path: &VfsPath,
        token: Option<&str>,
        reach: Reach,
        limit: usize,
    ) -> Result<Changes> {
        let folder = self.admit(path, Links::Follow, Right::None).await?.resolved;
        // With other rights, unchanged things appear and vanish, which the feed would not tell.
        let mark = format!(".{}", self.rights.digest());
        let stale = || path.error(ErrorKind::ExpiredToken, "the rights have changed");
        let mut token = token
            .map(|token| token.strip_suffix(&mark).map(String::from).ok_or_else(stale))
            .transpose()?;
        let mut changes = Vec::<vfs_core::Change>::new();
        loop {
            let page =
                self.inner.changes(&folder, token.as_deref(), reach, limit - changes.len()).await?;
            let mut ends_hidden = false;
            for mut change in page.changes {
                let whole = folder.concat(&change.path)?;
                ends_hidden = !change.entry.as_mut().map_or_else(
                    || self.rights.shows(&whole, true),
                    |e| screen(&self.rights, &whole, e),
                );
                changes.retain(|earlier| earlier.path != change.path);
                changes.extend((!ends_hidden).then_some(change));
            }
            // A token may spell the last path of its page, so a page never ends on a hidden one.
            if !(page.more && ends_hidden) {
                return Ok(Changes::new(changes, page.token + &mark, page.more));
            }
            token = Some(page.token);
        }
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        let mut stages = self.inner.stages(path).await?;
        stages.retain(|stage| self.rights.at(&stage.target) == Right::Write);
        Ok(stages)
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        let at = self.admit(path, Links::Follow, Right::None).await?;
        self.inner.identify(&at.resolved, assign).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let mut found = self.inner.whereabouts(bookmarks).await?;
        found.iter_mut().for_each(|path| drop(path.take_if(|path| !self.rights.shows(path, true))));
        Ok(found)
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let at = self.admit(&heir.path, Links::Keep, Right::Write).await?;
        self.inner.inherit(&Bookmark { id: heir.id, path: at.resolved }, ended).await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        match self.rights.at(target) {
            Right::Write => self.inner.discard_stage(target, id).await,
            _ => Err(denied(target)),
        }
    }
}

/// A writer whose path is checked again when it commits.
struct AclWriter {
    fs: AclFs,
    typed: VfsPath,
    resolved: VfsPath,
    inner: Box<dyn Writer>,
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Writer for AclWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.inner.write(data).await
    }

    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        let _still = self.fs.readmit(&self.typed, &self.resolved).await?;
        self.inner.commit(precondition, modified).await
    }

    async fn suspend(self: Box<Self>) -> Result<()> {
        let _still = self.fs.readmit(&self.typed, &self.resolved).await?;
        self.inner.suspend().await
    }
}

#[cfg(test)]
mod tests {
    use vfs_core::conformance;

    use super::*;
    use crate::access::{Limits, QuotaFs};
    use crate::config::{Rule, Rules};

    #[tokio::test(flavor = "multi_thread")]
    async fn rights_and_quota_wrappers_conform() {
        let folder = tempfile::tempdir().unwrap();
        let db = Arc::new(vfs_db::DbFs::open(folder.path(), Default::default()).await.unwrap());
        let limits = Limits::Whole { mount: VfsPath::root(), bytes: 1 << 30 };
        let mounts = vec![(VfsPath::root(), Some((*db).clone()))];
        let limited = Arc::new(QuotaFs::new(db, mounts, limits, &Default::default()));
        let rule = |path: &str, who: &str| Rule {
            path: path.parse().unwrap(),
            none: vec![],
            read: vec![],
            write: vec![who.into()],
        };
        let rules =
            Rules { rules: vec![rule("/", "*"), rule("/a/closed", "bob")], ..Rules::default() };
        let rights = rules.rights_of(Some(&crate::auth::Identity::new("ann")));
        conformance::run(
            Arc::new(AclFs::new(limited, rights, PathLocks::default())),
            Capabilities::HISTORY_AND_CHANGES,
        )
        .await;
    }
}
