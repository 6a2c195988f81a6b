//! Copies and restores that take many transactions.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use vfs_core::{Existing, Extent, Result, Vfs, VfsExt};
use vfs_db::{DbFs, Retention, When};

use crate::simulated_disk::SimulatedDisk;
use crate::{assert_clean, empty, manual, names, path};

/// The bytes in `/big`: one for each of its files, which lie in as many folders.
const BIG: u64 = 2048;

fn copy<'a>(fs: &'a DbFs, from: &'a str, to: &'a str) -> BoxFuture<'a, Result<()>> {
    async move { fs.copy(&path(from), &path(to), Existing::Replace, Extent::Tree).await.map(drop) }
        .boxed()
}

async fn rename(fs: &DbFs, from: &str, to: &str) {
    fs.rename(&path(from), &path(to), Existing::Keep).await.unwrap();
}

async fn make_big(fs: &DbFs) {
    fs.dir_create("/big").await.and(fs.file_write("/big/f", b"x").await).unwrap();
    for doubling in 0..BIG.ilog2() {
        copy(fs, "/big", "/half").await.unwrap();
        rename(fs, "/half", &format!("/big/{doubling}")).await;
    }
}

async fn size(fs: &DbFs, folder: &str) -> u64 {
    fs.usage(&path(folder)).await.unwrap()
}

/// Lets `work` submit one transaction, and commits a small write behind it. True once `work` ends.
async fn step(fs: &DbFs, work: &mut BoxFuture<'_, Result<()>>) -> bool {
    let ended = work.now_or_never().map(Result::unwrap);
    fs.file_write("/small", b"y").await.unwrap();
    ended.is_some()
}

async fn assert_nothing_is_left(fs: &DbFs) {
    for name in names(fs, "/").await {
        fs.remove(&path(&format!("/{name}"))).await.unwrap();
    }
    fs.set_retention(Retention::OFF).await.and(fs.collect().await).unwrap();
    assert_eq!(fs.stats().await.unwrap().chunks, 0);
    assert_clean(fs).await;
}

