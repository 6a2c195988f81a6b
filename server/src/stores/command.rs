use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use vfs_core::history::{History, HistorySize, Purged, Restore, RestoreReport, Summary, When};
use vfs_core::{Detail, Error, ErrorKind, Kind, Result, Vfs, VfsPath, Walk};
use vfs_db::{BackupReport, BucketStatus, CheckReport, DbFs, SnapshotInfo, Stats};
use vfs_local::LocalFs;

/// What a command asks of a store, in a form that can be sent to the server that has it open.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// With a folder, the history beneath it is broken down, which takes longer.
    Stats(Option<VfsPath>),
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
    Purge {
        path: VfsPath,
        is_dry_run: bool,
    },
    /// A backup into this folder, whose path is absolute.
    Backup(PathBuf),
}

/// The result of a [`Command`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    Stats(Stats, HistorySize),
    FolderStats(FolderStats, HistorySize),
    Checked(CheckReport),
    Collected { freed_bytes: u64, bucket: Option<BucketStatus> },
    Created(SnapshotInfo),
    Snapshots(Vec<SnapshotInfo>),
    Deleted(String),
    Restored(RestoreReport),
    Planned(RestoreReport),
    Purged { purged: Purged, is_dry_run: bool, bucket: Option<BucketStatus> },
    BackedUp(BackupReport),
}

/// What a plain folder holds.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct FolderStats {
    pub files: u64,
    pub folders: u64,
    pub logical_bytes: u64,
    /// None if it keeps no history.
    pub history: Option<Summary>,
}

impl FolderStats {
    /// What cannot be read is left out.
    async fn of(fs: &LocalFs) -> Result<Self> {
        let (root, mut stats) = (VfsPath::root(), Self::default());
        stats.history = unless_unsupported(fs.history().summary(&root).await)?;
        let mut walk = Walk::new(fs, &root, Detail::Basic);
        walk.next().await?;
        loop {
            match walk.next().await {
                Ok(None) => return Ok(stats),
                Ok(Some((_, entry))) => {
                    stats.files += u64::from(entry.kind == Kind::File);
                    stats.folders += u64::from(entry.is_dir());
                    stats.logical_bytes = stats.logical_bytes.saturating_add(entry.size);
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::NotFound) => {}
                Err(error) => return Err(error),
            }
        }
    }
}

fn unless_unsupported<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        result => result.map(Some),
    }
}

async fn history_size(history: &dyn History, folder: Option<VfsPath>) -> Result<HistorySize> {
    let Some(folder) = folder else { return Ok(HistorySize::default()) };
    Ok(unless_unsupported(history.size(&folder).await)?.unwrap_or_default())
}

impl Command {
    pub async fn run(
        self,
        db: &DbFs,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<Report> {
        Ok(match self {
            Self::Stats(folder) => {
                Report::Stats(db.stats().await?, history_size(db.history(), folder).await?)
            }
            Self::Check { repair: false } => Report::Checked(db.check(progress).await?),
            Self::Check { repair: true } => Report::Checked(db.repair(progress).await?),
            Self::Collect => {
                let before = db.stats().await?.disk_bytes;
                db.collect().await?;
                Report::Collected {
                    freed_bytes: before.saturating_sub(db.stats().await?.disk_bytes),
                    bucket: db.bucket_status().await?,
                }
            }
            Self::Purge { path, is_dry_run: false } => Report::Purged {
                purged: db.history().purge(&path, false).await?,
                is_dry_run: false,
                bucket: db.bucket_status().await?,
            },
            Self::CreateSnapshot(name) => {
                Report::Created(db.create_snapshot(name.as_deref()).await?)
            }
            Self::ListSnapshots => Report::Snapshots(db.snapshots().await?),
            Self::DeleteSnapshot(name) => {
                db.delete_snapshot(&name).await.map(|()| Report::Deleted(name))?
            }
            Self::Backup(folder) => Report::BackedUp(db.backup(folder, progress).await?),
            other => other.run_on_history(db.history()).await?,
        })
    }

    pub async fn run_in_folder(self, fs: &LocalFs) -> Result<Report> {
        Ok(match self {
            Self::Stats(folder) => Report::FolderStats(
                FolderStats::of(fs).await?,
                history_size(fs.history(), folder).await?,
            ),
            Self::Collect => Report::Collected { freed_bytes: fs.collect().await?, bucket: None },
            other => other.run_on_history(fs.history()).await?,
        })
    }

    /// The commands that are the same for every kind of store.
    async fn run_on_history(self, history: &dyn History) -> Result<Report> {
        Ok(match self {
            Self::Restore { path, when, is_dry_run: false } => {
                Report::Restored(history.restore(&path, Restore::to(when)).await?)
            }
            Self::Restore { path, when, is_dry_run: true } => {
                Report::Planned(history.restore(&path, Restore::to(when).dry_run()).await?)
            }
            Self::Purge { path, is_dry_run } => {
                let purged = history.purge(&path, is_dry_run).await?;
                Report::Purged { purged, is_dry_run, bucket: None }
            }
            _ => {
                let cause = "this command needs a db: or postgres:// store, not a plain folder";
                return Err(Error::from(ErrorKind::Unsupported).because(cause));
            }
        })
    }
}
