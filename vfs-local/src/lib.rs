//! A folder on disk as a [`Vfs`].
//!
//! The folder stays a plain folder that other programs may change at any time. All access goes
//! through directory handles, so no path or link leads outside it.
//!
//! A folder keeps no history until [`LocalFs::keep_history`] asks for it:
//!
//! ```
//! use vfs_core::{Durability, VfsExt};
//! use vfs_local::LocalFs;
//!
//! # #[tokio::main]
//! # async fn main() -> vfs_core::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! let fs = LocalFs::open(&folder, Durability::Synced)?;
//! fs.keep_history(None).await?;
//! fs.file_write("/notes.txt", b"milk").await?;
//! fs.file_write("/notes.txt", b"eggs").await?;
//! assert_eq!(fs.dir_list("/.ourdav/versions/notes.txt").await?.len(), 1);
//! # Ok(())
//! # }
//! ```

// Imports go one way: `history`, `sweep` → `identity`, `read`, `write`, `tree` → `archive` → `copier` →
// `meta`, `content_copy` → `root` → `sys`.

mod archive;
mod content_copy;
mod copier;
mod history;
mod identity;
mod manage;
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

use vfs_core::backend::{check_changeable, check_target, locate};
use vfs_core::history::{Actor, History, View};
use vfs_core::io::blocking;
use vfs_core::{
    AccessList, Assign, Bookmark, Capabilities, Detail, Durability, Entry, Existing, Extent,
    FileId, Links, Listing, Outcome, Reader, Result, Space, Stage, StageId, Subtree, Update, Vfs,
    VfsPath, WriteOptions, Writer, async_trait,
};

pub use crate::archive::HistoryUse;
use crate::archive::{Archives, Recorder};
use crate::history::{Past, trash, views};
use crate::meta::{access_list, describe};
use crate::read::{cached, listing, reader, subtree};
#[doc(hidden)]
pub use crate::root::IndexLimits;
use crate::root::Root;
use crate::tree::{entries, removal, transfer};
use crate::write::{append, commit, stages, writer};

/// A folder on disk. Clones share it.
#[derive(Clone)]
pub struct LocalFs {
    root: Arc<Root>,
    past: Arc<Past>,
    by: Recorder,
}

impl LocalFs {
    /// Opens a folder that exists, and starts to clean up what a crash may have left in it.
    /// This blocks briefly.
    ///
    /// If the folder has history already, that is shown, and changes are added to it under its stored
    /// rules. But none is begun, and none expires, until [`keep_history`](Self::keep_history).
    pub fn open(folder: impl AsRef<Path>, durability: Durability) -> io::Result<Self> {
        let root = Arc::new(Root::open(folder.as_ref(), durability == Durability::Synced)?);
        if let Err(error) = append::recover(&root) {
            tracing::warn!(%error, "cannot look for interrupted appends");
        }
        let archives = Arc::new(Archives::open(root.clone()));
        let past = Arc::new(Past::new(archives.clone(), sweep::start(&archives)?));
        Ok(Self { root, past, by: Recorder { archives, actor: None, is_part: false } })
    }

    /// Sets other limits for the deep change markers, so that tests can reach them.
    #[doc(hidden)]
    pub fn limit_index(&self, limits: IndexLimits) {
        self.root.index.set_limits(limits);
    }

