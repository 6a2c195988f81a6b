//! Deep change markers where the kernel tells nothing.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use vfs_core::{Durability, ErrorKind, Subtree, Vfs, VfsExt, conformance};
use vfs_local::{IndexLimits, LocalFs};

use crate::open;

const NEVER: Duration = Duration::from_secs(100_000);

pub async fn subtree(fs: &LocalFs, name: &str) -> Subtree {
    fs.subtree(&name.parse().unwrap()).await.unwrap()
}

/// A folder with `a/b/c/f` of four bytes, and an empty `z`.
pub fn deep() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::create_dir_all(folder.path().join("a/b/c")).unwrap();
    fs::create_dir(folder.path().join("z")).unwrap();
    fs::write(folder.path().join("a/b/c/f"), "AAAA").unwrap();
    folder
}

pub fn limited(folder: &Path, limits: IndexLimits) -> LocalFs {
    let fs = LocalFs::open(folder, Durability::Unsynced).unwrap();
    fs.limit_index(limits);
    fs
}

#[tokio::test]
async fn a_subtree_outlasts_a_restart_unless_it_has_changed_meanwhile() {
    let folder = deep();
    let before = subtree(&open(folder.path()), "/").await;
    assert_eq!(before.size, 4);
    assert_eq!(subtree(&open(folder.path()), "/").await, before);
    fs::write(folder.path().join("a/b/c/f"), "BBBBB").unwrap();
    let after = subtree(&open(folder.path()), "/").await;
    assert!(after.tag != before.tag && after.size == 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn own_changes_reach_subtrees_at_once_without_watches_or_room() {
    let folder = TempDir::new().unwrap();
    let fs = limited(folder.path(), IndexLimits { bytes: 900, watches: 0, interval: NEVER });
    conformance::run_subtrees(Arc::new(fs)).await;
}

#[tokio::test]
async fn unwatched_subtrees_are_read_again_after_the_interval() {
    for (bytes, watches) in [(1 << 20, 0), (1 << 20, 2), (600, 100)] {
        let folder = deep();
        let rare = limited(folder.path(), IndexLimits { bytes, watches, interval: NEVER });
        let interval = Duration::from_millis(50);
        let often = limited(folder.path(), IndexLimits { bytes, watches, interval });
        let before = subtree(&rare, "/").await;
        assert_eq!(subtree(&often, "/").await, before);
        fs::write(folder.path().join("a/b/c/f"), "BBBBB").unwrap();
        let deadline = Instant::now() + Duration::from_secs(120);
        while subtree(&often, "/").await.size != 5 {
            assert!(Instant::now() < deadline, "it was never read again");
            tokio::time::sleep(interval).await;
        }
        assert_eq!(subtree(&rare, "/").await, before, "a limit was passed: {bytes}, {watches}");
    }
}

#[tokio::test]
async fn a_restore_from_history_changes_the_subtree_and_history_takes_no_room_in_it() {
    let folder = deep();
    let fs =
        limited(folder.path(), IndexLimits { watches: 0, interval: NEVER, ..Default::default() });
    fs.keep_history(None).await.unwrap();
    let item = fs.remove_to_trash(&"/a/b".parse().unwrap()).await.unwrap().unwrap();
    assert_eq!(subtree(&fs, "/").await.size, 0);
    vfs_core::history::put_back(&fs, &item).await.unwrap();
    assert_eq!(subtree(&fs, "/").await.size, 4);
    assert_eq!(fs.file_read("/a/b/c/f").await.unwrap(), b"AAAA");
}

#[tokio::test]
async fn a_deleted_folder_has_no_empty_subtree() {
    let folder = deep();
    let fs = open(folder.path());
    subtree(&fs, "/").await;
    drop(folder);
    let error = fs.subtree(&"/".parse().unwrap()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
}
