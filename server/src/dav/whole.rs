//! Reads a small file into memory.

use vfs_core::{Error, ErrorKind, Reader, Result};

/// The caller has checked the file's size against a limit of its own.
pub(crate) async fn read_whole(reader: &mut dyn Reader) -> Result<Vec<u8>> {
    let size = reader.entry().size as usize;
    let mut bytes = Vec::with_capacity(size);
    while let left @ 1.. = size.saturating_sub(bytes.len()) {
        let piece = reader.read(bytes.len() as u64, left).await?;
        if piece.is_empty() {
            return Err(Error::from(ErrorKind::Corrupt).because("the file ends early"));
        }
        bytes.extend_from_slice(&piece);
    }
    Ok(bytes)
}
