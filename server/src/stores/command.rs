use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use vfs_core::{Result, VfsPath};
use vfs_db::{BackupReport, CheckReport, DbFs, RestoreReport, SnapshotInfo, Stats, When};

/// What a command asks of a store, in a form that can be sent to the server that has it open.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Stats,
    Check {
        repair: bool,
    },
    Collect,
    CreateSnapshot(Option<String>),
    ListSnapshots,
    DeleteSnapshot(String),
    Restore {
        path: VfsPath,
        when: When,
        is_dry_run: bool,
    },
    Purge(VfsPath),
    /// A backup into this folder, whose path is absolute.
    Backup(PathBuf),
}

/// The result of a [`Command`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    Stats(Stats),
    Checked(CheckReport),
    Collected { freed_bytes: u64 },
    Created(SnapshotInfo),
    Snapshots(Vec<SnapshotInfo>),
    Deleted(String),
    Restored(RestoreReport),
    Planned(RestoreReport),
    Purged { entries: u64 },
    BackedUp(BackupReport),
}

impl Command {
    pub async fn run(
        self,
        db: &DbFs,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<Report> {
        Ok(match self {
            Self::Stats => Report::Stats(db.stats().await?),
            Self::Check { repair: false } => Report::Checked(db.check(progress).await?),
            Self::Check { repair: true } => Report::Checked(db.repair(progress).await?),
            Self::Collect => {
                let before = db.stats().await?.disk_bytes;
                db.collect().await?;
                Report::Collected {
                    freed_bytes: before.saturating_sub(db.stats().await?.disk_bytes),
                }
            }
            Self::CreateSnapshot(name) => {
                Report::Created(db.create_snapshot(name.as_deref()).await?)
            }
            Self::ListSnapshots => Report::Snapshots(db.snapshots().await?),
            Self::DeleteSnapshot(name) => {
                db.delete_snapshot(&name).await.map(|()| Report::Deleted(name))?
            }
            Self::Restore { path, when, is_dry_run: false } => {
                Report::Restored(db.restore(&path, when).await?)
            }
            Self::Restore { path, when, is_dry_run: true } => {
                Report::Planned(db.plan_restore(&path, when).await?)
            }
            Self::Purge(path) => Report::Purged { entries: db.purge(&path).await? },
            Self::Backup(folder) => Report::BackedUp(db.backup(folder, progress).await?),
        })
    }
}
