//! Keeps a disk that is not there from passing for an empty folder.
//!
//! [`DiskRecords`] remembers between runs on which filesystem each folder lay. An [`Anchor`] notices
//! when an open folder is mounted over, swapped or deleted, and [`InnerDisks`] when a disk inside it is
//! gone. [`AnchoredFs`] then refuses.

mod anchor;
mod anchored_fs;
mod inner;
mod location;
mod records;

pub(crate) use self::anchor::Anchor;
pub(super) use self::anchored_fs::AnchoredFs;
pub(super) use self::inner::InnerDisks;
pub(crate) use self::location::{mount_points_beneath, real_path};
pub(crate) use self::records::DiskRecords;
