//! Disks that are mounted inside a served folder.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use vfs_core::{ErrorKind, Result, VfsPath};

use super::location::Location;

/// The disks that are known to be mounted inside a served folder.
#[derive(Default)]
pub(crate) struct InnerDisks(RwLock<Vec<InnerDisk>>);

/// One such disk.
#[derive(Clone)]
struct InnerDisk {
    /// The folded path of its mount point in the served folder.
    point: VfsPath,
    on_disk: PathBuf,
    location: Location,
}

impl InnerDisk {
    /// Whether its mount point is a bare folder now, or has another disk on it. Blocks.
    fn is_absent(&self) -> bool {
        let is_another =
            || Location::of(&self.on_disk).is_ok_and(|now| !now.is_same_as(&self.location));
        is_mounted(&self.on_disk).is_some_and(|is_mounted| !is_mounted || is_another())
    }
}

/// Whether a filesystem begins at `point`; none if no folder is there. Blocks.
pub(super) fn is_mounted(point: &Path) -> Option<bool> {
    let found = point.symlink_metadata().ok().filter(|found| found.is_dir())?;
    Some(found.dev() != point.parent()?.metadata().ok()?.dev())
}

impl InnerDisks {
    pub fn set(&self, folder: &Path, disks: BTreeMap<VfsPath, Location>) {
        let disk = |(point, location): (VfsPath, Location)| InnerDisk {
            on_disk: folder.join(&point.as_str()[1..]),
            point: point.folded(),
            location,
        };
        *self.0.write() = disks.into_iter().map(disk).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    /// The folded names of those members of `folder` that are mount points or lead to one.
    pub fn members_of(&self, folder: &VfsPath) -> BTreeSet<String> {
        let (key, disks) = (folder.folded(), self.0.read());
        let beneath = disks.iter().filter(|disk| disk.point.starts_with(&key));
        beneath.filter_map(|disk| disk.point.segments().nth(key.depth())).map(Into::into).collect()
    }

    /// Fails if one of the mount points that `is_needed` lacks its disk now.
    pub async fn check(&self, is_needed: impl Fn(&VfsPath) -> bool) -> Result<()> {
        let needed: Vec<_> =
            self.0.read().iter().filter(|disk| is_needed(&disk.point)).cloned().collect();
        if needed.is_empty() {
            return Ok(());
        }
        let find = || needed.into_iter().find(InnerDisk::is_absent);
        let absent = tokio::task::spawn_blocking(find).await.map_err(std::io::Error::other)?;
        let cause = "the disk that was mounted here is absent, or is another one; mount it, or run \
                     `ourdav confirm-move` on the served folder and reload the server";
        absent.map_or(Ok(()), |disk| Err(disk.point.error(ErrorKind::Unavailable, cause)))
    }
}
