//! Deep change markers across mounts, and questions about many members of which some are mounts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use vfs_core::backend::ask_members;
use vfs_core::{Detail, ErrorKind, Kind, Links, Result, Subtree, VfsPath, fold_name};

use crate::NestedFs;
use crate::mount::Mount;
use crate::table::MountTable;

/// How long a folder waits for the marker of a mount beneath it, which may have to read its disk first.
const SUBTREE_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) async fn in_time<T>(path: &VfsPath, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(path.error(ErrorKind::Unavailable, "the mount does not answer"));
    tokio::time::timeout(SUBTREE_TIMEOUT, work).await.unwrap_or_else(late)
}

/// A mount that fails must hold up no other, and must not pass for empty or unchanged.
async fn of_whole(mount: Arc<Mount>) -> (VfsPath, Subtree) {
    let root = VfsPath::root();
    let found = in_time(&mount.prefix, mount.fs.subtree(&root)).await;
    (mount.key.clone(), found.map_or_else(|_| Subtree::unknown(), |found| mount.mark(found)))
}

/// The bytes that are out of sight at the folded path `key`, which is a mount point or leads to one.
async fn covered_at(table: &MountTable, key: &VfsPath) -> Result<u64> {
    let Some(holder) = key.parent().and_then(|parent| table.mount_of(&parent)) else {
        return Ok(0);
    };
    let inner = holder.inner(key).pinned();
    let entry = holder.fs.stat(&inner, Links::Keep, Detail::Basic).await?;
    match entry.kind {
        Kind::File => Ok(entry.size),
        Kind::Directory if !table.is_in(holder, key) => Ok(holder.fs.subtree(&inner).await?.size),
        _ => Ok(0),
    }
}

/// The bytes that the mounts beneath `path` cover.
async fn covered_beneath(table: &MountTable, path: &VfsPath) -> u64 {
    let mut keys = BTreeSet::new();
    for mount in table.beneath(path) {
        keys.extend((path.depth() + 1..=mount.depth).map(|depth| mount.key.take(depth)));
    }
    let asked: Vec<_> = keys.iter().map(|key| in_time(key, covered_at(table, key))).collect();
    join_all(asked).await.into_iter().flatten().fold(0, u64::saturating_add)
}

impl NestedFs {
    pub(crate) async fn subtree_across_mounts(&self, path: &VfsPath) -> Result<Subtree> {
        let (table, resolved) = self.readable(path, Links::Follow).await?;
        let path = resolved.as_ref().unwrap_or(path);
        let mut subtree = match table.mount_of(path) {
            Some(mount) if !(table.has_mounts_beneath(path) && table.lacks_folder(path).await) => {
                let own = mount.fs.subtree(&mount.inner(path)).await;
                mount.mark(own.map_err(|e| mount.outer_error(e))?)
            }
            _ => table.stat(path, Links::Keep, Detail::Basic).await.map(|_| Subtree::EMPTY)?,
        };
        let beneath: Vec<_> = table.beneath(path).cloned().map(of_whole).collect();
        let (wholes, covered) = join(join_all(beneath), covered_beneath(&table, path)).await;
        for (key, whole) in wholes {
            subtree.include(key.as_str(), whole);
        }
        subtree.size = subtree.size.saturating_sub(covered);
        Ok(subtree)
    }

    /// Asks `all` about the members that lie wholly in the folder's own mount, and `one` about each other.
    pub(crate) async fn ask_members<T, All, One>(
        &self,
        folder: &VfsPath,
        names: &[String],
        all: impl FnOnce(Arc<Mount>, VfsPath, Vec<String>) -> All,
        one: impl Fn(VfsPath) -> One,
    ) -> Result<Vec<Result<T>>>
    where
        All: Future<Output = Result<Vec<Result<T>>>>,
        One: Future<Output = Result<T>>,
    {
        let (table, resolved) = self.readable(folder, Links::Follow).await?;
        let resolved = resolved.as_ref().unwrap_or(folder);
        let (own, fixed) = (table.mount_of(resolved).cloned(), table.fixed_members(resolved));
        let has_own = own.is_some();
        let is_plain = |name: &str| has_own && !fixed.contains_key(&*fold_name(name));
        let all = |names| async move {
            let mount = own.ok_or(ErrorKind::NotFound)?;
            let found = all(mount.clone(), mount.inner(resolved), names).await;
            let found = found.map_err(|e| mount.outer_error(e))?.into_iter();
            Ok(found.map(|answer| answer.map_err(|e| mount.outer_error(e))).collect())
        };
        ask_members(folder, names, is_plain, all, one).await
    }
}
