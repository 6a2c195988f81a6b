//! The past of a filesystem: versions, trash and activity, and the ways back.
//!
//! Content is read through the views beneath [`RESERVED_NAME`](crate::RESERVED_NAME), whose paths
//! [`ViewPath`] describes. [`History`] has all that a path cannot express.
//!
//! ```
//! use vfs_core::{Result, Vfs, VfsPath, history};
//!
//! async fn delete_and_undo(fs: &dyn Vfs, path: &VfsPath) -> Result<()> {
//!     if let Some(item) = fs.remove_to_trash(path).await? {
//!         println!("back at {}", history::put_back(fs, &item).await?);
//!     }
//!     Ok(())
//! }
//! ```

mod actor;
pub mod names;
mod records;
mod reports;
mod restore;
mod retention;
mod trash;
mod view_path;

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use futures_util::stream::BoxStream;

pub use self::actor::Actor;
pub use self::records::{Action, Activity, TrashItem, Version};
pub use self::reports::{Erased, HistorySize, Purged, Summary};
pub use self::restore::{Restore, RestoreGuard, RestoreReport, RestoreStep, When};
pub use self::retention::Retention;
pub use self::trash::{empty_trash, put_back};
pub use self::view_path::{View, ViewPath};
use crate::{Error, ErrorKind, Existing, Outcome, Result, VfsPath};

/// A long list in pages of bounded size, any of which may be empty. It is never silently short.
pub type Pages<T> = BoxStream<'static, Result<Vec<T>>>;

/// The longest pause between two deletions that still count as one `rm -r`.
pub const DELETION_PAUSE: Duration = Duration::from_secs(60);

/// The history of a filesystem, as [`Vfs::history`](crate::Vfs::history) gives it.
///
/// A method fails with [`ErrorKind::Unsupported`] where there is no history. Links in a path are
/// followed, except at the end of the path of a restore or purge. Something *belongs* to the folder
/// in which it was, wherever that folder has been moved since.
#[async_trait]
pub trait History: Send + Sync {
    /// The rules and the total size of the history of the storage that holds `path`. It is cheap.
    async fn summary(&self, path: &VfsPath) -> Result<Summary> {
        Err(unsupported(path))
    }

    /// The size of the history that belongs beneath `folder`. This may read through all history.
    async fn size(&self, folder: &VfsPath) -> Result<HistorySize> {
        Err(unsupported(folder))
    }

    /// Whether what is at `path` would be kept if it were deleted or replaced now.
    async fn would_keep(&self, path: &VfsPath) -> Result<bool> {
        Err(unsupported(path))
    }

    /// The earlier contents of the file at `path` under any name that it has had, and those of
    /// earlier files of this name. The newest comes first. Nothing need be at `path` now.
    async fn versions(&self, path: &VfsPath) -> Result<Vec<Version>> {
        Err(unsupported(path))
    }

    /// The contents of the file that was moved from this filesystem to the path `outer` among the
    /// mounts, as [`Update::leaves_for`](crate::Update::leaves_for) announced. The newest comes first.
    #[doc(hidden)]
    async fn versions_of_departed(&self, _outer: &VfsPath) -> Result<Vec<Version>> {
        Ok(Vec::new())
    }

    /// The deleted items that belong beneath `folder`, at any depth. The newest deletion comes first.
    ///
    /// A folder that was emptied and then deleted by one actor, with no pause longer than
    /// [`DELETION_PAUSE`], is one item with all that it held.
    async fn trash(&self, folder: &VfsPath) -> Result<Pages<TrashItem>> {
        Err(unsupported(folder))
    }

    /// The item with this [path](TrashItem::path). Fails with [`ErrorKind::NotFound`] once it has left
    /// the trash.
    async fn trash_item(&self, item: &VfsPath) -> Result<TrashItem> {
        Err(unsupported(item))
    }

    /// Moves an item out of the trash to `to`, whose parent exists. It gets its versions back.
    /// [`put_back`] also finds the place.
    async fn restore_item(
        &self,
        item: &VfsPath,
        _to: &VfsPath,
        _existing: Existing,
    ) -> Result<Outcome> {
        Err(unsupported(item))
    }

    /// Erases items of the trash for good, with their earlier versions. It works on a full disk.
    /// Items that have left the trash are passed over. It may read through all history, so give it
    /// many at once.
    async fn erase(&self, items: &[VfsPath]) -> Result<Erased> {
        items.first().map_or(Ok(Erased::default()), |item| Err(unsupported(item)))
    }

    /// The changes beneath `folder` that were made `before` a time, or until now. The newest comes
    /// first, and no two have the same time. A restore is one change.
    async fn activity(
        &self,
        folder: &VfsPath,
        _before: Option<SystemTime>,
    ) -> Result<Pages<Activity>> {
        Err(unsupported(folder))
    }

    /// Returns `path`, which may be the root, to an earlier state. A folder that had another path
    /// then is restored where it is now. Nothing is lost: the restore is itself part of history.
    async fn restore(&self, path: &VfsPath, _restore: Restore) -> Result<RestoreReport> {
        Err(unsupported(path))
    }

    /// Erases all history of `path` and beneath it, from snapshots too. It is for operators.
    async fn purge(&self, path: &VfsPath, _is_dry_run: bool) -> Result<Purged> {
        Err(unsupported(path))
    }

    /// Numbers among which a new one appears with every purge, by whichever process. From them,
    /// whoever keeps something that was derived from content learns when to erase it. It is cheap.
    async fn purge_marks(&self) -> Result<Vec<u64>> {
        Ok(Vec::new())
    }
}

/// The history of a filesystem that keeps none.
pub struct NoHistory;

impl History for NoHistory {}

fn unsupported(path: &VfsPath) -> Error {
    path.error(ErrorKind::Unsupported, "no history is kept here")
}
