//! Describes and lists paths, including the folders that exist only because mounts lie beneath them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use vfs_core::{Detail, Entry, ErrorKind, Links, Listing, Result, VfsPath, fold_name};

use crate::table::MountTable;

/// How long a folder above a mount waits for that mount to answer, so that a dead one holds up no other.
pub(crate) const MOUNT_TIMEOUT: Duration = Duration::from_secs(2);

impl MountTable {
    pub async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        let is_fixed = path.is_root() || self.has_mounts_beneath(path);
        let Some(mount) = self.mount_of(path) else {
            return is_fixed
                .then(|| self.synthetic(path))
                .ok_or_else(|| vfs_core::Error::new(ErrorKind::NotFound, path));
        };
        let inner = mount.inner(path);
        let links = if is_fixed { Links::Keep } else { links };
        match mount.fs.stat(&inner, links, detail).await {
            Ok(mut entry) if entry.is_dir() || !is_fixed => {
                if inner.is_root() {
                    mount.prefix.name().clone_into(&mut entry.name);
                }
                mount.make_origin_outer(&mut entry).map(|()| entry)
            }
            Err(error) if !self.has_mounts_beneath(path) => Err(mount.outer_error(error)),
            _ => Ok(self.synthetic(path)),
        }
    }

    pub async fn list(self: Arc<Self>, path: &VfsPath, detail: Detail) -> Result<Listing> {
        let fixed = self.fixed_members(path);
        let describe = async |member: &VfsPath| match tokio::time::timeout(
            MOUNT_TIMEOUT,
            self.stat(member, Links::Keep, detail),
        )
        .await
        {
            Ok(Ok(entry)) => entry,
            failed => {
                tracing::warn!(mount = ?member, error = ?failed.map(|found| found.err()), "a mount does not answer");
                self.synthetic(member)
            }
        };
        let mounted = stream::iter([Ok(join_all(fixed.values().map(describe)).await)]);
        let is_synthetic =
            self.mount_of(path).is_none() || (!fixed.is_empty() && self.lacks_folder(path).await);
        let Some(mount) = self.mount_of(path).filter(|_| !is_synthetic).cloned() else {
            return self.stat(path, Links::Keep, detail).await.map(|_| mounted.boxed());
        };
        let own =
            mount.fs.list(&mount.inner(path), detail).await.map_err(|e| mount.outer_error(e))?;
        let own = own.map(move |page| {
            let mut page = page.map_err(|e| mount.outer_error(e))?;
            if !fixed.is_empty() {
                page.retain(|entry| !fixed.contains_key(&*fold_name(&entry.name)));
            }
            page.iter_mut().try_for_each(|entry| mount.make_origin_outer(entry)).map(|()| page)
        });
        Ok(mounted.chain(own).boxed())
    }

    /// Whether the mount that `path` lies in is known to have no folder there.
    pub async fn lacks_folder(&self, path: &VfsPath) -> bool {
        let Some(mount) = self.mount_of(path) else { return true };
        let found = mount.fs.stat(&mount.inner(path), Links::Keep, Detail::Basic).await;
        found.map_or_else(|error| error.kind() == ErrorKind::NotFound, |entry| !entry.is_dir())
    }

    /// Makes real the folders above `path` that so far only lead to a mount.
    pub async fn make_parents(&self, path: &VfsPath) -> Result<()> {
        let Some(mount) = self.mount_of(path) else { return Ok(()) };
        let Some(parent) = path.parent().filter(|parent| self.has_mounts_beneath(parent)) else {
            return Ok(());
        };
        for folder in (mount.prefix.depth() + 1..=parent.depth()).map(|depth| parent.take(depth)) {
            if self.lacks_folder(&folder).await {
                match mount.fs.create_dir(&mount.inner(&folder)).await {
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                        return Err(mount.outer_error(error));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
