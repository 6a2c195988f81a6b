//! Files are served from memory until a commit changes them or a folder above them.

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use vfs_core::{Durability, ErrorKind, Existing, Extent, Update, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::checkpoints::{open_on, set_property};
use crate::simulated_disk::SimulatedDisk;
use crate::{empty, path};

/// Names are stored as typed, but filed in NFC.
const FOLDER: &str = "/top/cafe\u{301}";
const FILE: &str = "/top/cafe\u{301}/the\u{301}";

fn read_at_once(fs: &DbFs) -> Option<Vec<u8>> {
    fs.file_read(FILE).now_or_never().map(Result::unwrap)
}

async fn write_and_read(fs: &DbFs) {
    fs.dir_create("/top").await.and(fs.dir_create(FOLDER).await).unwrap();
    fs.file_write(FILE, b"old").await.and(fs.file_read(FILE).await).unwrap();
    assert_eq!(read_at_once(fs).unwrap(), b"old");
}

#[tokio::test]
async fn other_changes_leave_a_file_in_memory_but_not_its_folder() {
    let (_folder, fs) = empty().await;
    write_and_read(&fs).await;
    let before = fs.get(FOLDER).await.unwrap();
    fs.file_write(&format!("{FOLDER}/beside"), &[7; 100_000]).await.unwrap();
    assert_ne!(fs.get(FOLDER).await.unwrap().etag, before.etag);
    fs.dir_create("/top/other").await.and(fs.move_to("/top/other", "/moved").await).unwrap();
    assert_eq!(read_at_once(&fs).unwrap(), b"old");
}

#[tokio::test]
async fn a_change_of_the_file_shows_at_once() {
    let (_folder, fs) = empty().await;
    write_and_read(&fs).await;
    fs.file_write("/top/caf\u{e9}/th\u{e9}", b"new").await.unwrap();
    assert_eq!(fs.file_read(FILE).await.unwrap(), b"new");
    fs.symlink(&path("/link"), FILE).await.unwrap();
    fs.update(&path("/link"), Update::property("p", Some(b"set"))).await.unwrap();
    assert_eq!(fs.get(FILE).await.unwrap().properties["p"], b"set");
}

#[tokio::test]
async fn a_change_at_the_end_of_a_commit_too_large_for_memory_shows_at_once() {
    let (_folder, fs) = empty().await;
    fs.dir_create("/long").await.unwrap();
    let create = async |number| fs.file_write(&format!("/long/{number:0>1000}"), b"").await;
    try_join_all((0..600).map(create)).await.unwrap();
    write_and_read(&fs).await;
    fs.copy(&path("/long"), &path("/top"), Existing::Replace, Extent::Tree).await.unwrap();
    assert_eq!(fs.file_read(FILE).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_change_anywhere_on_the_way_shows_at_once() {
    for changed in ["/top", FOLDER, FILE] {
        let (_folder, fs) = empty().await;
        write_and_read(&fs).await;
        fs.move_to(changed, "/away").await.unwrap();
        assert_eq!(fs.file_read(FILE).await.unwrap_err().kind(), ErrorKind::NotFound, "{changed}");
        fs.move_to("/away", changed).await.unwrap();
        assert_eq!(fs.file_read(FILE).await.unwrap(), b"old");
        fs.delete(changed).await.unwrap();
        assert_eq!(fs.get(FILE).await.unwrap_err().kind(), ErrorKind::NotFound, "{changed}");
    }
}

#[tokio::test]
async fn memory_agrees_with_the_catalog_after_any_failed_commit() {
    let mut losses = 0;
    for skipped in 0.. {
        let disk = SimulatedDisk::default();
        let fs = open_on(&disk, Durability::Unsynced).await;
        write_and_read(&fs).await;
        let failing = disk.0.lock().operations + skipped + 1;
        disk.0.lock().failing = Some(failing);
        let _ = set_property(&fs, "/", 1_048_500).await;
        disk.0.lock().failing = None;
        let is_last = disk.0.lock().operations < failing;
        let is_remembered = fs.exists(FILE).await.unwrap();
        assert_eq!(is_remembered, fs.dir_list(FOLDER).await.is_ok(), "operation {skipped}");
        losses += usize::from(!is_remembered);
        if is_last {
            return assert!(is_remembered && losses > 0);
        }
    }
}
