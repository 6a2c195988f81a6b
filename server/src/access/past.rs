//! Hides from a caller's views of the past what has since been moved to where they may not read.

use vfs_core::{Detail, Entry, Result, Vfs, VfsPath, Walk};

use super::{Rights, letter_case};

/// Whether an entry of a history view has gone to a path that `rights` hide. The path on another
/// mount may be one where letter case is ignored.
pub(super) async fn is_out_of_sight(fs: &dyn Vfs, rights: &Rights, entry: &Entry) -> Result<bool> {
    let Some(path) = &entry.moved_to else { return Ok(false) };
    let respellings = letter_case::respellings(fs, rights.paths(), path).await?;
    Ok(!rights.lowered_to(&rights.respelled(&respellings)).shows(path, entry.is_dir()))
}

/// Whether `top` is in a history view, and anything beneath it is out of sight. The storage's own
/// copy would bring that back.
pub(super) async fn hides_any(fs: &dyn Vfs, rights: &Rights, top: &VfsPath) -> Result<bool> {
    if top.reserved_at().is_none() {
        return Ok(false);
    }
    let mut walk = Walk::new(fs, top, Detail::Basic);
    while let Some((_, entry)) = walk.next().await? {
        if is_out_of_sight(fs, rights, &entry).await? {
            return Ok(true);
        }
    }
    Ok(false)
}
