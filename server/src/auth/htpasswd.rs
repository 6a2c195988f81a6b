//! Users from an htpasswd file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use vfs_core::fold_name;

use crate::config::{PasswordHash, read_text};
use crate::state::revision_of;

/// The hashes of an htpasswd file, by user.
type HashesByUser = Arc<HashMap<String, PasswordHash>>;

/// An htpasswd file, read again whenever it changes.
pub(crate) struct Htpasswd {
    path: PathBuf,
    known: Mutex<(u128, HashesByUser)>,
}

/// Blocks. As in Apache, the first line for a name counts, and a third field is a comment.
fn read(path: &Path) -> anyhow::Result<HashesByUser> {
    let mut table = HashMap::new();
    for (index, line) in read_text(path)?.lines().map(str::trim).enumerate() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let place = || format!("{}, line {}", path.display(), index + 1);
        let (name, rest) = line
            .split_once(':')
            .ok_or_else(|| anyhow!("expected NAME:HASH"))
            .with_context(place)?;
        let hash =
            PasswordHash::try_from(rest.split(':').next().unwrap_or_default().trim().to_owned());
        let hash = hash
            .map_err(|cause| anyhow!("{cause}; set it again with `htpasswd -B`"))
            .with_context(place)?;
        table.entry(fold_name(name.trim()).into_owned()).or_insert(hash);
    }
    Ok(table.into())
}

impl Htpasswd {
    /// Blocks.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Ok(Self { path: path.to_owned(), known: Mutex::new((revision_of(path)?, read(path)?)) })
    }

    /// A file that has become unreadable leaves its last good content in force.
    pub async fn table(&self) -> HashesByUser {
        let (known, table) = self.known.lock().clone();
        let Some(revision) = revision_of(&self.path).ok().filter(|revision| *revision != known)
        else {
            return table;
        };
        let path = self.path.clone();
        let read = tokio::task::spawn_blocking(move || read(&path))
            .await
            .unwrap_or_else(|error| Err(error.into()));
        let table = read
            .inspect_err(|error| tracing::error!("keeping the old users: {error:#}"))
            .unwrap_or(table);
        *self.known.lock() = (revision, table.clone());
        table
    }
}
