//! How Linux tells of other programs' changes.

use std::ffi::OsStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::Notice;
use super::platform::path_to;

/// Reading stops here, so that a program which writes faster than this reads cannot hold it up.
const MOST_EVENTS: usize = 100_000;

/// An inotify instance. The kernel queues a notice before the call that caused it returns.
pub(crate) struct Watcher {
    descriptor: OwnedFd,
    share: usize,
}

impl Watcher {
    pub fn new() -> io::Result<Self> {
        let allowed = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches")?;
        let share = allowed.trim().parse::<usize>().map_err(io::Error::other)? / 2;
        Ok(Self { descriptor: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?, share })
    }

    /// How many watches it should take: half of those that the user's programs have together.
    pub fn share(&self) -> usize {
        self.share
    }

    pub fn add(&self, directory: BorrowedFd) -> io::Result<i32> {
        let reads = WatchFlags::ACCESS | WatchFlags::OPEN | WatchFlags::CLOSE_NOWRITE;
        let flags = WatchFlags::ALL_EVENTS.difference(reads) | WatchFlags::EXCL_UNLINK;
        Ok(inotify::add_watch(&self.descriptor, path_to(directory), flags)?)
    }

    pub fn remove(&self, watch: i32) {
        // It fails if the directory is gone, which has removed the watch already.
        let _ = inotify::remove_watch(&self.descriptor, watch);
    }

    /// Hands out the notices that are waiting.
    pub fn drain(&self, mut take: impl FnMut(Notice)) {
        let gone = ReadFlags::MOVE_SELF | ReadFlags::DELETE_SELF | ReadFlags::IGNORED;
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut events = inotify::Reader::new(&self.descriptor, &mut buffer);
        for _ in 0..MOST_EVENTS {
            take(match events.next().map(|event| (event.wd(), event.events())) {
                Err(Errno::AGAIN) => return,
                Err(_) => break,
                Ok((_, flags)) if flags.contains(ReadFlags::QUEUE_OVERFLOW) => Notice::Overflow,
                Ok((watch, flags)) if flags.intersects(gone) => Notice::Gone(watch),
                Ok((watch, _)) => Notice::Changed(watch),
            });
        }
        take(Notice::Overflow);
    }
}

/// Whether every change to this directory's filesystem passes this kernel. Over a network or FUSE it need not.
pub(crate) fn tells_of_all_changes(directory: BorrowedFd) -> bool {
    const ZFS_BCACHEFS_FAT_EXFAT_NTFS3: [u32; 5] =
        [0x2FC1_2FC1, 0xCA45_1A4E, 0x4D44, 0x2011_BAB0, 0x7366_746E];
    super::has_trusted_cache(directory)
        || rustix::fs::fstatfs(directory)
            .is_ok_and(|fs| ZFS_BCACHEFS_FAT_EXFAT_NTFS3.contains(&(fs.f_type as u32)))
}

/// The lines of the kernel's mount table for what is mounted within a folder.
pub(crate) fn mounts_within(folder: &OsStr) -> Vec<u8> {
    let spelled = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let folder: Vec<u8> = folder.as_bytes().iter().flat_map(spelled).collect();
    let is_within = |line: &&[u8]| {
        line.split(|&byte| byte == b' ').nth(4).is_some_and(|point| point.starts_with(&folder))
    };
    let table = std::fs::read("/proc/thread-self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter(is_within).flatten().copied().collect()
}
