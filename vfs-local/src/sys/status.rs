//! An inode's status, and the ETag that follows from it.

use std::time::{Duration, SystemTime};

use rustix::fs::FileType;
use twox_hash::XxHash3_128;
use vfs_core::backend::to_unix;
use vfs_core::{ETag, Entry, Kind};

use crate::sys::sparse;

/// The kernel dates a change by a clock that lags by up to this much.
const CLOCK_TICK: Duration = Duration::from_millis(20);

/// The status of an inode, as `stat` gives it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    pub device: u64,
    pub inode: u64,
    pub mode: u32,
    pub links: u64,
    pub owner: u32,
    pub group: u32,
    pub size: u64,
    /// The space it takes, in units of 512 bytes.
    pub blocks: u64,
    pub created: SystemTime,
    /// Whether the filesystem records `created`. Otherwise that is the modification time.
    pub has_birth: bool,
    pub modified: SystemTime,
    pub accessed: SystemTime,
    /// The inode's change time, which no program can set.
    pub changed: SystemTime,
    /// Whether something is mounted here. None before Linux 5.8, and on other systems.
    pub is_mount_root: Option<bool>,
}

impl Status {
    pub fn kind(&self) -> Kind {
        match FileType::from_raw_mode(self.mode as _) {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Symlink,
            _ => Kind::Other,
        }
    }

    /// Whether it takes less space than its size, which on most filesystems means holes.
    pub fn is_sparse(&self) -> bool {
        let missing = self.size.saturating_sub(self.blocks.saturating_mul(512));
        self.kind() == Kind::File && missing >= sparse::BLOCK_BYTES as u64
    }

    /// The modification time, unless a program has set it to what was then the future.
    pub fn written(&self) -> Option<SystemTime> {
        (self.modified <= self.changed + CLOCK_TICK).then_some(self.modified)
    }

    /// The device and inode number.
    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    /// A tag that any write changes, even one that puts size and modification time back.
    /// It leaves out the device number, which can differ after a reboot.
    pub fn etag(&self) -> ETag {
        self.digest(to_unix(self.changed))
    }

    /// A tag that a change of metadata alone leaves as it is.
    pub fn content_hint(&self) -> ETag {
        self.digest((0, 0))
    }

    fn digest(&self, changed: (i64, u32)) -> ETag {
        let modified = to_unix(self.modified);
        let nanos = u64::from(modified.1) << 32 | u64::from(changed.1);
        let fields = [self.inode, self.size, modified.0 as u64, changed.0 as u64, nanos];
        ETag(XxHash3_128::oneshot(fields.map(u64::to_le_bytes).as_flattened()))
    }

    pub fn entry(&self, name: impl Into<String>) -> Entry {
        let mut entry = Entry::new(name, self.kind());
        entry.id = self.inode;
        entry.size = if entry.kind == Kind::File { self.size } else { 0 };
        (entry.created, entry.modified) = (self.created, self.modified);
        entry.accessed = self.accessed;
        (entry.mode, entry.owner, entry.group) = (self.mode & 0o7777, self.owner, self.group);
        (entry.etag, entry.is_sparse) = (self.etag(), self.is_sparse());
        entry
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Records on disk and clients both store these tags.
    #[test]
    fn the_digest_never_changes() {
        let mut status = crate::sys::os::fstat(tempfile::tempfile().unwrap()).unwrap();
        (status.inode, status.size) = (1, 2);
        status.modified = SystemTime::UNIX_EPOCH + Duration::new(3, 4);
        assert_eq!(status.content_hint(), ETag(0xfef397b9aef1c646c853f304b2757379));
    }
}
