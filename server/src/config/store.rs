//! How a store is spelled. `stores` opens it.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use vfs_db::PostgresStore;

/// A store as the user names it: `DIR`, `db:DIR` or `postgres://…`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum StoreSpec {
    Folder(PathBuf),
    Embedded(PathBuf),
    Postgres(PostgresStore),
}

impl std::str::FromStr for StoreSpec {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let folder = |text: &str| {
            ensure!(!text.is_empty(), "a store is a folder, db:DIR or postgres://…");
            // A shell leaves the tilde alone behind `db:` and `=`.
            Ok(text
                .strip_prefix("~/")
                .zip(std::env::home_dir())
                .map_or_else(|| text.into(), |(rest, home)| home.join(rest)))
        };
        match (text.strip_prefix("db:"), text.split_once("://")) {
            (Some(path), _) => folder(path).map(Self::Embedded),
            (_, Some(("postgres" | "postgresql", _))) => Ok(Self::Postgres(text.parse()?)),
            (_, Some((scheme, _))) => {
                bail!("{scheme}:// is not a kind of store; use a folder, db:DIR or postgres://…")
            }
            _ => folder(text).map(Self::Folder),
        }
    }
}

impl fmt::Display for StoreSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Embedded(path) => write!(f, "db:{}", path.display()),
            Self::Postgres(address) => address.fmt(f),
        }
    }
}

impl StoreSpec {
    /// With a relative path taken to start at `folder`.
    pub fn within(&self, folder: &Path) -> Self {
        match self {
            Self::Folder(path) => Self::Folder(folder.join(path)),
            Self::Embedded(path) => Self::Embedded(folder.join(path)),
            Self::Postgres(_) => self.clone(),
        }
    }

    pub fn with_blobs(self, blobs: Option<&str>) -> Self {
        match (self, blobs) {
            (Self::Postgres(address), Some(url)) => Self::Postgres(address.with_blobs(url)),
            (store, _) => store,
        }
    }

    /// The folder on this machine that holds it.
    pub fn folder(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) | Self::Embedded(path) => Some(path),
            Self::Postgres(_) => None,
        }
    }
}
