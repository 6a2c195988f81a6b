//! A repository's folder or bucket, as named objects.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;
use vfs_core::{Error, ErrorKind, Result};
use vfs_db::s3::{self, Action};

use crate::config::{BackupPlace, Destination, read_text};
use crate::state::pass_to_owner_of_parent;
use crate::stores::check_outside_stores;

pub(super) const BACKUPS: &str = "backups";
pub(super) const INDEX: &str = "index";
pub(super) const LOCKS: &str = "locks";
pub(super) const PACKS: &str = "packs";

/// No object of ours is larger, so a larger one counts as damaged, and is not read.
const MOST_BYTES: u64 = 256 << 20;
/// How long a run that has ended tries to remove its lock.
const LAST_DELETE_TIME: Duration = Duration::from_secs(5);

/// Ends the work on a repository when its sender is dropped.
pub(crate) type Stop = tokio::sync::watch::Receiver<()>;

/// What a listing says of an object.
#[derive(Clone, Copy)]
pub(super) struct Listed {
    pub size: u64,
    /// By the clock of the bucket, since 1970.
    pub modified: Duration,
}

/// The objects of one folder, by their full names.
pub(super) type Listing = BTreeMap<String, Listed>;

/// Blocking access to a folder or bucket. Each error names its object.
pub(super) struct Objects {
    pub destination: Destination,
    store: Arc<dyn ObjectStore>,
    prefix: ObjectPath,
    /// One of its own, so that a run can still clear up while the server's is shutting down.
    runtime: Runtime,
    stop: Stop,
}

/// The lines `NAME=VALUE` of a file, as a shell or systemd would read the usual ones.
fn credentials_in(path: &Path) -> anyhow::Result<Vec<(String, String)>> {
    let (text, shown, mut variables) = (read_text(path)?, path.display(), Vec::new());
    for (index, line) in text.lines().map(str::trim).enumerate() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let pair = line.trim_start_matches("export ").split_once('=');
        let (name, value) = pair
            .filter(|(name, _)| name.starts_with("AWS_"))
            .with_context(|| format!("{shown}, line {}: expected AWS_NAME=VALUE", index + 1))?;
        variables.push((name.trim().to_owned(), value.trim().trim_matches(['"', '\'']).to_owned()));
    }
    for wanted in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
        ensure!(variables.iter().any(|(name, _)| name == wanted), "{shown} lacks {wanted}");
    }
    Ok(variables)
}

fn open_bucket(
    url: &str,
    place: &BackupPlace,
) -> anyhow::Result<(Arc<dyn ObjectStore>, ObjectPath)> {
    let opened = match &place.credentials_file {
        Some(path) => s3::open_with(url, &credentials_in(path)?),
        None => s3::open(url, &[]),
    };
    opened.with_context(|| format!("cannot use {url}"))
}

pub(super) fn check(place: &BackupPlace) -> anyhow::Result<()> {
    match &place.destination {
        Destination::Bucket(url) => open_bucket(url, place).map(drop),
        Destination::Folder(folder) => check_outside_stores(folder),
    }
}

fn make_folder(folder: &Path) -> anyhow::Result<()> {
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => Ok(()),
        made => {
            made.with_context(|| {
                format!("cannot make {}; is its disk mounted?", folder.display())
            })?;
            pass_to_owner_of_parent(folder);
            Ok(File::open(folder.join(".."))?.sync_all()?)
        }
    }
}

fn stopped() -> Error {
    Error::from(ErrorKind::Unavailable).because("the backup was stopped")
}

impl Objects {
    pub fn open(place: &BackupPlace, may_create: bool, stop: Stop) -> anyhow::Result<Self> {
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match &place.destination {
            Destination::Bucket(url) => open_bucket(url, place)?,
            Destination::Folder(folder) => {
                if may_create {
                    make_folder(folder)?;
                }
                folder.read_dir().with_context(|| format!("cannot open {}", folder.display()))?;
                let files = LocalFileSystem::new_with_prefix(folder)?.with_fsync(true);
                (Arc::new(files), ObjectPath::default())
            }
        };
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("backup").enable_all().build()?;
        Ok(Self { destination: place.destination.clone(), store, prefix, runtime, stop })
    }

