//! A backup mends the one before, and never makes it worse.

use vfs_core::conformance::noise;
use vfs_core::{ErrorKind, VfsExt};
use vfs_db::DbFs;

use crate::simulated_disk::{Image, SimulatedDisk};
use crate::{assert_clean, manual};

const SEGMENT: &str = "00000001.log";

fn files() -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..4).map(|n| (format!("/file-{n}"), noise(n, [300, 5000, 50_000, 300_000][n as usize])))
}

/// A closed store, and its backup.
async fn backed_up() -> (Image, Image) {
    let [disk, backup] = [(); 2].map(|()| SimulatedDisk::default());
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    for (name, content) in files() {
        fs.file_write(&name, &content).await.unwrap();
    }
    fs.backup_to(backup.shared(), |_| {}).await.unwrap();
    drop(fs);
    (disk.0.lock().kill(), backup.0.lock().kill())
}

async fn open(image: &Image) -> DbFs {
    DbFs::open_on(SimulatedDisk::from(image).shared(), manual()).await.unwrap()
}

async fn assert_whole(backup: &SimulatedDisk) {
    let fs = DbFs::open_on(backup.shared(), manual()).await.unwrap();
    assert_clean(&fs).await;
    for (name, content) in files() {
        assert!(fs.file_read(&name).await.unwrap() == content, "{name}");
    }
}

#[tokio::test]
async fn the_next_backup_mends_a_damaged_one() {
    let (source, backup) = backed_up().await;
    let source = open(&source).await;
    type Damage = fn(&mut Vec<u8>);
    let cases: [(&str, Option<Damage>, bool); 6] = [
        (SEGMENT, None, true),
        (SEGMENT, Some(|bytes| bytes[9000] ^= 1), true),
        (SEGMENT, Some(|bytes| bytes.truncate(9000)), true),
        // In a record that holds no chunk.
        (SEGMENT, Some(|bytes| bytes[10] ^= 1), false),
        ("lookup", Some(|bytes| bytes.fill(0)), true),
        ("checkpoint", None, false),
    ];
    for (name, damage, costs_chunks) in cases {
        let mut image = backup.clone();
        match damage {
            Some(damage) => damage(image.get_mut(name).unwrap()),
            None => drop(image.remove(name)),
        }
        let disk = SimulatedDisk::from(&image);
        let report = source.backup_to(disk.shared(), |_| {}).await.unwrap();
        assert_eq!((report.mended_chunks > 0, report.damaged_chunks), (costs_chunks, 0), "{name}");
        assert_whole(&disk).await;
        assert_eq!(source.backup_to(disk.shared(), |_| {}).await.unwrap().copied_bytes, 0);
        assert_whole(&disk).await;
    }
}

#[tokio::test]
async fn a_damaged_source_does_not_spoil_its_backup() {
    let (source, backup) = backed_up().await;
    let (mut without_content, disk) = (source.clone(), SimulatedDisk::from(&backup));
    without_content.remove(SEGMENT);
    let report = open(&without_content).await.backup_to(disk.shared(), |_| {}).await.unwrap();
    assert_eq!(report.damaged_chunks, 0);
    assert_whole(&disk).await;

    let mut with_a_bad_row = source;
    let catalog = with_a_bad_row.get_mut("catalog.redb").unwrap();
    for at in 0..catalog.len() {
        if catalog[at..].starts_with(b"\x06file-1") {
            catalog[at + 1] = b'?';
        }
    }
    let refusal = open(&with_a_bad_row).await.backup_to(disk.shared(), |_| {}).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Corrupt);
    assert_whole(&disk).await;
}
