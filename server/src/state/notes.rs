//! Notes: small records that are filed under a path, and that every node sees.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;
use vfs_core::{Durability, VfsPath, async_trait};

use crate::http::HttpResult;

/// A kind of note, such as a WebDAV lock. `cli/grow.rs` lists those that are stored.
pub(crate) trait Note: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Its name in PostgreSQL.
    const KIND: &str;
    /// Its subfolder of the state folder.
    const FOLDER: &str;

    /// Unique among its kind, and fit for a file's name.
    fn name(&self) -> String;
    /// The resolved and folded path that it is about.
    fn key(&self) -> &VfsPath;
    fn user(&self) -> &Option<Arc<str>>;
    /// The time of its end, if it has one.
    fn expires(&self) -> Option<SystemTime> {
        None
    }
    /// Takes that time over from the cluster's clock.
    fn set_expires(&mut self, _time: SystemTime) {}
}

/// How many live notes there are beside a given one.
pub(crate) struct NoteCounts {
    pub all: usize,
    pub of_user: usize,
    pub at_key: usize,
}

/// All notes of one kind. The caller tells the time, so that no test has to sleep.
#[async_trait]
pub(crate) trait Notes<T: Note>: Send + Sync {
    /// False if there is sure to be none, which is cheaper to ask than to look.
    fn may_have_any(&self) -> bool;

    /// Whether a note with the name of `like` is stored, but damaged.
    fn is_unreadable(&self, like: &T) -> bool;

    /// The live notes on `key` and its ancestors, and if wanted, on its descendants.
    async fn around(
        &self,
        key: &VfsPath,
        with_descendants: bool,
        now: SystemTime,
    ) -> HttpResult<Vec<Arc<T>>>;

    async fn count_beside(&self, note: &T, now: SystemTime) -> HttpResult<NoteCounts>;

    /// Stores a note in place of any with its name. Even an unsynced one survives a kill. After a
    /// failure, it may hold until the next restart.
    async fn put(&self, note: Arc<T>, durability: Durability) -> HttpResult<()>;

    async fn remove(&self, notes: Vec<Arc<T>>, durability: Durability) -> HttpResult<()>;
}