    fn file(&self, name: &str) -> Option<PathBuf> {
        self.destination.folder().map(|folder| folder.join(name))
    }

    /// Makes the folders within a local one, which would otherwise be root's if root came first.
    pub fn make_folders(&self) -> anyhow::Result<()> {
        let mut folders = [BACKUPS, INDEX, LOCKS, PACKS].into_iter().flat_map(|it| self.file(it));
        folders.try_for_each(|folder| make_folder(&folder))
    }

    /// Removes the drafts `NAME#1` that a killed run has left in a local folder. No listing shows them.
    pub fn remove_drafts(&self) {
        let folders = [BACKUPS, INDEX, PACKS].into_iter().flat_map(|name| self.file(name));
        for member in folders.flat_map(std::fs::read_dir).flatten().flatten() {
            if member.file_name().to_string_lossy().contains(".age#") {
                let _ = std::fs::remove_file(member.path());
            }
        }
    }

    /// Where an object is, for a message.
    pub fn place_of(&self, name: &str) -> String {
        format!("{}/{name}", self.destination.to_string().trim_end_matches('/'))
    }

    fn path(&self, name: &str) -> ObjectPath {
        name.split('/').fold(self.prefix.clone(), |path, part| path.join(part))
    }

    fn failure(&self, name: &str, action: Action, error: object_store::Error) -> Error {
        let (kind, cause) = match self.destination {
            Destination::Bucket(_) => {
                let error = s3::failure(error, action);
                let kind = format!("{}: ", error.kind());
                (error.kind(), error.to_string().trim_start_matches(&kind).to_owned())
            }
            Destination::Folder(_) => (ErrorKind::Io, error.to_string()),
        };
        Error::from(kind).because(format!("{}: {cause}", self.place_of(name)))
    }

    pub fn check_wanted(&self) -> Result<()> {
        self.stop.has_changed().map(drop).map_err(|_| stopped())
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut stop = self.stop.clone();
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                _ = stop.changed() => Err(stopped()),
                done = work => done,
            }
        })
    }

    pub fn list(&self, folder: &str) -> Result<Listing> {
        let path = self.path(folder);
        self.wait(async {
            let (mut objects, mut listing) = (self.store.list(Some(&path)), Listing::new());
            let failure = |error| self.failure(folder, Action::List, error);
            while let Some(object) = objects.try_next().await.map_err(failure)? {
                let name = format!("{folder}/{}", object.location.filename().unwrap_or_default());
                let micros = object.last_modified.timestamp_micros().try_into().unwrap_or(0);
                // What lies deeper is not ours.
                if self.path(&name) == object.location {
                    let modified = Duration::from_micros(micros);
                    listing.insert(name, Listed { size: object.size, modified });
                }
            }
            Ok(listing)
        })
    }

    async fn read(&self, name: &str) -> Result<Option<Bytes>> {
        let read = async {
            let object = self.store.get(&self.path(name)).await?;
            if object.meta.size > MOST_BYTES { Ok(Bytes::new()) } else { object.bytes().await }
        };
        match read.await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            read => read.map(Some).map_err(|error| self.failure(name, Action::Get, error)),
        }
    }

    pub fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.wait(self.read(name))
    }

    /// Reads a few small objects at once.
    pub fn get_all(&self, names: &[String]) -> Result<Vec<Option<Bytes>>> {
        self.wait(try_join_all(names.iter().map(|name| self.read(name))))
    }

    /// The object appears whole and durably, or not at all.
    pub fn put(&self, name: &str, content: Vec<u8>) -> Result<()> {
        self.wait(async {
            let put = self.store.put(&self.path(name), content.into()).await;
            put.map_err(|error| self.failure(name, Action::Put, error))
        })?;
        self.file(name).inspect(|file| pass_to_owner_of_parent(file));
        Ok(())
    }

    async fn remove(&self, name: &str) -> Result<()> {
        match self.store.delete(&self.path(name)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            deleted => deleted.map_err(|error| self.failure(name, Action::Delete, error)),
        }
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        self.wait(self.remove(name))
    }

    /// Tries briefly, even if the work has been stopped.
    pub fn delete_at_last(&self, name: &str) {
        let delete = async { tokio::time::timeout(LAST_DELETE_TIME, self.remove(name)).await };
        let _ = self.runtime.block_on(delete);
    }
}
