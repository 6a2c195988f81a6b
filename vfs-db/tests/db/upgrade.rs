//! A store of format 4 becomes one of format 5, whatever writes to it first and wherever that stops.

use std::path::Path;

use vfs_core::{Assign, Durability, Vfs, VfsExt};
use vfs_db::{DbFs, Options};

use crate::fixture::copy_of;
use crate::simulated_disk::{Image, SimulatedDisk};
use crate::{assert_clean, empty, files_in, manual, open, path};

const NEWEST: &[u8] = b"ourdav store, format 5\n";

fn format_of(folder: &Path) -> Vec<u8> {
    std::fs::read(folder.join("FORMAT")).unwrap()
}

/// Takes from a closed store what format 5 has added.
fn make_format_4(folder: &Path) {
    let database = redb::Database::open(folder.join("catalog.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let meta = redb::TableDefinition::<&[u8], &[u8]>::new("meta");
    let is_older = |key: &[u8]| !key.starts_with(b"~") && key != b"indexing";
    transaction.open_table(meta).unwrap().retain(|key, _| is_older(key)).unwrap();
    transaction.commit().unwrap();
    std::fs::write(folder.join("FORMAT"), "ourdav store, format 4\n").unwrap();
}

async fn is_indexed(fs: &DbFs, name: &str) -> bool {
    fs.identify(&path(name), Assign::Never).await.is_ok()
}

#[tokio::test]
async fn commits_that_pass_the_journal_by_raise_the_format_too() {
    let mut unsynced = manual();
    unsynced.durability = Durability::Unsynced;
    let folder = copy_of("format-4");
    DbFs::open(folder.path(), unsynced).await.unwrap().dir_create("/new").await.unwrap();
    assert_eq!(format_of(folder.path()), NEWEST);

    let folder = copy_of("format-4");
    drop(DbFs::open(folder.path(), Options::default()).await.unwrap());
    assert_eq!(format_of(folder.path()), NEWEST);
}

#[tokio::test]
async fn indexing_goes_on_after_a_power_loss_between_two_batches() {
    let (folder, fs) = empty().await;
    fs.dir_create("/0").await.and(fs.file_write("/0/f", b"first").await).unwrap();
    // Doubling makes about 6,100 rows, which is more than one batch.
    for n in 1..=10 {
        fs.dir_create(&format!("/{n}")).await.unwrap();
        for half in ["a", "b"] {
            let (from, to) = (path(&format!("/{}", n - 1)), path(&format!("/{n}/{half}")));
            fs.copy(&from, &to, vfs_core::Existing::Keep, vfs_core::Extent::Tree).await.unwrap();
        }
    }
    fs.dir_create("/last").await.and(fs.file_write("/last/f", b"last").await).unwrap();
    drop(fs);
    make_format_4(folder.path());

    let read = |file: std::path::PathBuf| {
        (file.file_name().unwrap().display().to_string(), std::fs::read(file).unwrap())
    };
    let disk = SimulatedDisk::from(&files_in(folder.path()).map(read).collect());
    disk.0.lock().images = Some(Vec::new());
    drop(DbFs::open_on(disk.shared(), Options::default()).await.unwrap());
    let images = disk.0.lock().images.take().unwrap();
    let mut halfway = None::<Image>;
    for (image, _) in images {
        let fs = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
        if is_indexed(&fs, "/0/f").await {
            assert_eq!(image["FORMAT"], NEWEST);
            halfway = if is_indexed(&fs, "/last/f").await { halfway } else { Some(image) };
        }
    }
    let disk = SimulatedDisk::from(&halfway.expect("a power loss between the batches"));
    let fs = DbFs::open_on(disk.shared(), Options::default()).await.unwrap();
    for name in ["/0/f", "/10/b/b/b/b/b/b/b/b/b/b/f", "/last/f"] {
        assert!(is_indexed(&fs, name).await, "{name}");
    }
    assert_clean(&fs).await;
}

#[tokio::test]
async fn a_backup_of_format_4_is_continued_as_format_5() {
    let (source, backup) = (copy_of("format-4"), tempfile::tempdir().unwrap());
    open(source.path()).await.backup(backup.path(), |_| {}).await.unwrap();
    make_format_4(backup.path());

    let fs = DbFs::open(source.path(), Options::default()).await.unwrap();
    let report = fs.backup(backup.path(), |_| {}).await.unwrap();
    assert!(report.reused_bytes > 0 && report.copied_bytes == 0, "{report:?}");
    assert_eq!(format_of(backup.path()), NEWEST);
    let (restored, file) = (open(backup.path()).await, path("/late/moved"));
    assert_eq!(
        restored.identify(&file, Assign::Never).await.unwrap(),
        fs.identify(&file, Assign::Never).await.unwrap()
    );
    assert_clean(&restored).await;
}
