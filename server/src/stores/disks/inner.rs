use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use vfs_core::{ErrorKind, Result, VfsPath};

/// The disks that are known to be mounted inside a served folder.
#[derive(Default)]
pub(crate) struct InnerDisks(RwLock<Vec<(VfsPath, PathBuf)>>);

/// Whether a filesystem begins at `point`; none if no folder is there. Blocks.
pub(super) fn is_mounted(point: &Path) -> Option<bool> {
    let found = point.symlink_metadata().ok().filter(|found| found.is_dir())?;
    Some(found.dev() != point.parent()?.metadata().ok()?.dev())
}

impl InnerDisks {
    pub fn set(&self, folder: &Path, points: &[VfsPath]) {
        let on_disk = |point: &VfsPath| (point.folded(), folder.join(&point.as_str()[1..]));
        *self.0.write() = points.iter().map(on_disk).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    /// Fails if one of the mount points that `is_needed` is a bare folder now.
    pub async fn check(&self, is_needed: impl Fn(&VfsPath) -> bool) -> Result<()> {
        let needed: Vec<_> =
            self.0.read().iter().filter(|(point, _)| is_needed(point)).cloned().collect();
        if needed.is_empty() {
            return Ok(());
        }
        let find = || needed.into_iter().find(|(_, path)| is_mounted(path) == Some(false));
        let absent = tokio::task::spawn_blocking(find).await.map_err(std::io::Error::other)?;
        let cause = "the disk that was mounted here is absent; mount it, or run \
                     `ourdav confirm-move` on the served folder and reload the server";
        absent.map_or(Ok(()), |(point, _)| Err(point.error(ErrorKind::Unavailable, cause)))
    }
}
