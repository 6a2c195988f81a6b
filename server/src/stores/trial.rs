//! Finds out whether a server could open a store, without making or upgrading one.

use std::path::Path;

use anyhow::Context;
use rustix::fs::{Access, access};
use vfs_core::ErrorKind;
use vfs_db::{DbFs, Readiness};

use super::{StoreClient, real_path};
use crate::config::StoreSpec;

/// What a server would find.
pub(crate) enum Trial {
    Open(StoreClient),
    /// It would make the store.
    New,
    /// It would upgrade the database, which nodes of the last release could then no longer use.
    Older,
}

/// Fails unless this user may write in a folder, or make it. Blocks.
pub(crate) fn check_writable(folder: &Path) -> anyhow::Result<()> {
    let context = || format!("cannot write in {}", folder.display());
    // The dot makes it fail for a file.
    let nearest = real_path(folder).with_context(context)?.1.join(".");
    access(nearest, Access::WRITE_OK | Access::EXEC_OK).with_context(context)
}

impl StoreSpec {
    /// Blocks briefly.
    pub async fn try_out(&self) -> anyhow::Result<Trial> {
        let context = || format!("cannot open {self}");
        match self {
            Self::Folder(_) => {}
            Self::Embedded(folder) => {
                super::check_outside_stores(folder)?;
                DbFs::check_folder(folder).with_context(context)?;
                check_writable(folder)?;
            }
            Self::Postgres(address) => match address.readiness().await.with_context(context)? {
                Readiness::Empty => return Ok(Trial::New),
                Readiness::Older => return Ok(Trial::Older),
                Readiness::Current => {}
            },
        }
        let is_absent = |error: &anyhow::Error| {
            let kind = error.downcast_ref::<vfs_core::Error>().map(vfs_core::Error::kind);
            matches!(self, Self::Embedded(_)) && kind == Some(ErrorKind::NotFound)
        };
        match self.reach(false).await {
            Err(error) if is_absent(&error) => Ok(Trial::New),
            reached => reached.map(Trial::Open),
        }
    }
}
