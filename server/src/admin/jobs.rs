//! What a command asks of the server that has the stores and the locks.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vfs_core::VfsPath;

use super::backups::Occasion;
use super::{Fate, Storage};
use crate::config::Right;
use crate::http::HttpResult;

/// A call of one of [`Storage`]'s methods, in a form that can be sent to another process.
#[derive(Serialize, Deserialize)]
pub(crate) enum Job {
    Allow { path: VfsPath, who: String, right: Right },
    SetHomes(Option<VfsPath>),
    RemoveUser(String, Fate),
    SettleHome(String, Fate),
    StartAfresh(String),
    Links { maker: Option<String> },
    Locks(VfsPath),
    BreakLocks(String),
    Backup(Occasion),
    Space,
    Status,
}

impl Job {
    /// Gives the method's result as JSON.
    pub async fn run(self, storage: &Storage<'_>) -> HttpResult<Value> {
        Ok(match self {
            Self::Allow { path, who, right } => json!(storage.allow(&path, &who, right).await?),
            Self::SetHomes(folder) => json!(storage.set_homes(folder).await?),
            Self::RemoveUser(name, fate) => json!(storage.remove_user(&name, &fate).await?),
            Self::SettleHome(name, fate) => json!(storage.settle_home(&name, &fate).await?),
            Self::StartAfresh(name) => json!(storage.start_afresh(&name).await?),
            Self::Links { maker } => json!(storage.links(maker.as_deref()).await?),
            Self::Locks(path) => json!(storage.locks(&path).await?),
            Self::BreakLocks(id_or_path) => json!(storage.break_locks(&id_or_path).await?),
            Self::Backup(occasion) => json!(storage.back_up(occasion).await?),
            Self::Space => json!(storage.space().await?),
            Self::Status => json!(storage.status().await),
        })
    }
}
