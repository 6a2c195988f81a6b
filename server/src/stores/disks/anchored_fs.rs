mod history;

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::{StreamExt, stream};
use vfs_core::backend::ask_members;
use vfs_core::history::{Actor, History};
use vfs_core::{
    AccessList, Assign, Bookmark, Bytes, Capabilities, Changes, Detail, Entry, Existing, Extent,
    FileId, Links, Listing, Outcome, Precondition, Reach, Reader, Result, Space, Stage, StageId,
    Subtree, Update, Vfs, VfsPath, WriteOptions, Writer, Written, async_trait, fold_name,
};

use super::{Anchor, InnerDisks};

/// A filesystem that is unavailable while its [`Anchor`] is lost, and so is what lies on one of its
/// [`InnerDisks`] while that is absent.
///
/// Whatever a client may act on for good is checked at once: a change, a listing, and the answer
/// that something is missing. Other reads rely on a recent look.
#[derive(Clone)]
pub(crate) struct AnchoredFs {
    pub inner: Arc<dyn Vfs>,
    pub anchor: Anchor,
    pub disks: Arc<InnerDisks>,
}

/// Checks before, so that nothing is changed in vain, and after, so that it is not acknowledged.
async fn anchored<T>(anchor: &Anchor, work: impl Future<Output = Result<T>>) -> Result<T> {
    anchor.check().await?;
    let done = work.await;
    anchor.check().await.and(done)
}

impl AnchoredFs {
    /// Fails if an absent inner disk holds `path`, or with `Extent::Tree` lies beneath it.
    async fn check_disks(&self, path: &VfsPath, links: Links, extent: Extent) -> Result<()> {
        if self.disks.is_empty() {
            return Ok(());
        }
        let path = self.read(self.inner.resolve(path, links)).await?.folded();
        let is_needed = |point: &VfsPath| match extent {
            Extent::Tree => path.overlaps(point),
            Extent::Alone => path.starts_with(point),
        };
        self.disks.check(is_needed).await
    }

    /// The path by which to ask about many members of `folder`, on which no link leads to an inner disk.
    async fn folder_of_members(&self, folder: &VfsPath) -> Result<VfsPath> {
        if self.disks.is_empty() {
            return Ok(folder.clone());
        }
        self.check_disks(folder, Links::Follow, Extent::Alone).await?;
        Ok(self.read(self.inner.resolve(folder, Links::Follow)).await?.pinned())
    }