#[tokio::test]
async fn writes_checks_and_collection_go_on_beside_a_copy_that_shows_only_whole() {
    let (_folder, fs) = empty().await;
    make_big(&fs).await;
    fs.dir_create("/copy").await.and(fs.file_write("/copy/old", b"old").await).unwrap();
    let (mut copying, mut sizes) = (copy(&fs, "/big", "/copy"), Vec::new());
    while !step(&fs, &mut copying).await {
        sizes.push(size(&fs, "/copy").await);
        fs.collect().await.unwrap();
        assert_clean(&fs).await;
    }
    // The last transaction may end within the step that submits it, and then leaves no size here.
    sizes.pop_if(|last| *last == BIG);
    assert_eq!(size(&fs, "/copy").await, BIG);
    assert!(sizes.len() >= 3 && sizes.iter().all(|&size| size == 3), "{sizes:?}");
    assert_eq!(fs.file_read("/copy/10/9/8/f").await.unwrap(), b"x");
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_source_that_changes_meanwhile_is_copied_as_of_one_instant() {
    let (_folder, fs) = empty().await;
    make_big(&fs).await;
    fs.dir_create("/above").await.unwrap();
    rename(&fs, "/big", "/above/big").await;
    for (above, file) in [("/above", "/big/1/f"), ("/away", "/big/2/f")] {
        let before = fs.tree("/above/big").await.unwrap();
        let mut copying = copy(&fs, "/above/big", "/copy");
        assert!(!step(&fs, &mut copying).await);
        if above == "/away" {
            rename(&fs, "/above", above).await;
        }
        // The first step has copied the top's own members, but not those of this subfolder.
        rename(&fs, &format!("{above}{file}"), &format!("{above}/big/from-{}", &above[1..])).await;
        if above == "/away" {
            rename(&fs, above, "/above").await;
        }
        let mut steps = 0;
        while !step(&fs, &mut copying).await {
            steps += 1;
        }
        assert!(steps >= 2, "it has begun again in one transaction");
        assert_eq!(fs.tree("/copy").await.unwrap().replacen("copy", "big", 1), before);
        assert_eq!(size(&fs, "/copy").await, BIG);
    }
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_copy_whose_source_expires_meanwhile_fails_and_shows_nothing() {
    let (_folder, fs) = empty().await;
    make_big(&fs).await;
    fs.remove(&path("/big")).await.unwrap();
    let trashed = format!("/.ourdav/trash/{}", names(&fs, "/.ourdav/trash").await[0]);
    copy(&fs, &trashed, "/back").await.unwrap();
    assert_eq!(size(&fs, "/back").await, BIG);
    let mut copying = copy(&fs, &trashed, "/copy");
    assert!(!step(&fs, &mut copying).await);
    fs.set_retention(Retention::OFF).await.and(fs.collect().await).unwrap();
    assert_eq!(copying.await.unwrap_err().kind(), vfs_core::ErrorKind::NotFound);
    assert_eq!(names(&fs, "/").await, ["back", "small"]);
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_power_loss_between_two_steps_leaves_nothing_of_the_copy() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    make_big(&fs).await;
    let mut copying = copy(&fs, "/big", "/copy");
    for seed in 0..2 {
        assert!(!step(&fs, &mut copying).await);
        let after = SimulatedDisk::from(&disk.0.lock().power_loss(seed));
        let fs = DbFs::open_on(after.shared(), manual()).await.unwrap();
        assert_clean(&fs).await;
        assert_eq!(names(&fs, "/").await, ["big", "small"]);
        assert_eq!(size(&fs, "/").await, BIG + 1);
        assert_nothing_is_left(&fs).await;
    }
}

#[tokio::test]
async fn writes_go_on_beside_a_restore_that_shows_only_whole() {
    let (_folder, fs) = empty().await;
    make_big(&fs).await;
    fs.dir_create("/home").await.and(fs.file_write("/home/f", b"1").await).unwrap();
    rename(&fs, "/big", "/home/big").await;
    fs.create_snapshot(Some("before")).await.unwrap();
    for is_disturbed in [false, true] {
        fs.remove(&path("/home/big"))
            .await
            .and(fs.file_write("/home/f", b"22").await.map(drop))
            .unwrap();
        let (home, before) = (path("/home"), When::Snapshot("before".into()));
        let (mut restoring, mut sizes) =
            (fs.restore(&home, before).map(|it| it.map(drop)).boxed(), Vec::new());
        // The comparison runs first, on another thread.
        assert!(!step(&fs, &mut restoring).await);
        tokio::time::sleep(Duration::from_millis(100)).await;
        while !step(&fs, &mut restoring).await {
            if is_disturbed && sizes.is_empty() {
                fs.file_write("/home/f", b"33").await.unwrap();
            }
            sizes.push(size(&fs, "/home").await);
            fs.collect().await.unwrap();
        }
        // The last transaction may end within the step that submits it.
        sizes.pop_if(|last| *last == BIG + 1);
        assert_eq!(size(&fs, "/home").await, BIG + 1);
        assert!(sizes.len() >= 4 && sizes.iter().all(|&size| size == 2), "{sizes:?}");
        assert_clean(&fs).await;
    }
    let versions = names(&fs, "/home/.ourdav/versions/f").await;
    let mut contents = Vec::new();
    for version in versions {
        contents.push(
            fs.file_read(format!("/home/.ourdav/versions/f/{version}").as_str()).await.unwrap(),
        );
    }
    assert!(contents.contains(&b"33".to_vec()), "the write that came between is a version");
}

/// Begins to restore `/work` to the snapshot `before`, and returns once a part has been built.
async fn half_restored(fs: &DbFs) -> BoxFuture<'_, Result<()>> {
    let when = When::Snapshot("before".into());
    let mut restoring = async move { fs.restore(&path("/work"), when).await.map(drop) }.boxed();
    assert!(!step(fs, &mut restoring).await);
    // The comparison runs first, on another thread.
    tokio::time::sleep(Duration::from_millis(300)).await;
    for _ in 0..3 {
        assert!(!step(fs, &mut restoring).await);
    }
    restoring
}

#[tokio::test]
async fn a_restore_keeps_what_is_moved_meanwhile_into_a_folder_that_it_removes() {
    let (_folder, fs) = empty().await;
    make_big(&fs).await;
    fs.dir_create("/work").await.and(fs.file_write("/work/x", b"kept").await).unwrap();
    rename(&fs, "/big", "/work/big").await;
    fs.create_snapshot(Some("before")).await.unwrap();
    fs.delete("/work/big").await.and(fs.dir_create("/work/new").await).unwrap();
    let restoring = half_restored(&fs).await;
    rename(&fs, "/work/x", "/work/new/x").await;
    restoring.await.unwrap();
    assert_eq!(names(&fs, "/work").await, ["big", "x"]);
    assert_eq!(size(&fs, "/work").await, BIG + 4);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn what_is_purged_during_a_copy_or_a_restore_does_not_come_back() {
    for is_restore in [false, true] {
        let (_folder, fs) = empty().await;
        make_big(&fs).await;
        fs.dir_create("/work").await.unwrap();
        rename(&fs, "/big", "/work/big").await;
        fs.create_snapshot(Some("before")).await.and(fs.delete("/work/big").await).unwrap();
        let mut work = match is_restore {
            true => half_restored(&fs).await,
            false => copy(&fs, "/.ourdav/snapshots/before/work/big", "/work/big"),
        };
        assert!(is_restore || !step(&fs, &mut work).await);
        // The first step has copied this file.
        fs.purge(&path("/work/big/f")).await.unwrap();
        work.await.unwrap();
        assert!(!names(&fs, "/work/big").await.contains(&"f".to_owned()));
        assert_eq!(size(&fs, "/work").await, BIG - 1);
        assert_clean(&fs).await;
    }
}

#[tokio::test]
async fn a_folder_that_is_thinned_during_a_copy_is_not_copied_in_part() {
    let (_folder, fs) = empty().await;
    fs.set_homes(None).await.unwrap();
    make_big(&fs).await;
    fs.dir_create("/work").await.unwrap();
    rename(&fs, "/big", "/work/big").await;
    let source = format!("/.ourdav/at/{}/work", jiff::Timestamp::now());
    fs.delete("/work/big").await.unwrap();
    let mut copying = copy(&fs, &source, "/copy");
    assert!(!step(&fs, &mut copying).await);
    fs.thin_history(&path("/work"), 0).await.and(fs.collect().await).unwrap();
    copying.await.unwrap();
    assert!(names(&fs, "/copy").await.is_empty());
    assert_clean(&fs).await;
}
