//! Folders that their owners share with colleagues.
//!
//! A grant opens the folder at its real path, so locks, quotas and the owner's history need nothing
//! new, and no name is shadowed. It is tied to the folder's identity, which is checked at each use.

mod following;
mod giving;
mod marks;
mod received;

use serde::Serialize;
use vfs_core::VfsPath;

pub(crate) use self::marks::Sharing;
pub(super) use self::received::{Received, SharedFolders};
use super::stored::{Grant, StoredRights};
use crate::config::Right;

/// A grant as people are shown it.
#[derive(Clone, Serialize)]
pub(crate) struct GrantInfo {
    pub id: String,
    pub owner: String,
    pub path: VfsPath,
    /// A user, or a group with its `@`.
    pub to: String,
    pub right: Right,
}

impl GrantInfo {
    fn of(id: &str, grant: &Grant) -> Self {
        let Grant { owner, folder, to, right, .. } = grant.clone();
        Self { id: id.to_owned(), owner, path: folder.path, to, right }
    }

    /// The wanted grants whose folders are there, by path.
    pub(super) fn list(stored: &StoredRights, is_wanted: impl Fn(&Grant) -> bool) -> Vec<Self> {
        let wanted =
            stored.grants.iter().filter(|(_, it)| it.missing_since.is_none() && is_wanted(it));
        let mut all: Vec<_> = wanted.map(|(id, grant)| Self::of(id, grant)).collect();
        all.sort_by(|one, other| (&one.path, &one.to).cmp(&(&other.path, &other.to)));
        all
    }
}
