//! Sends each operation to its mount, or streams it between two.

use std::sync::Arc;

use vfs_core::history::{Actor, History};
use vfs_core::{
    AccessList, Assign, Bookmark, Capabilities, Changes, Detail, Entry, Error, ErrorKind, Existing,
    Extent, FileId, Links, Listing, Outcome, Reach, Reader, Result, Space, Stage, StageId, Subtree,
    Transfer, Update, Vfs, VfsPath, WriteOptions, Writer, async_trait,
};

use crate::NestedFs;
use crate::listing::MOUNT_TIMEOUT;
use crate::mount::{Access, Mount};
use crate::streams::{MountedReader, MountedWriter};
use crate::subtree::in_time;
use crate::table::MountTable;

impl NestedFs {
    /// The table for a read, and the resolved path if other mounts lie within this path's mount. A link
    /// could then lead to a place that one of them hides.
    pub(crate) async fn readable(
        &self,
        path: &VfsPath,
        links: Links,
    ) -> Result<(Arc<MountTable>, Option<VfsPath>)> {
        let table = self.table();
        match table.mount_of(path).is_some_and(|mount| table.has_mounts_beneath(&mount.prefix)) {
            true => {
                table.resolve(path, links).await.map(|resolved| (table, Some(resolved.pinned())))
            }
            false => Ok((table, None)),
        }
    }

    /// The mount and inner path for a new entry. Fails with `when_fixed` if mounts lie beneath `path`.
    async fn creatable(
        &self,
        path: &VfsPath,
        links: Links,
        when_fixed: ErrorKind,
    ) -> Result<(Arc<Mount>, VfsPath)> {
        let table = self.table();
        if table.has_mounts_beneath(path) {
            return Err(Error::new(when_fixed, path));
        }
        let place = table.changeable(path, links).await?;
        table.make_parents(path).await.map(|()| place)
    }

    /// The mount and inner path at which a copy or move may end.
    pub(crate) async fn destination(&self, to: &VfsPath) -> Result<(Arc<Mount>, VfsPath)> {
        let table = self.table();
        let place = table.removable(to).await?;
        table.make_parents(to).await.map(|()| place)
    }

