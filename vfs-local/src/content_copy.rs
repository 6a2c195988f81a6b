//! Copies bytes between files without leaving much for other writes' syncs to wait for.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use vfs_core::io::LARGEST_STEP_BYTES;

use crate::root::Root;
use crate::sys::{fstat, os, sparse};

/// The buffer for a copy that the kernel cannot make itself, such as one into a file open for appending.
const BUFFER_BYTES: u64 = 256 << 10;

/// Fills the new file `to` with the first `length` bytes of `from`, which was just opened. Holes
/// stay holes.
pub(crate) fn duplicate(root: &Root, from: &File, length: u64, mut to: &File) -> io::Result<()> {
    let is_sparse = fstat(from)?.is_sparse();
    if !is_sparse && (!root.syncs || length <= LARGEST_STEP_BYTES) {
        return copy(root, from, length, to);
    }
    // Shared blocks need no writing, so syncs on the way would only cost time. Some versions of
    // XFS and ZFS report success after sharing only a part.
    let is_shared = os::share_blocks(from, to).is_ok() && to.metadata()?.len() >= length;
    let end = if is_shared {
        length
    } else if is_sparse {
        copy_with_holes(root, from, length, to, 0)?;
        length.min(from.metadata()?.len())
    } else {
        copy(root, from, length, to).and_then(|()| to.stream_position())?
    };
    if to.metadata()?.len() == end { Ok(()) } else { to.set_len(end) }
}

/// Copies to `start` in `to`, which holds nothing from there on; the caller sets its length. Skips the
/// holes that the filesystem tells of, and finds any others by their zeros.
pub(crate) fn copy_with_holes(
    root: &Root,
    from: &File,
    length: u64,
    to: &File,
    start: u64,
) -> io::Result<()> {
    let (mut buffer, mut offset, mut unsynced) = (vec![0; BUFFER_BYTES as usize], 0, 0);
    loop {
        offset = match os::next_data(from, offset) {
            Err(Errno::NXIO) => return Ok(()),
            found => found.unwrap_or(offset),
        };
        let wanted = length.saturating_sub(offset).min(BUFFER_BYTES) as usize;
        let count @ 1.. = from.read_at(&mut buffer[..wanted], offset)? else { return Ok(()) };
        unsynced += sparse::write_at(to, &buffer[..count], start + offset)? as u64;
        offset += count as u64;
        if root.syncs && unsynced >= root.pacer.step_bytes() {
            root.pacer.step(|| to.sync_data())?;
            unsynced = 0;
        }
    }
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

/// Whether both files can be read, and begin with the same `length` bytes.
pub(crate) fn are_equal(one: &File, other: &File, length: u64) -> bool {
    let mut offset = 0;
    // Files that differ mostly do so at once, so the first piece is small.
    for most in std::iter::once(4096).chain(std::iter::repeat(BUFFER_BYTES)) {
        let count @ 1.. = (length - offset).min(most) else { break };
        let [Ok(first), Ok(second)] = [one, other].map(|file| {
            let mut piece = vec![0; count as usize];
            file.read_exact_at(&mut piece, offset).map(|()| piece)
        }) else {
            return false;
        };
        if first != second {
            return false;
        }
        offset += count;
    }
    true
}

fn copy_at_once(from: &File, length: u64, mut to: &File) -> io::Result<u64> {
    let capacity = length.min(BUFFER_BYTES) as usize;
    io::copy(&mut BufReader::with_capacity(capacity, from.take(length)), &mut to)
}
