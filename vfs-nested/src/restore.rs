//! Restores a path on each mount that holds a part of it.

use std::sync::Arc;

use vfs_core::history::{Restore, RestoreGuard, RestoreReport, RestoreStep};
use vfs_core::{Entry, ErrorKind, Extent, Result, VfsPath};

use crate::mount::{Access, Mount};
use crate::table::MountTable;

/// Shows the outer guards a mount's paths as they know them, and protects the other mounts' places.
struct MountGuard {
    table: Arc<MountTable>,
    mount: Arc<Mount>,
    outer: Restore,
}

impl RestoreGuard for MountGuard {
    fn may_change(&self, path: &VfsPath, extent: Extent) -> bool {
        self.mount.outer(path).is_ok_and(|path| {
            self.table.is_in(&self.mount, &path)
                && !(extent == Extent::Tree && self.table.has_mounts_beneath(&path))
                && self.outer.may_change(&path, extent)
        })
    }

    fn may_bring_back(&self, entry: &Entry) -> bool {
        let mut entry = entry.clone();
        self.mount.make_origin_outer(&mut entry).is_ok() && self.outer.may_bring_back(&entry)
    }
}

impl MountTable {
    /// Each mount is restored by itself. One that cannot go back that far is left alone.
    pub async fn restore(
        self: &Arc<Self>,
        path: &VfsPath,
        restore: Restore,
    ) -> Result<RestoreReport> {
        if !self.has_mounts_beneath(path) {
            return self.restore_mount(self.writable_mount_of(path)?, path, &restore).await;
        }
        // What one mount would refuse must not leave the others restored.
        if !restore.is_dry_run {
            self.restore_mounts(path, &restore.clone().dry_run()).await?;
        }
        self.restore_mounts(path, &restore).await
    }

    async fn restore_mounts(
        self: &Arc<Self>,
        path: &VfsPath,
        restore: &Restore,
    ) -> Result<RestoreReport> {
        let mut whole = RestoreReport::default();
        for mount in self.spanned_by(path) {
            let top = if mount.depth > path.depth() { &mount.prefix } else { path };
            if mount.access == Access::ReadOnly {
                whole.add(top, RestoreStep::Refused);
                continue;
            }
            match self.restore_mount(&mount, path, restore).await {
                Ok(part) => append(&mut whole, part),
                Err(e) if matches!(e.kind(), ErrorKind::Unsupported | ErrorKind::NotFound) => {
                    if !self.lacks_folder(top).await {
                        whole.add(top, RestoreStep::Unknown);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(whole)
    }

    async fn restore_mount(
        self: &Arc<Self>,
        mount: &Arc<Mount>,
        path: &VfsPath,
        outer: &Restore,
    ) -> Result<RestoreReport> {
        let mut restore = outer.clone();
        if !outer.guards.is_empty() || self.has_mounts_beneath(&mount.prefix) {
            let guard =
                MountGuard { table: self.clone(), mount: mount.clone(), outer: outer.clone() };
            restore.guards = vec![Arc::new(guard)];
        }
        let report = mount.fs.history().restore(&mount.inner(path), restore).await;
        let mut report = report.map_err(|e| mount.outer_error(e))?;
        for (path, _) in &mut report.steps {
            *path = mount.outer(path)?;
        }
        Ok(report)
    }
}

fn append(whole: &mut RestoreReport, part: RestoreReport) {
    let (count, left_alone) = (whole.count + part.count, whole.left_alone + part.left_alone);
    part.steps.iter().for_each(|(path, step)| whole.add(path, *step));
    (whole.count, whole.left_alone) = (count, left_alone);
    whole.added_bytes = whole.added_bytes.saturating_add(part.added_bytes);
    whole.removed_bytes = whole.removed_bytes.saturating_add(part.removed_bytes);
    whole.added_entries += part.added_entries;
    // The earliest lies before every mount's restore.
    whole.undo = whole.undo.into_iter().chain(part.undo).min();
}