    /// Refuses a copy or move between mounts if one end contains the other.
    async fn check_apart(&self, from: &VfsPath, to: &VfsPath) -> Result<()> {
        let (source, destination) =
            (self.resolve(from, Links::Keep).await?, self.resolve(to, Links::Keep).await?);
        if source.folded().overlaps(&destination.folded()) {
            Err(Error::new(ErrorKind::Overlap, to))
        } else {
            Ok(())
        }
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Vfs for NestedFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        self.table().resolve(path, links).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        let (table, resolved) = self.readable(path, links).await?;
        table.stat(resolved.as_ref().unwrap_or(path), links, detail).await
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        let (table, resolved) = self.readable(path, Links::Follow).await?;
        table.list(resolved.as_ref().unwrap_or(path), detail).await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        let (table, resolved) = self.readable(path, Links::Follow).await?;
        let path = resolved.as_ref().unwrap_or(path);
        let is_fixed = path.is_root() || table.has_mounts_beneath(path);
        let Some(mount) = table.mount_of(path).filter(|_| !is_fixed) else {
            return Err(Error::new(
                if is_fixed { ErrorKind::IsADirectory } else { ErrorKind::NotFound },
                path,
            ));
        };
        MountedReader::wrap(
            mount,
            mount.fs.open(&mount.inner(path)).await.map_err(|e| mount.outer_error(e))?,
        )
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let (mount, inner) = self.creatable(path, Links::Follow, ErrorKind::IsADirectory).await?;
        let writer = mount.fs.write(&inner, options).await.map_err(|e| mount.outer_error(e))?;
        Ok(Box::new(MountedWriter(mount, writer)))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        let (mount, inner) = self.creatable(path, Links::Keep, ErrorKind::AlreadyExists).await?;
        mount.fs.create_dir(&inner).await.map_err(|e| mount.outer_error(e))
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        let (mount, inner) = self.creatable(path, Links::Keep, ErrorKind::AlreadyExists).await?;
        mount.fs.symlink(&inner, target).await.map_err(|e| mount.outer_error(e))
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        let table = self.table();
        let (mount, inner) = table.changeable(path, Links::Follow).await?;
        // A folder that so far only leads to a mount must be made first, as it would be for a new member.
        table.make_parents(&path.join("member").unwrap_or_else(|_| VfsPath::root())).await?;
        mount.fs.update(&inner, update).await.map_err(|e| mount.outer_error(e))
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        let (mount, inner) = self.table().removable(path).await?;
        mount.fs.remove(&inner).await.map_err(|e| mount.outer_error(e))
    }

    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        let (mount, inner) = self.table().removable(path).await?;
        let item = mount.fs.remove_to_trash(&inner).await.map_err(|e| mount.outer_error(e))?;
        Ok(item.and_then(|item| mount.outer(&item).ok()))
    }

    fn history(&self) -> &dyn History {
        self
    }

    fn acting_as(&self, actor: &Actor) -> Option<Arc<dyn Vfs>> {
        Some(Arc::new(self.handle_for(actor)))
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        let (mount, inner) = self.table().removable(path).await?;
        mount.fs.discard(&inner).await.map_err(|e| mount.outer_error(e))
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let ((source, inner_from), (target, inner_to)) =
            (self.table().removable(from).await?, self.destination(to).await?);
        if Arc::ptr_eq(&source, &target) {
            return source
                .fs
                .rename(&inner_from, &inner_to, existing)
                .await
                .map_err(|e| source.outer_error(e));
        }
        self.check_apart(from, to).await?;
        // Moving it onto itself changes nothing, but tells if its own mount would let it go.
        match source.fs.rename(&inner_from, &inner_from, Existing::Keep).await {
            Err(error) if error.kind() != ErrorKind::Overlap => {
                return Err(source.outer_error(error));
            }
            _ => {}
        }
        let transfer = Transfer::new(self, self);
        transfer.between_mounts(from, to, transfer.rename(from, to, existing)).await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let (target, inner_to) = self.destination(to).await?;
        let (table, resolved) = self.readable(from, Links::Keep).await?;
        let from = resolved.as_ref().unwrap_or(from);
        if table.mount_of(from).is_some_and(|source| Arc::ptr_eq(source, &target))
            && !table.has_mounts_beneath(from)
        {
            return target
                .fs
                .copy(&target.inner(from), &inner_to, existing, extent)
                .await
                .map_err(|e| target.outer_error(e));
        }
        if from.reserved_at().is_none() {
            self.check_apart(from, to).await?;
        }
        Transfer::new(self, self).copy(from, to, existing, extent).await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        let table = self.table();
        if let Some(mount) = table.mount_of(path) {
            return mount.fs.space(&mount.inner(path)).await.map_err(|e| mount.outer_error(e));
        }
        // Clients take this for the whole share. Mounts may share a disk, so it is not a sum.
        let (root, mut roomiest) = (VfsPath::root(), Space::new(0, Some(0)));
        for mount in table.beneath(path).filter(|mount| mount.access == Access::ReadWrite) {
            if let Ok(Ok(space)) = tokio::time::timeout(MOUNT_TIMEOUT, mount.fs.space(&root)).await
            {
                roomiest = std::cmp::max_by_key(roomiest, space, |space| {
                    space.available.unwrap_or(u64::MAX)
                });
            }
        }
        Ok(roomiest)
    }

    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        let table = self.table();
        let mut total = match table.mount_of(path) {
            Some(mount) if !(table.has_mounts_beneath(path) && table.lacks_folder(path).await) => {
                mount.fs.usage(&mount.inner(path)).await.map_err(|e| mount.outer_error(e))?
            }
            _ => table.stat(path, Links::Keep, Detail::Basic).await?.size,
        };
        for mount in table.beneath(path) {
            total = total.saturating_add(
                mount.fs.usage(&VfsPath::root()).await.map_err(|e| mount.outer_error(e))?,
            );
        }
        Ok(total)
    }

    fn is_writable(&self, path: &VfsPath) -> bool {
        let is_writable = |mount: &Arc<Mount>| {
            mount.access == Access::ReadWrite && mount.fs.is_writable(&mount.inner(path))
        };
        let table = self.table();
        // rclone asks for every parent with MKCOL, and must hear that a fixed folder exists.
        table.mount_of(path).map_or_else(|| table.has_mounts_beneath(path), is_writable)
    }

    fn mount_point(&self, path: &VfsPath) -> VfsPath {
        let table = self.table();
        let Some(mount) = table.mount_of(path) else { return VfsPath::root() };
        path.take(mount.prefix.depth() + mount.fs.mount_point(&mount.inner(path)).depth())
    }

    /// A folder with mounts beneath it has no change feed: it would miss what happens in them.
    fn capabilities(&self, path: &VfsPath) -> Capabilities {
        let table = self.table();
        let mut capabilities = table
            .mount_of(path)
            .map_or(Capabilities::NONE, |mount| mount.fs.capabilities(&mount.inner(path)));
        capabilities.changes &= !table.has_mounts_beneath(path);
        capabilities
    }

    async fn changes(
        &self,
        path: &VfsPath,
        token: Option<&str>,
        reach: Reach,
        limit: usize,
    ) -> Result<Changes> {
        let (table, resolved) = self.readable(path, Links::Follow).await?;
        let path = resolved.as_ref().unwrap_or(path);
        let Some(mount) = table.mount_of(path).filter(|_| !table.has_mounts_beneath(path)) else {
            return Err(
                path.error(ErrorKind::Unsupported, "a folder that spans mounts has no change feed")
            );
        };
        mount
            .fs
            .changes(&mount.inner(path), token, reach, limit)
            .await
            .map_err(|e| mount.outer_error(e))
    }

    /// Among several mounts, one that cannot tell is left out, so that it holds up no other.
    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        let table = self.table();
        let Some(only) = table.mount_of(path).filter(|_| !table.has_mounts_beneath(path)) else {
            let mut stages = Vec::new();
            for mount in table.mount_of(path).into_iter().chain(table.beneath(path)) {
                stages.extend(mount.stages(path).await.unwrap_or_default());
            }
            return Ok(stages);
        };
        only.stages(path).await
    }

    async fn open_stage(&self, target: &VfsPath, id: StageId) -> Result<Box<dyn Reader>> {
        let table = self.table();
        let mount = table.writable_mount_of(target)?;
        let reader = mount.fs.open_stage(&mount.inner(target), id).await;
        MountedReader::wrap(mount, reader.map_err(|e| mount.outer_error(e))?)
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        let table = self.table();
        let mount = table.writable_mount_of(target)?;
        let discarded = mount.fs.discard_stage(&mount.inner(target), id).await;
        discarded.map_err(|e| mount.outer_error(e))
    }

    /// A folder that leads to a mount has none: it exists whatever its own mount holds.
    async fn access_list(&self, path: &VfsPath) -> Result<Option<AccessList>> {
        let (table, resolved) = self.readable(path, Links::Follow).await?;
        let path = resolved.as_ref().unwrap_or(path);
        let Some(mount) = table.mount_of(path) else { return Ok(None) };
        match mount.fs.access_list(&mount.inner(path)).await {
            // The folders that lead to a mount need not exist.
            Err(error) if error.kind() == ErrorKind::NotFound && table.has_mounts_beneath(path) => {
                Ok(None)
            }
            list => list.map_err(|error| mount.outer_error(error)),
        }
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        let (table, resolved) = self.readable(path, Links::Follow).await?;
        let path = resolved.as_ref().unwrap_or(path);
        let is_own =
            |mount: &&Arc<Mount>| mount.depth == path.depth() || !table.has_mounts_beneath(path);
        let Some(mount) = table.mount_of(path).filter(is_own) else {
            table.stat(path, Links::Keep, Detail::Basic).await?;
            return Err(path.error(ErrorKind::Unsupported, "it only leads to mounts"));
        };
        mount.fs.identify(&mount.inner(path), assign).await.map_err(|e| mount.outer_error(e))
    }

    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        let one = |path: VfsPath| async move { in_time(&path, self.identify(&path, assign)).await };
        let all = |mount: Arc<Mount>, inner: VfsPath, names: Vec<String>| async move {
            mount.fs.member_ids(&inner, &names, assign).await
        };
        self.ask_members(folder, names, all, one).await
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        self.subtree_across_mounts(path).await
    }

    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        let one = |path: VfsPath| async move { in_time(&path, self.subtree(&path)).await };
        let all = |mount: Arc<Mount>, inner: VfsPath, names: Vec<String>| async move {
            let mut found = mount.fs.member_subtrees(&inner, &names).await?;
            found.iter_mut().flatten().for_each(|subtree| *subtree = mount.mark(*subtree));
            Ok(found)
        };
        self.ask_members(folder, names, all, one).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let (table, mut found) = (self.table(), vec![None; bookmarks.len()]);
        for mount in table.all() {
            let is_here =
                |path: &VfsPath| table.mount_of(path).is_some_and(|it| Arc::ptr_eq(it, mount));
            let (slots, inner): (Vec<_>, Vec<_>) = (found.iter_mut().zip(bookmarks))
                .filter(|(_, bookmark)| is_here(&bookmark.path))
                .map(|(slot, it)| (slot, Bookmark { id: it.id, path: mount.inner(&it.path) }))
                .unzip();
            if !inner.is_empty() {
                let paths = mount.fs.whereabouts(&inner).await.map_err(|e| mount.outer_error(e))?;
                for (slot, path) in slots.into_iter().zip(paths) {
                    // Another mount may hide the place.
                    *slot = path.and_then(|path| mount.outer(&path).ok()).filter(is_here);
                }
            }
        }
        Ok(found)
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let (mount, path) = self.table().changeable(&heir.path, Links::Keep).await?;
        let heir = Bookmark { id: heir.id, path };
        mount.fs.inherit(&heir, ended).await.map_err(|e| mount.outer_error(e))
    }
}
