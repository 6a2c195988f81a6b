//! The folder of a store: its lock, its making, and the file FORMAT.

use std::fs::{self, File};

use tempfile::TempDir;
use vfs_core::{ErrorKind, VfsExt};
use vfs_db::DbFs;

use crate::{empty, files_in, manual, open};

/// The folder's own lock is the one that earlier releases take.
#[tokio::test]
async fn either_lock_keeps_a_second_opener_from_touching_the_store() {
    for name in ["lock", "."] {
        let (folder, store) = empty().await;
        let other = File::open(folder.path().join(name)).unwrap();
        assert!(other.try_lock().is_err(), "{name} is not locked");
        drop(store);
        other.lock().unwrap();
        // Opening would refuse the first as damage, and make the second again.
        fs::write(folder.path().join("FORMAT"), "").unwrap();
        fs::remove_file(folder.path().join("lookup")).unwrap();
        let refusal = DbFs::open(folder.path(), manual()).await.err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::Unavailable);
        let refusal = DbFs::repair_folder(folder.path(), |_| {}).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unavailable);
        assert!(!folder.path().join("lookup").exists());
    }
}

#[tokio::test]
async fn no_store_or_backup_is_made_under_a_missing_parent() {
    let (home, (_folder, source)) = (TempDir::new().unwrap(), empty().await);
    let place = home.path().join("disk/store");
    for refusal in
        [DbFs::open(&place, manual()).await.err(), source.backup(&place, |_| {}).await.err()]
    {
        let cause = format!("there is no folder {}/disk; mount", home.path().display());
        assert!(refusal.unwrap().to_string().contains(&cause));
    }
    assert_eq!(files_in(home.path()).count(), 0);
    fs::create_dir(home.path().join("disk")).unwrap();
    open(&place).await;
}

#[tokio::test]
async fn a_folder_that_is_not_a_store_is_left_as_it_is() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("letter"), "mine").unwrap();
    assert!(DbFs::open(folder.path(), manual()).await.is_err());
    assert!(DbFs::repair_folder(folder.path(), |_| {}).await.is_err());
    assert_eq!(files_in(folder.path()).count(), 1);
    fs::write(folder.path().join("FORMAT"), "mine").unwrap();
    assert!(DbFs::repair_folder(folder.path(), |_| {}).await.is_err());
    assert_eq!(fs::read(folder.path().join("FORMAT")).unwrap(), b"mine");
}

#[tokio::test]
async fn a_repair_writes_the_format_again_unless_it_is_a_newer_one() {
    let (folder, store) = empty().await;
    store.file_write("/f", b"kept").await.unwrap();
    drop(store);
    let file = folder.path().join("FORMAT");
    for remains in
        [None, Some(""), Some("ourdav stord, format 4\n"), Some("ourdav store, format 0")]
    {
        remains.map_or_else(|| fs::remove_file(&file), |text| fs::write(&file, text)).unwrap();
        let refusal = DbFs::open(folder.path(), manual()).await.err().unwrap();
        assert!(refusal.kind() == ErrorKind::Corrupt && refusal.to_string().contains("--repair"));
        let report = DbFs::repair_folder(folder.path(), |_| {}).await.unwrap();
        assert!(report.is_clean() && report.repaired[0].contains("FORMAT"), "{report:?}");
        assert_eq!(open(folder.path()).await.file_read("/f").await.unwrap(), b"kept");
    }
    fs::write(&file, "ourdav store, format 99\n").unwrap();
    let refusal = DbFs::repair_folder(folder.path(), |_| {}).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unsupported);
}

#[tokio::test]
async fn a_store_that_has_lost_its_catalog_and_content_is_not_taken_for_a_new_one() {
    let (folder, store) = empty().await;
    store.file_write("/f", b"lost").await.unwrap();
    drop(store);
    for name in ["catalog.redb", "00000001.log"] {
        fs::remove_file(folder.path().join(name)).unwrap();
    }
    let refusal = DbFs::open(folder.path(), manual()).await.err().unwrap();
    assert!(refusal.to_string().contains("the catalog is missing"), "{refusal}");
    let report = DbFs::repair_folder(folder.path(), |_| {}).await.unwrap();
    assert!(report.is_clean() && !report.repaired.is_empty(), "{report:?}");
}
