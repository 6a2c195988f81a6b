//! The contract between ourdav and its storage.
//!
//! A backend implements [`Vfs`]. Callers usually want the short forms of [`VfsExt`]:
//!
//! ```
//! use vfs_core::{MemoryFs, VfsExt};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> vfs_core::Result<()> {
//! let fs = MemoryFs::new();
//! fs.dir_create("/notes").await?;
//! fs.file_write("/notes/today.txt", b"milk").await?;
//! assert_eq!(fs.file_read("/notes/today.txt").await?, b"milk");
//! # Ok(())
//! # }
//! ```

mod access_list;
pub mod backend;
mod changes;
#[cfg(feature = "conformance")]
pub mod conformance;
mod entry;
mod error;
mod ext;
pub mod history;
mod identity;
#[cfg(feature = "offload")]
#[doc(hidden)]
pub mod io;
mod memory;
mod options;
mod path;
mod path_parsing;
mod stage;
mod subtree;
#[cfg(feature = "serde")]
mod times;
mod transfer;
mod unix_time;
mod update;
mod vfs;
mod walk;

pub use access_list::AccessList;
pub use async_trait::async_trait;
pub use bytes::Bytes;
pub use changes::{Change, Changes};
pub use entry::{Capabilities, ETag, Entry, Kind, Outcome, Properties, Space, Written};
pub use error::{Error, ErrorKind, Result};
pub use ext::VfsExt;
pub use futures_util;
pub use identity::{Assign, Bookmark, FileId};
pub use memory::MemoryFs;
pub use options::{
    Detail, Durability, Existing, Extent, Links, Position, Precondition, Reach, WriteOptions,
};
pub use path::{
    MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES, RESERVED_NAME, VfsPath, fold_case, fold_name,
};
pub use stage::{Stage, StageId, StageOffset};
pub use subtree::Subtree;
pub use transfer::{Progress, Transfer};
pub use update::{MAX_PROPERTY_BYTES, Update};
pub use vfs::{Listing, Reader, Vfs, Writer};
pub use walk::Walk;
