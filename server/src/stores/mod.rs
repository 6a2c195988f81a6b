//! The one place that turns a [`StoreSpec`] into a backend.

mod command;
mod control;
mod disks;
mod incarnation;
mod remote;
mod trial;
mod wire;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use vfs_core::{Detail, Durability, ErrorKind, Links, Vfs, VfsPath};
use vfs_db::{DbFs, Options};
use vfs_local::LocalFs;

pub(crate) use self::command::{Command, FolderStats, Report};
pub(crate) use self::control::Control;
use self::disks::{Anchor, AnchoredFs, InnerDisks, mount_points_beneath};
pub(crate) use self::disks::{DiskRecords, real_path};
pub(crate) use self::incarnation::Origin;
use self::remote::Remote;
pub(crate) use self::trial::{Trial, check_writable};
pub(crate) use self::wire::Wire;
use crate::config::StoreSpec;

fn holds_store(folder: &Path) -> bool {
    let format = folder.join("FORMAT");
    // Reading a FIFO of that name would never end.
    format.is_file() && std::fs::read(format).is_ok_and(|text| text.starts_with(b"ourdav store"))
}

/// Refuses a folder inside a store's, unless an earlier release has made a store there. The outer
/// store would never show it. Blocks briefly.
pub(crate) fn check_outside_stores(folder: &Path) -> anyhow::Result<()> {
    let Ok((path, _)) = real_path(folder) else { return Ok(()) };
    let outer = path.ancestors().skip(1).find(|it| holds_store(it));
    let Some(outer) = outer.filter(|_| !holds_store(&path)) else { return Ok(()) };
    anyhow::bail!(
        "{} lies inside the store db:{outer}, which would not show it; to fill a folder of that store, \
         run `ourdav copy FROM db:{outer} --into /{}`",
        folder.display(),
        path.strip_prefix(outer)?.display(),
        outer = outer.display()
    )
}

/// One of our own backends, for what the [`Vfs`] contract does not cover.
#[derive(Clone)]
pub(crate) enum Backend {
    Folder(LocalFs),
    Store(DbFs),
}

/// A store that this process serves.
pub(crate) struct OpenStore {
    pub fs: Arc<dyn Vfs>,
    pub db: Option<DbFs>,
    pub folder: Option<LocalFs>,
    anchor: Option<Anchor>,
    inner_disks: Arc<InnerDisks>,
    real_folder: Option<PathBuf>,
    seen_mounts: Mutex<Vec<PathBuf>>,
    control: Option<Control>,
}

impl OpenStore {
    /// One whose disk is not watched, and that takes no commands.
    pub fn unwatched(fs: Arc<dyn Vfs>, db: Option<DbFs>) -> Self {
        let (inner_disks, seen_mounts) = Default::default();
        Self {
            fs,
            db,
            folder: None,
            anchor: None,
            inner_disks,
            real_folder: None,
            seen_mounts,
            control: None,
        }
    }

    pub fn backend(&self) -> Option<Backend> {
        self.db.clone().map(Backend::Store).or(self.folder.clone().map(Backend::Folder))
    }

    /// Whether its path still leads to the folder that was opened.
    pub async fn is_in_place(&self) -> bool {
        match &self.anchor {
            Some(anchor) => anchor.check().await.is_ok(),
            None => true,
        }
    }

    /// Records on which disk its `folder` lies, and which disks lie in it. Blocks briefly.
    pub async fn remember(&self, folder: &Path, disks: &DiskRecords) -> anyhow::Result<()> {
        let (remembered, shown) = (disks.remember(folder)?, folder.display());
        if !remembered.is_kept {
            tracing::warn!(
                "there is nowhere to note on which disk {shown} lies, so a start without that disk would not be noticed; set STATE_DIRECTORY to a folder outside it"
            );
        }
        self.inner_disks.set(&real_path(folder)?.0, remembered.inner_disks);
        if let Err(absent) = self.inner_disks.check(|_| true).await {
            tracing::error!("in {shown}, {absent}. The command is: {}", remembered.confirmation);
        }
        Ok(())
    }

    /// Whether something has been mounted or unmounted in its folder since this was last asked.
    /// It reads only the kernel's table, so no dead disk can hold it up.
    pub fn have_mounts_changed(&self) -> bool {
        let mut seen = self.seen_mounts.lock();
        let now = self.real_folder.as_deref().map(mount_points_beneath).unwrap_or_default();
        std::mem::replace(&mut *seen, now) != *seen
    }

    /// Like dropping it, but it can be opened again as soon as this returns. Blocks briefly.
    pub async fn close(mut self) {
        if let Some(control) = self.control.take() {
            control.stop().await;
        }
    }

    pub async fn check_health(&self) -> vfs_core::Result<()> {
        if let Some(anchor) = &self.anchor {
            anchor.check().await?;
        }
        self.inner_disks.check(|_| true).await?;
        match &self.db {
            Some(db) => db.check_health().await,
            None => self.fs.stat(&VfsPath::root(), Links::Follow, Detail::Basic).await.map(drop),
        }
    }
}

/// A store that a command works on: opened here, or through the server that has it open.
pub(crate) enum StoreClient {
    Folder(LocalFs),
    Here(DbFs),
    Remote(Remote),
}

