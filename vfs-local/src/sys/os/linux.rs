//! The calls for Linux.

use std::ffi::OsStr;
use std::fs::File;
use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::SystemTime;

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags, ResolveFlags, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags, Result};
use rustix::time::{ClockId, clock_gettime};
use vfs_core::backend::from_unix;

use crate::sys::status::Status;

/// The flag that opens a directory for lookups only, which needs no read permission.
pub(crate) const HANDLE_ONLY: OFlags = OFlags::PATH;
pub(crate) const NO_ATTRIBUTE: Errno = Errno::NODATA;
/// Whether one call can make a whole new tree durable.
pub(crate) const SYNCS_TREES: bool = true;

/// The status of `name` in `directory`, or with an empty name, of the descriptor itself.
pub(crate) fn status(directory: BorrowedFd, name: &OsStr) -> Result<Status> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
    let raw = match fs::statx(directory, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME) {
        // Before Linux 4.11, or in a container that forbids the call.
        Err(Errno::NOSYS) => return super::stat::status(directory, name),
        raw => raw?,
    };
    let mount_root = fs::StatxAttributes::MOUNT_ROOT;
    let time = |stamp: fs::StatxTimestamp| from_unix(stamp.tv_sec, stamp.tv_nsec);
    let has_birth = raw.stx_mask & StatxFlags::BTIME.bits() != 0;
    Ok(Status {
        device: fs::makedev(raw.stx_dev_major, raw.stx_dev_minor),
        inode: raw.stx_ino,
        mode: raw.stx_mode.into(),
        links: raw.stx_nlink.into(),
        owner: raw.stx_uid,
        group: raw.stx_gid,
        size: raw.stx_size,
        blocks: raw.stx_blocks,
        created: time(if has_birth { raw.stx_btime } else { raw.stx_mtime }),
        has_birth: has_birth && raw.stx_btime.tv_sec > 0,
        modified: time(raw.stx_mtime),
        accessed: time(raw.stx_atime),
        changed: time(raw.stx_ctime),
        is_mount_root: raw
            .stx_attributes_mask
            .contains(mount_root)
            .then(|| raw.stx_attributes.contains(mount_root)),
    })
}

/// Whether the filesystem answers from the kernel's caches without asking a daemon or a network.
pub(crate) fn has_trusted_cache(root: BorrowedFd) -> bool {
    const EXT4_XFS_BTRFS_TMPFS_F2FS_OVERLAY: [u32; 6] =
        [0xEF53, 0x5846_5342, 0x9123_683E, 0x0102_1994, 0xF2F5_2010, 0x794C_7630];
    fs::fstatfs(root)
        .is_ok_and(|fs| EXT4_XFS_BTRFS_TMPFS_F2FS_OVERLAY.contains(&(fs.f_type as u32)))
}

/// Opens a path beneath `root` only if that needs no disk access, link or other device.
pub(crate) fn open_cached(root: BorrowedFd, relative: &str, flags: OFlags) -> Result<OwnedFd> {
    let plain = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let flags = flags | OFlags::CLOEXEC;
    fs::openat2(root, relative, flags, Mode::empty(), plain | ResolveFlags::CACHED)
}

/// Reads only what is in the page cache.
pub(crate) fn read_cached(file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
    rustix::io::preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
}

/// A path that leads to what a descriptor has open.
pub(super) fn path_to(descriptor: BorrowedFd) -> String {
    format!("/proc/thread-self/fd/{}", descriptor.as_raw_fd())
}

/// A new file that has no name until it is linked.
pub(crate) fn create_unnamed(directory: BorrowedFd) -> Result<OwnedFd> {
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    fs::openat(directory, ".", flags, Mode::from_raw_mode(0o666))
}

/// Fails if the name is taken.
pub(crate) fn link_unnamed(file: &File, to: (BorrowedFd, &OsStr)) -> Result<()> {
    match fs::linkat(file, "", to.0, to.1, AtFlags::EMPTY_PATH) {
        // Before Linux 6.10 that takes a privilege.
        Err(Errno::NOENT) => {
            fs::linkat(fs::CWD, path_to(file.as_fd()), to.0, to.1, AtFlags::SYMLINK_FOLLOW)
        }
        linked => linked,
    }
}

/// Starts writing a file's pages out, and frees those that are written.
pub(crate) fn write_behind(file: &File) {
    let _ = fs::fadvise(file, 0, None, fs::Advice::DontNeed);
}

/// Gives `to` all the content of `from` without copying it, on filesystems that can.
pub(crate) fn share_blocks(from: &File, to: &File) -> Result<()> {
    fs::ioctl_ficlone(to, from)
}

/// The first offset from `offset` on that lies in no hole. Fails with `NXIO` if there is none.
pub(crate) fn next_data(file: &File, offset: u64) -> Result<u64> {
    fs::seek(file, fs::SeekFrom::Data(offset))
}

pub(crate) fn rename_new(from: (BorrowedFd, &OsStr), to: (BorrowedFd, &OsStr)) -> Result<()> {
    fs::renameat_with(from.0, from.1, to.0, to.1, RenameFlags::NOREPLACE)
}

pub(crate) fn exchange(one: (BorrowedFd, &OsStr), other: (BorrowedFd, &OsStr)) -> Result<()> {
    fs::renameat_with(one.0, one.1, other.0, other.1, RenameFlags::EXCHANGE)
}

pub(crate) fn sync_tree(top: &File) -> Result<()> {
    fs::syncfs(top.as_fd())
}

/// No file will be given a change time earlier than this.
pub(crate) fn earliest_next_change() -> SystemTime {
    let now = clock_gettime(ClockId::RealtimeCoarse);
    from_unix(now.tv_sec, now.tv_nsec as u32)
}
