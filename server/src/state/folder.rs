//! State in a folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use tokio::task::spawn_blocking;
use vfs_core::{Durability, async_trait};

use super::{Change, Documents, OpenPath};

/// A private folder of small files, each replaced whole. Its own methods block.
#[derive(Clone)]
pub(crate) struct StateFolder {
    path: PathBuf,
    durability: Durability,
    /// The folder that was opened, if one was.
    opened: Option<Arc<OpenPath>>,
}

/// Differs whenever a file does; 0 if there is none. The kernel answers this from memory for a
/// file that is asked about with every request.
pub(crate) fn revision_of(file: &Path) -> io::Result<u128> {
    match file.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        found => found.map(|file| {
            let changed = (file.ctime() as u64)
                .wrapping_mul(1_000_000_000)
                .wrapping_add(file.ctime_nsec() as u64);
            u128::from(changed) << 64 | u128::from(file.ino() ^ file.len().rotate_left(40))
        }),
    }
}

/// Root may run a command for a service, which must be able to go on with what that has made.
pub(crate) fn pass_to_owner_of_parent(path: &Path) {
    if rustix::process::geteuid().is_root()
        && let Some(owner) = path.parent().and_then(|parent| parent.metadata().ok())
    {
        let _ = std::os::unix::fs::lchown(path, Some(owner.uid()), Some(owner.gid()));
    }
}

/// Adds the path to an error.
pub(super) fn naming(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl StateFolder {
    /// For reading a folder that need not exist.
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(Self { path: std::path::absolute(path)?, durability: Durability::Synced, opened: None })
    }

    /// Makes the folder if need be.
    pub fn open(path: &Path, durability: Durability) -> anyhow::Result<Self> {
        let folder = Self { durability, ..Self::at(path)? };
        let missing = folder.path.ancestors().take_while(|path| !path.exists()).count();
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.with_context(|| {
            format!("cannot make the state folder {}; choose another with --state", path.display())
        })?;
        let made: Vec<_> = folder.path.ancestors().take(missing).collect();
        made.into_iter().rev().for_each(pass_to_owner_of_parent);
        folder
            .path
            .ancestors()
            .skip(1)
            .take(missing)
            .try_for_each(|parent| folder.sync(&File::open(parent)?))?;
        let opened =
            OpenPath::new(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { opened: Some(opened.into()), ..folder })
    }

    /// Keeps a folder whose disk has gone from passing for one without users, or taking changes.
    fn check_in_place(&self) -> io::Result<()> {
        if self.opened.as_ref().is_none_or(|opened| opened.is_in_place()) {
            return Ok(());
        }
        let cause = format!(
            "the state folder {} was unmounted, mounted over, swapped or deleted; put it back, or restart the server",
            self.path.display()
        );
        Err(io::Error::new(io::ErrorKind::StaleNetworkFileHandle, cause))
    }

    /// Where it lies, as long as it is still the folder that was opened.
    pub fn path(&self) -> io::Result<&Path> {
        self.check_in_place().map(|()| &*self.path)
    }

    /// Keeps other writers waiting, in any process, for as long as the result lives.
    pub fn lock(&self) -> io::Result<File> {
        File::open(&self.path)
            .and_then(|folder| folder.lock().map(|()| folder))
            .map_err(naming(&self.path))
    }

    pub fn subfolder(&self, name: &str, durability: Durability) -> anyhow::Result<Self> {
        Self::open(&self.path.join(name), durability)
    }

    /// Keeps a second server out for as long as the result lives: it would not see these locks.
    pub fn occupy(&self) -> anyhow::Result<File> {
        let path = self.path.join("server.lock");
        let marker = File::create(&path).map_err(naming(&path))?;
        pass_to_owner_of_parent(&path);
        match marker.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another ourdav server is using the state folder {}; stop it, or give this one its own with --state",
                    self.path.display()
                )
            }
            _ => Ok(marker),
        }
    }

    /// The names of its documents.
    pub fn names(&self) -> io::Result<Vec<String>> {
        self.check_in_place()?;
        let mut names = Vec::new();
        for member in self.path.read_dir().map_err(naming(&self.path))? {
            let name = member?.file_name();
            names.extend(
                name.to_str().and_then(|name| name.strip_suffix(".json")).map(String::from),
            );
        }
        Ok(names)
    }

    pub fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        self.check_in_place()?;
        match fs::read(self.document(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).map_err(naming(&self.document(name))),
        }
    }

    /// Writers of one name must take turns.
    pub fn write(&self, name: &str, content: &[u8]) -> io::Result<()> {
        self.check_in_place()?;
        let draft = self.path.join(format!("{name}.draft"));
        let write = || {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            // Root may run `ourdav user` for a service, which must be able to read the result.
            let owner = self.path.metadata()?;
            let _ = std::os::unix::fs::fchown(&file, Some(owner.uid()), Some(owner.gid()));
            file.write_all(content)?;
            self.sync(&file)?;
            fs::rename(&draft, self.document(name))
        };
        write().inspect_err(|_| drop(fs::remove_file(&draft))).map_err(naming(&draft))?;
        self.sync(&File::open(&self.path)?)
    }

    pub fn remove(&self, names: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
        self.check_in_place()?;
        for name in names {
            match fs::remove_file(self.document(name.as_ref())) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                removed => removed.map_err(naming(&self.document(name.as_ref())))?,
            }
        }
        self.sync(&File::open(&self.path)?)
    }

    fn document(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}.json"))
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        if self.durability == Durability::Synced { file.sync_all() } else { Ok(()) }
    }
}

#[async_trait]
impl Documents for StateFolder {
    async fn names(&self) -> anyhow::Result<Vec<String>> {
        let folder = self.clone();
        Ok(spawn_blocking(move || folder.names()).await??)
    }

    async fn revision(&self, name: &str) -> anyhow::Result<u128> {
        let file = self.document(name);
        match revision_of(&file).map_err(naming(&file))? {
            0 => Ok(self.check_in_place().map(|()| 0)?),
            revision => Ok(revision),
        }
    }

    async fn read(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        let (folder, name) = (self.clone(), name.to_owned());
        Ok(spawn_blocking(move || folder.read(&name)).await??)
    }

    async fn update(&self, name: &str, change: Change<'_>) -> anyhow::Result<()> {
        let (folder, name) = (self.clone(), name.to_owned());
        let locked = self.clone();
        let turn = spawn_blocking(move || locked.lock()).await??;
        let content = change(Documents::read(self, &name).await?)?;
        Ok(spawn_blocking(move || folder.write(&name, &content).map(|()| drop(turn))).await??)
    }
}
