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
mod history;
mod listing;
mod merge;
mod mount;
mod restore;
mod streams;
mod subtree;
mod table;

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use vfs_core::history::Actor;
use vfs_core::{ErrorKind, Result, Vfs, VfsPath};

pub use crate::mount::Access;
use crate::mount::Mount;
use crate::table::MountTable;

/// A table of mounts. A path belongs to the mount with the longest prefix, and the folders above
/// a mount exist whether or not anything holds them. Links resolve within their own mount.
#[derive(Default)]
pub struct NestedFs {
    table: Arc<RwLock<Arc<MountTable>>>,
    acting: Option<ActingTable>,
}

/// The mounts as one actor uses them.
struct ActingTable {
    actor: Actor,
    /// The shared table as it was last seen, and the actor's own that was made from it.
    made: Mutex<Option<(Weak<MountTable>, Arc<MountTable>)>>,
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
        let shared = self.table.read().clone();
        let Some(ActingTable { actor, made }) = &self.acting else { return shared };
        let mut made = made.lock();
        made.take_if(|(seen, _)| seen.as_ptr() != Arc::as_ptr(&shared));
        let make = || (Arc::downgrade(&shared), Arc::new(shared.acting_as(actor)));
        made.get_or_insert_with(make).1.clone()
    }

    /// A handle for `actor` that follows later mounts and unmounts.
    fn handle_for(&self, actor: &Actor) -> Self {
        let acting = ActingTable { actor: actor.clone(), made: Mutex::default() };
        Self { table: self.table.clone(), acting: Some(acting) }
    }
}
