//! A hook for adding to what a PROPFIND reports.

use vfs_core::{Entry, VfsPath, async_trait};

use super::Selection;

/// Something that adds to what is reported, as a protocol on top of WebDAV does.
/// It puts its own properties among an entry's dead ones.
#[async_trait]
pub(crate) trait Annotator: Send + Sync {
    /// For the requested entry at its resolved `path`. This comes before its members are read.
    async fn requested(
        &self,
        wanted: &Selection,
        path: &VfsPath,
        entry: &mut Entry,
    ) -> vfs_core::Result<()>;

    /// For some members of the resolved `folder`.
    async fn members(
        &self,
        wanted: &Selection,
        folder: &VfsPath,
        page: &mut [Entry],
    ) -> vfs_core::Result<()>;
}
