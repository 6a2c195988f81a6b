//! Finds files and folders by their identity, for share links and for grants.

use std::collections::BTreeMap;

use vfs_core::{Assign, Bookmark, Detail, ErrorKind, FileId, Links, Result, Vfs, VfsPath};

/// The identity of what is at a path; none on storage that has no identities.
pub(crate) async fn identity_at(fs: &dyn Vfs, path: &VfsPath) -> Result<Option<FileId>> {
    match fs.identify(path, Assign::IfNeeded).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        id => id.map(Some),
    }
}

/// Whether the bookmark's path still leads to it, by way of no link, and not to a successor.
pub(crate) async fn is_in_place(fs: &dyn Vfs, Bookmark { id, path }: &Bookmark) -> Result<bool> {
    use ErrorKind::{Corrupt, Io, Unavailable};
    match fs.identify(&path.clone().pinned(), Assign::Never).await {
        Err(error) if matches!(error.kind(), Unavailable | Io | Corrupt) => Err(error),
        found => Ok(found.is_ok_and(|found| found == *id)),
    }
}

/// Whether a folder that the server cannot read keeps it from looking at a path of the whole `tree`.
/// What was there has then not gone, though it is not found.
pub(crate) async fn is_out_of_reach(tree: &dyn Vfs, path: &VfsPath) -> bool {
    let found = tree.stat(&path.clone().pinned(), Links::Keep, Detail::Basic).await;
    found.is_err_and(|error| error.kind() == ErrorKind::Forbidden)
}

/// Where each is now; none if it has been deleted, or its mount is absent. A mount that fails spoils
/// only the answers for its own.
pub(crate) async fn locate(tree: &dyn Vfs, bookmarks: &[Bookmark]) -> Vec<Result<Option<VfsPath>>> {
    let (mut found, mut by_mount) = (vec![Ok(None); bookmarks.len()], BTreeMap::<_, Vec<_>>::new());
    for (index, bookmark) in bookmarks.iter().enumerate() {
        by_mount.entry(tree.mount_point(&bookmark.path)).or_default().push(index);
    }
    for indexes in by_mount.into_values() {
        let group: Vec<_> = indexes.iter().map(|&index| bookmarks[index].clone()).collect();
        let paths = tree.whereabouts(&group).await;
        for (nth, index) in indexes.into_iter().enumerate() {
            found[index] =
                paths.as_ref().map(|paths| paths.get(nth).cloned().flatten()).map_err(Clone::clone);
        }
    }
    found
}