impl StoreSpec {
    async fn open(&self, options: Options) -> vfs_core::Result<StoreClient> {
        match self {
            Self::Embedded(path) => DbFs::open(path, options).await.map(StoreClient::Here),
            Self::Postgres(address) => DbFs::connect(address, options).await.map(StoreClient::Here),
            Self::Folder(path) => {
                let path = path.clone();
                let open = move || {
                    if holds_store(&path) {
                        let cause =
                            format!("it holds a database store; write db:{}", path.display());
                        return Err(vfs_core::Error::from(ErrorKind::Forbidden).because(cause));
                    }
                    Ok(StoreClient::Folder(LocalFs::open(path, options.durability)?))
                };
                tokio::task::spawn_blocking(open).await.map_err(std::io::Error::other)?
            }
        }
    }

    /// Blocks.
    fn anchor(&self) -> std::io::Result<Option<Anchor>> {
        match self {
            Self::Folder(path) => Anchor::new(path, &[], &[]).map(Some),
            Self::Embedded(path) => {
                Anchor::new(path, &["lock"], &["FORMAT", "catalog.redb"]).map(Some)
            }
            Self::Postgres(_) => Ok(None),
        }
    }

    /// Blocks briefly. The caller has checked that its disk is there.
    pub async fn serve(
        &self,
        durability: Durability,
        may_create: bool,
    ) -> anyhow::Result<OpenStore> {
        let mut options = Options::default();
        (options.durability, options.create) = (durability, may_create);
        let context = || format!("cannot open {self}");
        if let Self::Embedded(folder) = self {
            check_outside_stores(folder)?;
        }
        // Opening can take long, and at boot the disk may arrive just then.
        let nearest = self.folder().map(|path| Anchor::new(&real_path(path)?.1, &[], &[]));
        let nearest = nearest.transpose().with_context(context)?;
        let reached = self.open(options).await.with_context(context)?;
        let anchor = self.anchor().with_context(context)?;
        if let Some(nearest) = nearest {
            nearest.check().await.with_context(context)?;
        }
        let db = if let StoreClient::Here(db) = &reached { Some(db.clone()) } else { None };
        let folder = if let StoreClient::Folder(fs) = &reached { Some(fs.clone()) } else { None };
        let control = db.clone().zip(self.folder()).and_then(|(db, folder)| {
            let control = Control::listen(folder, db);
            control.inspect_err(|error| tracing::warn!(%error, "commands will not work on {self} while it is served")).ok()
        });
        let inner_disks = Arc::<InnerDisks>::default();
        let fs = match anchor.clone() {
            Some(anchor) => Arc::new(AnchoredFs {
                inner: reached.into_fs(),
                anchor,
                disks: inner_disks.clone(),
            }),
            None => reached.into_fs(),
        };
        let real_folder = self.folder().and_then(|folder| folder.canonicalize().ok());
        let seen_mounts =
            real_folder.as_deref().map(mount_points_beneath).unwrap_or_default().into();
        Ok(OpenStore { fs, db, folder, anchor, inner_disks, real_folder, seen_mounts, control })
    }

    /// Fails if a disk that was mounted inside this folder is absent. Blocks briefly.
    pub async fn check_inner_disks(&self) -> anyhow::Result<()> {
        let Self::Folder(folder) = self else { return Ok(()) };
        let disks = InnerDisks::default();
        disks.set(&real_path(folder)?.0, DiskRecords::of_user().inner_disks(folder)?);
        disks.check(|_| true).await.with_context(|| format!("cannot read all of {self}"))
    }

    /// Blocks briefly.
    pub async fn reach(&self, may_create: bool) -> anyhow::Result<StoreClient> {
        // A store that must exist cannot be mistaken for an empty one.
        if let Some(path) = self.folder().filter(|_| may_create || matches!(self, Self::Folder(_)))
        {
            DiskRecords::of_user().check(path)?;
        }
        let mut options = Options::default();
        (options.create, options.upkeep) = (may_create, false);
        let reached = match (self.open(options).await, self) {
            (Err(error), Self::Embedded(folder)) if error.kind() == ErrorKind::Unavailable => {
                Remote::connect(folder).await.map(StoreClient::Remote).map_err(|_| error)
            }
            (opened, _) => opened,
        };
        reached.with_context(|| format!("cannot open {self}"))
    }
}

impl StoreClient {
    pub fn into_open(self) -> OpenStore {
        let db = if let Self::Here(db) = &self { Some(db.clone()) } else { None };
        OpenStore::unwatched(self.into_fs(), db)
    }

    pub fn into_fs(self) -> Arc<dyn Vfs> {
        match self {
            Self::Folder(fs) => Arc::new(fs),
            Self::Here(db) => Arc::new(db),
            Self::Remote(remote) => Arc::new(remote),
        }
    }

    pub async fn run(
        &self,
        command: Command,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> anyhow::Result<Report> {
        match self {
            // Any number of processes can share a folder's history, so no server is asked.
            Self::Folder(fs) => Ok(command.run_in_folder(fs).await?),
            Self::Here(db) => Ok(command.run(db, progress).await?),
            Self::Remote(remote) => Ok(remote.run(command, progress).await?),
        }
    }
}
