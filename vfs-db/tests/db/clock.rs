//! A store of an earlier release, which has no note of its clock, meets a clock that has jumped.

use std::time::Duration;

use vfs_core::VfsExt;
use vfs_db::Retention;

use crate::fixture::copy_of;
use crate::{names, open};

/// Its history is as old as the fixture, so it expires if the present time is believed at once.
async fn assert_history_outlasts_a_collection(folder: &std::path::Path) {
    let fs = open(folder).await;
    let mut retention = Retention::default();
    retention.age = Some(Duration::from_secs(3600));
    fs.set_retention(retention).await.unwrap();
    fs.collect().await.unwrap();
    assert_eq!(names(&fs, "/.ourdav/trash").await.len(), 1);
}

#[tokio::test]
async fn a_commit_without_upkeep_does_not_vouch_for_the_clock() {
    let folder = copy_of("format-1");
    open(folder.path()).await.dir_create("/by-a-command").await.unwrap();
    assert_history_outlasts_a_collection(folder.path()).await;
}

#[tokio::test]
async fn a_backup_does_not_vouch_for_the_clock() {
    let (folder, backup) = (copy_of("format-1"), tempfile::tempdir().unwrap());
    open(folder.path()).await.backup(backup.path(), |_| {}).await.unwrap();
    assert_history_outlasts_a_collection(backup.path()).await;
}
