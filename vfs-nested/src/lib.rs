//! Filesystems mounted at path prefixes, as one [`Vfs`].
//!
//! ```
//! use std::sync::Arc;
//! use vfs_core::{MemoryFs, VfsExt};
//! use vfs_nested::{Access, NestedFs};
//!
//! # #[tokio::main]
//! # async fn main() -> vfs_core::Result<()> {
//! let fs = NestedFs::new();
//! fs.mount(&"/media/photos".parse()?, Arc::new(MemoryFs::new()), Access::ReadWrite)?;
//! fs.file_write("/media/photos/cat.jpg", b"...").await?;
//! assert_eq!(fs.dir_list("/").await?[0].name, "media");
//! # Ok(())
//! # }
//! ```

mod fs;
mod listing;
mod mount;
mod streams;
mod table;

use std::sync::Arc;

use parking_lot::RwLock;
use vfs_core::{ErrorKind, Result, Vfs, VfsPath};

pub use crate::mount::Access;
use crate::mount::Mount;
use crate::table::MountTable;

/// A table of mounts. A path belongs to the mount with the longest prefix, and the folders above
/// a mount exist whether or not anything holds them. Links resolve within their own mount.
#[derive(Default)]
pub struct NestedFs {
    table: RwLock<Arc<MountTable>>,
}

impl NestedFs {
    /// A filesystem with nothing mounted: an empty, read-only root.
    pub fn new() -> Self {
        Self::default()
    }

    /// Mounts `fs` at a prefix that has no mount yet. What another mount holds there is hidden.
    pub fn mount(&self, prefix: &VfsPath, fs: Arc<dyn Vfs>, access: Access) -> Result<()> {
        let mut table = self.table.write();
        *table = Arc::new(table.with(Mount::new(prefix, fs, access)?)?);
        Ok(())
    }

    /// Removes a mount. Reads and writes under way in it go on.
    pub fn unmount(&self, prefix: &VfsPath) -> Result<Arc<dyn Vfs>> {
        let mut table = self.table.write();
        let (rest, removed) = table
            .without(prefix)
            .ok_or_else(|| prefix.error(ErrorKind::NotFound, "nothing is mounted there"))?;
        *table = Arc::new(rest);
        Ok(removed)
    }

    fn table(&self) -> Arc<MountTable> {
        self.table.read().clone()
    }
}
