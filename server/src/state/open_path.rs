use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A file or folder that is held open, with the path that led to it.
pub(crate) struct OpenPath {
    path: PathBuf,
    /// Device and inode. No other file can get them while this one is open.
    identity: (u64, u64),
    _handle: File,
}

impl OpenPath {
    pub fn new(path: &Path) -> io::Result<Self> {
        let handle = File::open(path)?;
        let (path, found) = (std::path::absolute(path)?, handle.metadata()?);
        Ok(Self { path, identity: (found.dev(), found.ino()), _handle: handle })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the path still leads to it.
    pub fn is_in_place(&self) -> bool {
        self.path.metadata().is_ok_and(|found| (found.dev(), found.ino()) == self.identity)
    }
}
