//! Deep change markers and sizes, which every change keeps up to date in the rows of the folders above it.

use vfs_core::{ETag, ErrorKind, Links, Result, Subtree, VfsPath};

use crate::catalog::rows::{Folder, Identity, Row};
use crate::catalog::{View, damaged};
use crate::tree::{Moment, Tree};

fn folder_id(view: &dyn View, path: &VfsPath) -> Result<u64> {
    if path.reserved_at().is_some() {
        return Err(path.error(ErrorKind::Unsupported, "a history view has no deep change marker"));
    }
    Ok(Tree::at(view, Moment::Now).locate(path, Links::Follow)?.directory()?.id)
}

fn describe(store: &Identity, id: u64, folder: Option<Folder>) -> Result<Subtree> {
    let folder = folder.ok_or_else(|| damaged("a folder's counts are not in the catalog"))?;
    let tag = ETag(u128::from(id) << 64 | u128::from(folder.revision));
    Ok(Subtree::new(tag, folder.beneath.bytes).marked(&store.id))
}

pub(crate) fn of(view: &dyn View, path: &VfsPath) -> Result<Subtree> {
    let id = folder_id(view, path)?;
    describe(&view.single()?, id, view.get(&id.to_be_bytes())?)
}

/// Reads each table once, unless a member is not a directory.
pub(crate) fn of_members(
    view: &dyn View,
    folder: &VfsPath,
    names: &[String],
) -> Result<Vec<Result<Subtree>>> {
    let (parent, store) = (folder_id(view, folder)?, view.single::<Identity>()?);
    let keys: Vec<_> = names.iter().map(|name| Row::key(parent, name)).collect();
    let rows = view.get_all::<Row>(&keys)?.into_iter();
    let ids: Vec<_> = rows.map(|row| row.filter(Row::is_dir).map(|row| row.id)).collect();
    let keys: Vec<_> = ids.iter().flatten().map(|id| id.to_be_bytes()).collect();
    let mut folders = view.get_all::<Folder>(&keys)?.into_iter();
    let answer = |(name, id): (&String, Option<u64>)| match id {
        Some(id) => describe(&store, id, folders.next().flatten()),
        None => of(view, &folder.join(name)?),
    };
    Ok(names.iter().zip(ids).map(answer).collect())
}
