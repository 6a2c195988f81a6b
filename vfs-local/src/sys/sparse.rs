//! Writing that leaves holes where the content is zeros.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The smallest hole on most filesystems.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// Writes all but the blocks of zeros, to a range of `file` that holds nothing yet. If the data
/// ends in zeros, the caller must extend the file. Returns how many bytes were written.
pub(crate) fn write_at(file: &File, data: &[u8], offset: u64) -> io::Result<usize> {
    let write = |start: usize, end| file.write_all_at(&data[start..end], offset + start as u64);
    let (mut unwritten, mut start, mut skipped) = (0, 0, 0);
    while start < data.len() {
        let within_block = ((offset + start as u64) % BLOCK_BYTES as u64) as usize;
        let end = data.len().min(start + BLOCK_BYTES - within_block);
        if data[start..end] == [0; BLOCK_BYTES][..end - start] {
            write(unwritten, start)?;
            (unwritten, skipped) = (end, skipped + end - start);
        }
        start = end;
    }
    write(unwritten, data.len()).map(|()| data.len() - skipped)
}
