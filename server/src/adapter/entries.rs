use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use dav_server::fs::{DavDirEntry, DavMetaData, FsError, FsFuture, FsResult};
use vfs_core::{Detail, Entry, Kind, Links, Vfs, VfsPath};

/// An entry as dav-server's metadata.
#[derive(Clone, Debug)]
pub(super) struct Metadata(Entry);

impl Metadata {
    pub fn boxed(entry: Entry) -> Box<dyn DavMetaData> {
        Box::new(Self(entry))
    }
}

impl DavMetaData for Metadata {
    fn len(&self) -> u64 {
        self.0.size
    }

    fn modified(&self) -> FsResult<SystemTime> {
        // The handler would panic on an earlier date. Without one, it leaves the field out.
        Some(self.0.modified).filter(|time| *time >= UNIX_EPOCH).ok_or(FsError::NotImplemented)
    }

    fn accessed(&self) -> FsResult<SystemTime> {
        Ok(self.0.accessed)
    }

    fn created(&self) -> FsResult<SystemTime> {
        Ok(self.0.created)
    }

    fn is_dir(&self) -> bool {
        self.0.is_dir()
    }

    fn is_file(&self) -> bool {
        self.0.kind == Kind::File
    }

    fn is_symlink(&self) -> bool {
        self.0.kind == Kind::Symlink
    }

    fn etag(&self) -> Option<String> {
        Some(self.0.etag.to_string())
    }
}

/// An entry as dav-server's directory member.
pub(super) struct Member {
    pub fs: Arc<dyn Vfs>,
    pub folder: VfsPath,
    pub entry: Entry,
    /// Whether a link stands for its target.
    pub follows: bool,
}

impl DavDirEntry for Member {
    fn name(&self) -> Vec<u8> {
        self.entry.name.clone().into()
    }

    fn metadata(&self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        super::run(async {
            Ok(Metadata::boxed(match self.follows && self.entry.kind == Kind::Symlink {
                true => {
                    self.fs
                        .stat(&self.folder.join(&self.entry.name)?, Links::Follow, Detail::Basic)
                        .await?
                }
                false => self.entry.clone(),
            }))
        })
    }
}