    async fn read<T>(&self, read: impl Future<Output = Result<T>>) -> Result<T> {
        self.anchor.check_recently().await?;
        match read.await {
            Err(error) => self.anchor.check().await.and(Err(error)),
            found => found,
        }
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Vfs for AnchoredFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        self.read(self.inner.resolve(path, links)).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        // A bare mount point can be described, so that a folder with a link to it can be listed.
        if let Err(absent) = self.check_disks(path, links, Extent::Alone).await
            && absent.path() != Some(&self.inner.resolve(path, links).await?.folded())
        {
            return Err(absent);
        }
        self.read(self.inner.stat(path, links, detail)).await
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        let listing = anchored(&self.anchor, self.inner.list(path, detail)).await?;
        // A disk that has left since the first look would be listed as its empty mount point.
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        let anchor = self.anchor.clone();
        // A folder that is deleted meanwhile must not pass for a short one.
        let end = stream::once(async move { anchor.check().await.err().map(Err) });
        Ok(listing.chain(end.filter_map(std::future::ready)).boxed())
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        self.read(self.inner.open(path)).await
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        let inner = self.read(self.inner.write(path, options)).await?;
        Ok(Box::new(AnchoredWriter { inner, fs: self.clone(), path: path.clone() }))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.check_disks(path, Links::Keep, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.create_dir(path)).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.check_disks(path, Links::Keep, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.symlink(path, target)).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.update(path, update)).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.check_disks(path, Links::Keep, Extent::Tree).await?;
        anchored(&self.anchor, self.inner.remove(path)).await
    }

    /// Unchecked: an unfinished copy should go wherever it lies now.
    async fn discard(&self, path: &VfsPath) -> Result<()> {
        self.inner.discard(path).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        self.check_disks(from, Links::Keep, Extent::Tree).await?;
        self.check_disks(to, Links::Keep, Extent::Tree).await?;
        anchored(&self.anchor, self.inner.rename(from, to, existing)).await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        self.check_disks(from, Links::Keep, extent).await?;
        self.check_disks(to, Links::Keep, Extent::Tree).await?;
        anchored(&self.anchor, self.inner.copy(from, to, existing, extent)).await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        self.read(self.inner.space(path)).await
    }

    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        self.read(self.inner.usage(path)).await
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.stages(path)).await
    }

    async fn access_list(&self, path: &VfsPath) -> Result<Option<AccessList>> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.access_list(path)).await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        self.read(self.inner.identify(path, assign)).await
    }

    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        let at = &self.folder_of_members(folder).await?;
        let all = |names: Vec<String>| async move {
            self.read(self.inner.member_ids(at, &names, assign)).await
        };
        let one = |path: VfsPath| async move { self.identify(&path, assign).await };
        let disks = self.disks.members_of(at);
        ask_members(folder, names, |name| !disks.contains(&*fold_name(name)), all, one).await
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        self.check_disks(path, Links::Follow, Extent::Alone).await?;
        let mut subtree = anchored(&self.anchor, self.inner.subtree(path)).await?;
        // A bare mount point beneath it must not pass for an empty folder that stays so.
        if self.check_disks(path, Links::Follow, Extent::Tree).await.is_err() {
            subtree.tag = Subtree::unknown().tag;
        }
        Ok(subtree)
    }

    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        let at = &self.folder_of_members(folder).await?;
        let all = |names: Vec<String>| async move {
            anchored(&self.anchor, self.inner.member_subtrees(at, &names)).await
        };
        let one = |path: VfsPath| async move { self.subtree(&path).await };
        let disks = self.disks.members_of(at);
        ask_members(folder, names, |name| !disks.contains(&*fold_name(name)), all, one).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        // What lies on an absent disk must not pass for deleted.
        for Bookmark { path, .. } in bookmarks {
            let path = path.folded();
            self.disks.check(|point| path.starts_with(point)).await?;
        }
        anchored(&self.anchor, self.inner.whereabouts(bookmarks)).await
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        self.check_disks(&heir.path, Links::Keep, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.inherit(heir, ended)).await
    }

    async fn open_stage(&self, target: &VfsPath, id: StageId) -> Result<Box<dyn Reader>> {
        self.check_disks(target, Links::Follow, Extent::Alone).await?;
        self.read(self.inner.open_stage(target, id)).await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        self.check_disks(target, Links::Follow, Extent::Alone).await?;
        anchored(&self.anchor, self.inner.discard_stage(target, id)).await
    }

    fn is_writable(&self, path: &VfsPath) -> bool {
        self.inner.is_writable(path)
    }

    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        self.check_disks(path, Links::Keep, Extent::Tree).await?;
        anchored(&self.anchor, self.inner.remove_to_trash(path)).await
    }

    fn history(&self) -> &dyn History {
        self
    }

    fn acting_as(&self, actor: &Actor) -> Option<Arc<dyn Vfs>> {
        Some(Arc::new(Self { inner: self.inner.acting_as(actor)?, ..self.clone() }))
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
        anchored(&self.anchor, self.inner.changes(path, token, reach, limit)).await
    }
}

/// A writer that commits only while its [`AnchoredFs`] is available.
struct AnchoredWriter {
    inner: Box<dyn Writer>,
    fs: AnchoredFs,
    path: VfsPath,
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Writer for AnchoredWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.inner.write(data).await
    }

    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        self.fs.check_disks(&self.path, Links::Follow, Extent::Alone).await?;
        anchored(&self.fs.anchor, self.inner.commit(precondition, modified)).await
    }

    async fn suspend(self: Box<Self>) -> Result<()> {
        self.fs.check_disks(&self.path, Links::Follow, Extent::Alone).await?;
        anchored(&self.fs.anchor, self.inner.suspend()).await
    }
}
