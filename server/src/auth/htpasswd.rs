//! Users from an htpasswd file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use vfs_core::fold_name;

use crate::config::{PasswordHash, read_lossily};
use crate::state::revision_of;

/// The hashes of an htpasswd file, by user. A user whose line is unusable has none, and is locked out.
pub(crate) type HashesByUser = Arc<HashMap<String, Option<PasswordHash>>>;

/// An htpasswd file, read again whenever it changes.
pub(crate) struct Htpasswd {
    pub path: PathBuf,
    /// With the file's revision, unless it could not be read.
    known: Mutex<(Option<u128>, HashesByUser)>,
}

/// Blocks. As in Apache, each line is judged alone, the first line for a name counts, and a third
/// field is a comment.
fn read(path: &Path) -> anyhow::Result<HashesByUser> {
    let mut table = HashMap::new();
    for (index, line) in read_lossily(path)?.0.lines().map(str::trim).enumerate() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let warn = |cause: &str| tracing::warn!("{}, line {}: {cause}", path.display(), index + 1);
        let mut fields = line.split(':').map(str::trim);
        match (fields.next(), fields.next()) {
            (Some(name), _) if name.contains(['\u{fffd}', '\0']) => {
                warn("the name is not valid text; save the file as UTF-8")
            }
            (Some(name), Some(hash)) => {
                let hash = PasswordHash::try_from(hash.to_owned()).inspect_err(|cause| {
                    warn(&format!("{cause}; {name:?} is locked out until you run `htpasswd -B`"))
                });
                table.entry(fold_name(name).into_owned()).or_insert(hash.ok());
            }
            _ => {
                warn("expected NAME:HASH");
                // A slip of the hand must not pass for the removal of that account.
                let name = line.split_whitespace().next().unwrap_or(line);
                table.entry(fold_name(name).into_owned()).or_insert(None);
            }
        }
    }
    Ok(table.into())
}

impl Htpasswd {
    /// Blocks.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let known = Mutex::new((Some(revision_of(path)?), read(path)?));
        Ok(Self { path: path.to_owned(), known })
    }

    /// While the file cannot be read, its users are locked out: it may have been meant to revoke one.
    pub async fn table(&self) -> HashesByUser {
        let ((known, table), revision) = (self.known.lock().clone(), revision_of(&self.path).ok());
        if known.is_some() && revision == known {
            return table;
        }
        let path = self.path.clone();
        let read = tokio::task::spawn_blocking(move || read(&path)).await;
        let (revision, table) = match read.unwrap_or_else(|error| Err(error.into())) {
            Ok(table) => (revision, table),
            Err(_) if known.is_none() => return table,
            Err(error) => {
                tracing::error!("its users are locked out: {error:#}");
                (None, Arc::new(table.keys().map(|name| (name.clone(), None)).collect()))
            }
        };
        *self.known.lock() = (revision, table.clone());
        table
    }
}
