//! Where a folder lies, in terms that outlast a reboot.

use std::fmt;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

/// A filesystem, and a folder's path inside it.
///
/// Device numbers change between boots, and mount points between a shell, a sandbox and a
/// container, so neither is compared. The path inside the filesystem is the same in all of them,
/// and differs between a disk and the bare mount point.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Location {
    /// The filesystem's type, like `ext4`; empty where the system does not tell.
    kind: String,
    inner_path: String,
    /// Tells two filesystems of one kind apart, where there is something lasting to go by.
    serial: Option<String>,
    /// For messages only.
    mount_point: String,
}

/// One line of the kernel's table of mounts.
#[derive(Default)]
struct Mount {
    id: String,
    /// The folder of the filesystem that shows at `point`.
    root: PathBuf,
    point: PathBuf,
    kind: String,
    source: String,
}

/// The path with its links resolved as far as it exists, and its longest part that does.
pub(crate) fn real_path(path: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let path = std::path::absolute(path)?;
    for ancestor in path.ancestors() {
        match ancestor.canonicalize() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            existing => {
                let missing = path.iter().skip(ancestor.iter().count());
                return existing
                    .map(|existing| (existing.iter().chain(missing).collect(), existing));
            }
        }
    }
    Err(io::ErrorKind::NotFound.into())
}

/// Where disks are mounted beneath the canonical path `folder`. What containers and packaged
/// programs mount comes and goes, and is no disk. Blocks.
pub(crate) fn mount_points_beneath(folder: &Path) -> Vec<PathBuf> {
    let is_disk = |mount: &Mount| {
        !["overlay", "squashfs", "nsfs", "proc", "sysfs", "fuse.portal"].contains(&&*mount.kind)
    };
    let points = Mount::table().into_iter().filter(is_disk).map(|mount| mount.point);
    points.filter(|point| point != folder && point.starts_with(folder)).collect()
}

impl Location {
    /// Where `folder` lies, or would if it were made. Blocks.
    pub fn of(folder: &Path) -> io::Result<Self> {
        let (path, existing) = real_path(folder)?;
        // The dot makes an automounter bring the disk.
        let open = File::open(existing.join("."))?;
        let mount = match Mount::listed(&open).filter(|mount| path.starts_with(&mount.point)) {
            Some(mount) => mount,
            None => Mount::by_device(&existing, open.metadata()?.dev()),
        };
        let beneath = path.iter().skip(mount.point.iter().count());
        let inner_path: PathBuf = mount.root.iter().chain(beneath).collect();
        Ok(Self {
            serial: mount.serial(&open)?,
            inner_path: inner_path.to_string_lossy().into(),
            mount_point: mount.point.to_string_lossy().into(),
            kind: mount.kind,
        })
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.kind, &self.inner_path) == (&other.kind, &other.inner_path)
            && self.serial.as_ref().zip(other.serial.as_ref()).is_none_or(|(a, b)| a == b)
    }

    /// Whether the kernel describes a cached path here without waiting for a network or a program.
    pub fn answers_from_memory(&self) -> bool {
        ["ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay"]
            .contains(&&*self.kind)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name: Vec<_> =
            [&*self.kind, "filesystem", self.serial.as_deref().unwrap_or_default()].into();
        let name = name.join(" ");
        write!(f, "{} of the {} at {}", self.inner_path, name.trim(), self.mount_point)
    }
}

impl Mount {
    /// The mount that holds an open folder, by Linux's table; see proc_pid_mountinfo(5).
    fn listed(open: &File) -> Option<Self> {
        let about =
            std::fs::read_to_string(format!("/proc/self/fdinfo/{}", open.as_raw_fd())).ok()?;
        let id = about.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
        Self::table().into_iter().find(|mount| mount.id == id)
    }

    fn table() -> Vec<Self> {
        let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        String::from_utf8_lossy(&table).lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let (place, filesystem) = line.split_once(" - ")?;
        let unescaped = |field: &str| {
            [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")]
                .iter()
                .fold(field.to_owned(), |text, (code, character)| text.replace(code, character))
        };
        let (mut place, mut filesystem) =
            (place.split(' ').map(unescaped), filesystem.split(' ').map(unescaped));
        Some(Self {
            id: place.next()?,
            root: place.nth(2)?.into(),
            point: place.next()?.into(),
            kind: filesystem.next()?,
            source: filesystem.next()?,
        })
    }

    /// Without that table, a mount begins where the device number changes.
    fn by_device(folder: &Path, device: u64) -> Self {
        let is_on_device = |path: &&Path| path.metadata().is_ok_and(|found| found.dev() == device);
        let point = folder.ancestors().take_while(is_on_device).last().unwrap_or(folder);
        Self { root: "/".into(), point: point.into(), ..Self::default() }
    }

    /// Most filesystems make their `f_fsid` of the device number. A container's overlay is a new
    /// one each time, and so has no serial either.
    fn serial(&self, open: &File) -> io::Result<Option<String>> {
        Ok(match &*self.kind {
            // These make it of their UUID.
            "ext2" | "ext3" | "ext4" | "btrfs" | "tmpfs" => {
                let id = rustix::fs::fstatvfs(open)?.f_fsid;
                (id != 0).then(|| format!("{id:016x}"))
            }
            // The root folder was born when the filesystem was made.
            "xfs" if self.root == Path::new("/") => {
                let born = self.point.metadata().and_then(|root| root.created()).ok();
                let born = born.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
                born.map(|time| format!("{:016x}", time.as_nanos()))
            }
            "zfs" | "nfs" | "nfs4" | "cifs" | "smb3" => Some(self.source.clone()),
            _ => None,
        })
    }
}
