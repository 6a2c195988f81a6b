//! Asks the filesystem what a tree really holds.

use std::sync::Arc;

use vfs_core::{Detail, Entry, ErrorKind, Properties, Result, Update, Vfs, VfsPath, Walk};

use super::meter::Measure;

/// What an entry counts for by itself.
pub(super) const ENTRY_BYTES: u64 = 256;
/// What a property counts for besides its name and value.
const PROPERTY_BYTES: u64 = 8;

/// Bytes of content, and of entries and their properties.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub content: u64,
    pub metadata: u64,
}

impl Usage {
    pub fn of_content(content: u64) -> Self {
        Self { content, metadata: 0 }
    }

    pub fn of_metadata(metadata: u64) -> Self {
        Self { content: 0, metadata }
    }

    /// What an entry takes, without its members.
    pub fn of(entry: &Entry) -> Self {
        let target = entry.target.as_ref().map_or(0, String::len) as u64;
        Self { content: entry.size, metadata: ENTRY_BYTES + target + bytes_of(&entry.properties) }
    }
}

pub(super) fn bytes_of(properties: &Properties) -> u64 {
    properties.iter().map(|(name, value)| PROPERTY_BYTES + (name.len() + value.len()) as u64).sum()
}

/// The bytes of properties after an `update`. One that is invalid is left to the backend to refuse.
pub(super) fn bytes_after(update: &Update, current: &Properties) -> u64 {
    bytes_of(update.new_properties(current.clone()).as_ref().unwrap_or(current))
}

/// The bytes of the entries and properties at and beneath `path`. What cannot be read is left out, so
/// that damage stops no change.
pub(super) async fn metadata_at(fs: &dyn Vfs, path: &VfsPath) -> Result<u64> {
    let (mut walk, mut total) = (Walk::new(fs, path, Detail::Properties), 0);
    loop {
        match walk.next().await {
            Ok(Some((_, entry))) => total += Usage::of(&entry).metadata,
            Ok(None) => return Ok(total),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(_) => {}
        }
    }
}

/// Measures the entries and properties beneath `folder`.
pub(super) fn metadata_of(fs: &Arc<dyn Vfs>, folder: &VfsPath) -> Measure {
    let (fs, folder) = (fs.clone(), folder.clone());
    Box::new(move || {
        let (fs, folder) = (fs.clone(), folder.clone());
        Box::pin(async move { metadata_at(&*fs, &folder).await })
    })
}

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