    /// Whether the system lets this process write to `folder`, and to each of its members with these
    /// `names`. What cannot be told counts as allowed.
    #[doc(hidden)]
    pub async fn may_write(&self, folder: &VfsPath, names: Vec<String>) -> (bool, Vec<bool>) {
        let count = names.len();
        let told = self.run(folder, move |root, folder| {
            let directory = locate(&**root, folder, Links::Follow)?.directory()?.handle()?.clone();
            let is_allowed = |name: &str| {
                use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
                let answer = directory.at(name).check_access(rustix::fs::Access::WRITE_OK);
                !answer.is_err_and(|it| matches!(it.kind(), PermissionDenied | ReadOnlyFilesystem))
            };
            Ok((is_allowed("."), names.iter().map(|name| is_allowed(name)).collect()))
        });
        told.await.unwrap_or_else(|_| (true, vec![true; count]))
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

    /// Like [`run`](Self::run), for work that may read a whole tree.
    async fn scan<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl FnOnce(&Arc<Root>, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.root.scans.clone().acquire_owned().await;
        self.run(path, move |root, path| {
            let _turn = turn;
            work(root, path)
        })
        .await
    }

    /// Like [`run`](Self::run), for work that needs history.
    async fn run_with<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl FnOnce(&Arc<Past>, &Recorder, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (past, by) = (self.past.clone(), self.by.clone());
        self.run(path, move |_, path| work(&past, &by, path)).await
    }

    /// Makes a change that needs little room, for which history gives way if the disk is full.
    async fn change<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl Fn(&Recorder, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_with(path, move |_, by, path| by.archives.with_room(path, || 0, || work(by, path)))
            .await
    }

    /// Whether `path` leads into a view of history.
    fn is_view(&self, path: &VfsPath) -> bool {
        path.reserved_at().is_some() && self.by.archives.is_active()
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
        if self.is_view(path) {
            return self
                .run_with(path, move |past, _, path| views::resolve(past, path, links))
                .await;
        }
        self.run(path, move |root, path| Ok(locate(&**root, path, links)?.path)).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        if self.is_view(path) {
            return self
                .run_with(path, move |past, _, path| views::stat(past, path, links, detail))
                .await;
        }
        match self.cached().and_then(|root| cached::stat(root, path, detail)) {
            Some(known) => known,
            None => {
                self.run(path, move |root, path| describe::stat(root, path, links, detail)).await
            }
        }
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        if self.is_view(path) {
            return self.run_with(path, move |past, _, path| views::list(past, path, detail)).await;
        }
        self.run(path, move |root, path| listing::list(root, path, detail)).await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        if self.is_view(path) {
            return Ok(Box::new(
                self.run_with(path, |past, _, path| views::open(past, path)).await?,
            ));
        }
        Ok(Box::new(match self.cached().and_then(|root| cached::open_file(root, path)) {
            Some(known) => known?,
            None => self.run(path, reader::open).await?,
        }))
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let (position, stage) = (options.position, options.stage);
        let length = options.length.filter(|_| !options.is_sparse);
        if !options.is_small {
            self.run_with(path, move |_, by, path| {
                let root = &by.archives.root;
                commit::check_writable(root, path, position)?;
                length.map_or(Ok(()), |length| by.archives.check_fits(path, length))?;
                stage.map_or(Ok(()), |stage| stages::check(root, path, stage).map(drop))
            })
            .await?;
        }
        Ok(Box::new(writer::LocalWriter::new(self.by.clone(), path.clone(), options)))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.change(path, entries::create_dir).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        check_target(path, target)?;
        let target = target.to_owned();
        self.change(path, move |by, path| entries::symlink(by, path, &target)).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.change(path, move |by, path| entries::update(by, path, &update)).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.remove_to_trash(path).await.map(drop)
    }

    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        if self.is_view(path) {
            check_changeable(path)?;
        }
        let kept = self.change(path, |by, path| removal::delete(by, path, true)).await?;
        Ok(kept.and_then(|event| {
            View::TrashItem(trash::name_of(&event)).of(&event.path.parent()?).ok()
        }))
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        self.change(path, |by, path| removal::delete(by, path, false).map(drop)).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        if self.is_view(from) {
            check_changeable(from)?;
        }
        let to = to.clone();
        self.run_with(from, move |_, by, from| {
            let size = || transfer::cost(&by.archives.root, from);
            by.archives.with_room(&to, size, || transfer::rename(by, from, &to, existing))
        })
        .await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let (to, is_view) = (to.clone(), self.is_view(from));
        self.run_with(from, move |past, by, from| {
            if is_view {
                // History does not give way for this, since the source might go first.
                return views::copy((past, by), (from, &to), existing, extent);
            }
            let size = || transfer::cost(&by.archives.root, from);
            by.archives.with_room(&to, size, || transfer::copy(by, from, &to, existing, extent))
        })
        .await
    }

    fn capabilities(&self, _path: &VfsPath) -> Capabilities {
        if self.by.archives.is_active() { Capabilities::HISTORY } else { Capabilities::NONE }
    }

    fn history(&self) -> &dyn History {
        self
    }

    fn acting_as(&self, actor: &Actor) -> Option<Arc<dyn Vfs>> {
        let by = Recorder { actor: Some(actor.clone()), ..self.by.clone() };
        Some(Arc::new(Self { by, ..self.clone() }))
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        self.run(path, |root, path| stages::list(root, path)).await
    }

    async fn open_stage(&self, target: &VfsPath, id: StageId) -> Result<Box<dyn Reader>> {
        Ok(Box::new(self.run(target, move |root, target| stages::open(root, target, id)).await?))
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        self.run(target, move |root, target| stages::discard(root, target, id)).await
    }

    async fn access_list(&self, path: &VfsPath) -> Result<Option<AccessList>> {
        if self.is_view(path) {
            return self.run_with(path, |past, _, path| views::access_list(past, path)).await;
        }
        self.run(path, |root, path| access_list::read(root, path)).await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        self.run(path, move |root, path| identity::identify(root, path, assign)).await
    }

    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        let names = names.to_vec();
        self.run(folder, move |root, folder| identity::of_members(root, folder, &names, assign))
            .await
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        self.scan(path, |root, path| subtree::of(root, path)).await
    }

    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        let names = names.to_vec();
        self.scan(folder, move |root, folder| subtree::of_members(root, folder, &names)).await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let (root, bookmarks) = (self.root.clone(), bookmarks.to_vec());
        blocking(move || identity::whereabouts(&root, &bookmarks)).await
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let owned = heir.clone();
        self.run_with(&heir.path, move |_, by, _| identity::inherit(by, &owned, ended)).await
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
