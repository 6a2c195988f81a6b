//! Copies bytes between files without leaving much for other writes' syncs to wait for.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

use vfs_core::pacing::LARGEST_STEP_BYTES;

use crate::root::Root;
use crate::sys;

/// For where the kernel cannot copy, as into a file that is open for appending.
const BUFFER_BYTES: u64 = 256 << 10;

/// Fills the new file `to` with the first `length` bytes of `from`, which was just opened.
pub(crate) fn duplicate(root: &Root, from: &File, length: u64, mut to: &File) -> io::Result<()> {
    if !root.syncs || length <= LARGEST_STEP_BYTES {
        return copy(root, from, length, to);
    }
    // Shared blocks need no writing, so syncs on the way would only cost time. Some versions of
    // XFS and ZFS report success after sharing only a part.
    let is_shared = sys::share_blocks(from, to).is_ok() && to.metadata()?.len() >= length;
    let end = match is_shared {
        true => length,
        false => copy(root, from, length, to).and_then(|()| to.stream_position())?,
    };
    if to.metadata()?.len() > end { to.set_len(end) } else { Ok(()) }
}

/// Copies `length` bytes, or as many as there are, from each file's position. The caller syncs the
/// last of them.
pub(crate) fn copy(root: &Root, from: &File, mut length: u64, to: &File) -> io::Result<()> {
    while root.syncs && length > LARGEST_STEP_BYTES {
        let step = root.pacer.step_bytes();
        if copy_at_once(from, step, to)? < step {
            return Ok(());
        }
        root.pacer.step(|| to.sync_data())?;
        length -= step;
    }
    copy_at_once(from, length, to).map(drop)
}

fn copy_at_once(from: &File, length: u64, mut to: &File) -> io::Result<u64> {
    let capacity = length.min(BUFFER_BYTES) as usize;
    io::copy(&mut BufReader::with_capacity(capacity, from.take(length)), &mut to)
}
