//! Which mount a path belongs to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::Actor;
use vfs_core::{ETag, Entry, ErrorKind, Kind, Links, Result, Vfs, VfsPath};

use crate::mount::{Access, Mount};

/// The mounts at one moment, longest prefix first.
///
/// A folder is *fixed* if it is a mount point or leads to one: it always exists, and cannot be removed.
pub(crate) struct MountTable {
    mounts: Vec<Arc<Mount>>,
    changed: SystemTime,
}

impl Default for MountTable {
    fn default() -> Self {
        Self { mounts: Vec::new(), changed: SystemTime::now() }
    }
}

impl MountTable {
    pub fn with(&self, mount: Mount) -> Result<Self> {
        if self.mounts.iter().any(|other| other.key == mount.key) {
            return Err(mount.prefix.error(ErrorKind::AlreadyExists, "something is mounted there"));
        }
        let mut mounts = self.mounts.clone();
        mounts.insert(mounts.partition_point(|other| other.depth >= mount.depth), mount.into());
        Ok(Self { mounts, ..Self::default() })
    }

    pub fn without(&self, prefix: &VfsPath) -> Option<(Self, Arc<dyn Vfs>)> {
        let mut mounts = self.mounts.clone();
        let removed = mounts.remove(mounts.iter().position(|mount| mount.key == prefix.folded())?);
        Some((Self { mounts, ..Self::default() }, removed.fs.clone()))
    }

    pub fn acting_as(&self, actor: &Actor) -> Self {
        let acting = |mount: &Arc<Mount>| match mount.fs.acting_as(actor) {
            Some(fs) => Arc::new(Mount { fs, ..Mount::clone(mount) }),
            None => mount.clone(),
        };
        Self { mounts: self.mounts.iter().map(acting).collect(), changed: self.changed }
    }

    /// Whether `path` belongs to `mount`, and no other hides it.
    pub fn is_in(&self, mount: &Mount, path: &VfsPath) -> bool {
        self.mount_of(path).is_some_and(|holder| holder.key == mount.key)
    }

    /// The mount of `path`, and those beneath it.
    pub fn spanned_by(&self, path: &VfsPath) -> Vec<Arc<Mount>> {
        self.mount_of(path).into_iter().chain(self.beneath(path)).cloned().collect()
    }

    pub fn all(&self) -> &[Arc<Mount>] {
        &self.mounts
    }

    pub fn mount_of(&self, path: &VfsPath) -> Option<&Arc<Mount>> {
        let key = path.folded();
        self.mounts.iter().find(|mount| key.starts_with(&mount.key))
    }

    pub fn writable_mount_of(&self, path: &VfsPath) -> Result<&Arc<Mount>> {
        let refusal = |cause| Err(path.error(ErrorKind::Forbidden, cause));
        match self.mount_of(path) {
            None => refusal("nothing is mounted there"),
            Some(mount) if mount.access == Access::ReadOnly => refusal("the mount is read-only"),
            Some(mount) => Ok(mount),
        }
    }

    /// The mounts strictly beneath `path`.
    pub fn beneath(&self, path: &VfsPath) -> impl Iterator<Item = &Arc<Mount>> {
        let (key, depth) = (path.folded(), path.depth());
        self.mounts.iter().filter(move |mount| mount.depth > depth && mount.key.starts_with(&key))
    }

    pub fn has_mounts_beneath(&self, path: &VfsPath) -> bool {
        self.beneath(path).next().is_some()
    }

    /// The members of `path` that are mount points or lead to one, by folded name.
    pub fn fixed_members(&self, path: &VfsPath) -> BTreeMap<String, VfsPath> {
        let depth = path.depth() + 1;
        self.beneath(path)
            .map(|mount| (mount.key.take(depth).name().to_owned(), mount.prefix.take(depth)))
            .collect()
    }

    /// A folder that exists only because of the mounts beneath it, or stands in for a dead one.
    pub fn synthetic(&self, path: &VfsPath) -> Entry {
        let mut entry = Entry::new(path.name(), Kind::Directory).dated(self.changed);
        entry.etag = ETag(
            self.changed.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos(),
        );
        entry.mode = 0o555;
        entry
    }

    /// The mount and inner path of something that is to be changed. A link in one mount must not
    /// lead to a place that another mount hides.
    pub async fn changeable(&self, path: &VfsPath, links: Links) -> Result<(Arc<Mount>, VfsPath)> {
        let mount = self.writable_mount_of(path)?;
        if self.has_mounts_beneath(&mount.prefix) {
            return Ok((mount.clone(), mount.inner(&self.resolve(path, links).await?.pinned())));
        }
        Ok((mount.clone(), mount.inner(path)))
    }

    pub async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        let Some(mount) = self.mount_of(path).filter(|_| !self.has_mounts_beneath(path)) else {
            return Ok(path.clone());
        };
        let inner =
            mount.fs.resolve(&mount.inner(path), links).await.map_err(|e| mount.outer_error(e))?;
        let resolved = mount.outer(&inner)?;
        match self.mount_of(&resolved).is_some_and(|other| Arc::ptr_eq(other, mount)) {
            true => Ok(resolved),
            false => Err(path.error(ErrorKind::Forbidden, "a link leads out of its mount")),
        }
    }

    /// Like [`changeable`](Self::changeable), for a path that is to be removed or replaced.
    pub async fn removable(&self, path: &VfsPath) -> Result<(Arc<Mount>, VfsPath)> {
        let (mount, inner) = self.changeable(path, Links::Keep).await?;
        if !path.is_root() && (inner.is_root() || self.has_mounts_beneath(&mount.outer(&inner)?)) {
            return Err(
                path.error(ErrorKind::Forbidden, "it is a mount point, or has one beneath it")
            );
        }
        Ok((mount, inner))
    }
}
