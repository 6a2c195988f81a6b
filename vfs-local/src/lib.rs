//! A folder on disk as a [`Vfs`].
//!
//! The folder stays a plain folder that other programs may change at any time. All access goes
//! through directory handles, so no path or link leads outside it.

// Imports go one way: `sweep` → `identity`, `read`, `write`, `tree` → `meta`, `content_copy` → `root` → `sys`.

mod content_copy;
mod identity;
mod meta;
mod read;
mod root;
mod sweep;
mod sys;
mod tree;
mod write;

use std::io;
use std::path::Path;
use std::sync::Arc;

use vfs_core::backend::{check_target, locate};
use vfs_core::io::blocking;
use vfs_core::{
    AccessList, Assign, Bookmark, Detail, Durability, Entry, Existing, Extent, FileId, Links,
    Listing, Outcome, Reader, Result, Space, Stage, StageId, Update, Vfs, VfsPath, WriteOptions,
    Writer, async_trait,
};

use crate::meta::{access_list, describe, update};
use crate::read::{cached, listing, reader};
use crate::root::{Root, changeable_place};
use crate::sys::Place;
use crate::tree::{removal, transfer};
use crate::write::{append, commit, stages, writer};

/// A folder on disk.
pub struct LocalFs {
    root: Arc<Root>,
}

impl LocalFs {
    /// Opens a folder that exists, and starts to clean up what a crash may have left in it.
    /// This blocks briefly.
    pub fn open(folder: impl AsRef<Path>, durability: Durability) -> io::Result<Self> {
        let root = Arc::new(Root::open(folder.as_ref(), durability == Durability::Synced)?);
        if let Err(error) = append::recover(&root) {
            tracing::warn!(%error, "cannot look for interrupted appends");
        }
        sweep::start(&root)?;
        Ok(Self { root })
    }

    /// Runs blocking `work` on another thread.
    async fn run<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl FnOnce(&Arc<Root>, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (root, path) = (self.root.clone(), path.clone());
        blocking(move || work(&root, &path).map_err(|error| error.or_at(&path))).await
    }

    /// Makes a new entry at a free path, durably.
    async fn create(
        &self,
        path: &VfsPath,
        make: impl FnOnce(Place) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        self.run(path, |root, path| {
            let (at, _lock) = root.lock(path, Links::Keep)?;
            let place = at.vacancy().and(changeable_place(&at))?;
            make(place)?;
            Ok(root.sync_directory(place.directory)?)
        })
        .await
    }

    /// The root, if its filesystem can answer from the kernel's caches.
    fn cached(&self) -> Option<&Arc<Root>> {
        self.root.has_trusted_cache.then_some(&self.root)
    }
}

#[async_trait]
impl Vfs for LocalFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        if self.cached().is_some_and(|root| cached::is_resolved(root, path)) {
            return Ok(path.clone());
        }
        self.run(path, move |root, path| Ok(locate(&**root, path, links)?.path)).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        match self.cached().and_then(|root| cached::stat(root, path, detail)) {
            Some(known) => known,
            None => {
                self.run(path, move |root, path| describe::stat(root, path, links, detail)).await
            }
        }
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        self.run(path, move |root, path| listing::list(root, path, detail)).await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        Ok(Box::new(match self.cached().and_then(|root| cached::open_file(root, path)) {
            Some(known) => known?,
            None => self.run(path, reader::open).await?,
        }))
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let (position, stage) = (options.position, options.stage);
        if !options.is_small {
            self.run(path, move |root, path| {
                commit::check_writable(root, path, position)?;
                stage.map_or(Ok(()), |stage| stages::check(root, path, stage).map(drop))
            })
            .await?;
        }
        Ok(Box::new(writer::LocalWriter::new(self.root.clone(), path.clone(), options)))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        let root = self.root.clone();
        self.create(path, move |place| {
            place.create_directory(0o777)?;
            root.sync_directory(&place.enter()?)
        })
        .await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        check_target(path, target)?;
        let target = target.to_owned();
        self.create(path, move |place| place.create_link(&target)).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.run(path, move |root, path| update::apply(root, path, &update)).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.run(path, |root, path| {
            let (at, _lock) = root.lock(path, Links::Keep)?;
            let (kind, place) = (at.existing()?.status.kind(), changeable_place(&at)?);
            removal::survey(place)?;
            Ok(removal::remove(root, place, kind)?)
        })
        .await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let to = to.clone();
        self.run(from, move |root, from| transfer::rename(root, from, &to, existing)).await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let to = to.clone();
        self.run(from, move |root, from| transfer::copy(root, from, &to, existing, extent)).await
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        self.run(path, |root, path| stages::list(root, path)).await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        self.run(target, move |root, target| stages::discard(root, target, id)).await
    }

    async fn access_list(&self, path: &VfsPath) -> Result<Option<AccessList>> {
        self.run(path, |root, path| access_list::read(root, path)).await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        self.run(path, move |root, path| identity::identify(root, path, assign)).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let (root, bookmarks) = (self.root.clone(), bookmarks.to_vec());
        blocking(move || identity::whereabouts(&root, &bookmarks)).await
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let owned = heir.clone();
        self.run(&heir.path, move |root, _| identity::inherit(root, &owned, ended)).await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        self.run(path, |root, path| {
            let at = locate(&**root, path, Links::Follow)?;
            let nearest = at.node().into_iter().chain(at.ancestors().rev());
            let directory = nearest.filter_map(|node| node.handle().ok()).next();
            let disk = rustix::fs::fstatvfs(directory.unwrap_or(&root.directory));
            let disk = disk.map_err(io::Error::from)?;
            Ok(Space::new(
                disk.f_blocks.saturating_sub(disk.f_bfree).saturating_mul(disk.f_frsize),
                (disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize)),
            ))
        })
        .await
    }
}
