//! Asks the filesystem what a tree really holds.

use std::sync::Arc;

use vfs_core::{ErrorKind, Result, Vfs, VfsPath};

use super::meter::Measure;

/// The bytes of the files at and beneath `path`, which need not exist.
pub(super) async fn size_of(fs: &dyn Vfs, path: &VfsPath) -> Result<u64> {
    match fs.usage(path).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
        size => size,
    }
}

/// Measures the live files and staged uploads beneath `folder`.
pub(super) fn content_of(fs: &Arc<dyn Vfs>, folder: &VfsPath) -> Measure {
    let (fs, folder) = (fs.clone(), folder.clone());
    Box::new(move || {
        let (fs, folder) = (fs.clone(), folder.clone());
        Box::pin(async move {
            // Stages first, so that one which is published meanwhile is not missed.
            let staged: u64 = match fs.stages(&folder).await {
                Err(error) if error.kind() == ErrorKind::Unsupported => 0,
                stages => stages?.iter().map(|stage| stage.size).sum(),
            };
            Ok(size_of(&*fs, &folder).await?.saturating_add(staged))
        })
    })
}
