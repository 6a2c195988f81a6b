//! Bytes that change on disk are never served as good, and repair discards nothing readable.

use std::path::Path;

use tempfile::TempDir;
use vfs_core::conformance::noise;
use vfs_core::{ErrorKind, Update, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::simulated_disk::SimulatedDisk;
use crate::{assert_clean, empty, files_in, manual, names, open, path};

fn large() -> Vec<u8> {
    noise(1, 1_000_000)
}

/// A closed store. Purging rewrites the catalog, so that each row is in its file just once.
async fn filled() -> TempDir {
    let (folder, fs) = empty().await;
    fs.dir_create("/folder-name").await.unwrap();
    fs.file_write("/folder-name/large", &large()).await.unwrap();
    fs.copy_to("/folder-name/large", "/copy").await.unwrap();
    fs.file_write("/small-name", &noise(2, 5000)).await.unwrap();
    fs.purge(&path("/")).await.unwrap();
    folder
}

/// Changes one byte wherever `needle` occurs, `before` bytes ahead of it.
fn flip(folder: &Path, needle: &[u8], before: usize) {
    let mut count = 0;
    for file in files_in(folder) {
        let mut bytes = std::fs::read(&file).unwrap();
        let found: Vec<_> = bytes
            .windows(needle.len())
            .enumerate()
            .filter(|(_, w)| *w == needle)
            .map(|(at, _)| at)
            .collect();
        found.iter().for_each(|at| bytes[at - before] ^= 1);
        count += found.len();
        if !found.is_empty() {
            std::fs::write(file, bytes).unwrap();
        }
    }
    assert!(count > 0);
}

#[tokio::test]
async fn a_damaged_chunk_is_named_never_served_and_healed_by_an_upload() {
    // In the record's body, and in its header.
    for (offset, before) in [(500_000, 0), (0, 20)] {
        let folder = filled().await;
        flip(folder.path(), &large()[offset..][..32], before);
        let fs = open(folder.path()).await;
        assert_eq!(fs.file_read("/copy").await.unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(fs.file_read("/small-name").await.unwrap(), noise(2, 5000));
        assert_eq!(
            fs.check(|_| {}).await.unwrap().affected,
            [path("/copy"), path("/folder-name/large")]
        );
        let backup = TempDir::new().unwrap();
        assert_eq!(fs.backup(backup.path(), |_| {}).await.unwrap().damaged_chunks, 1);

        fs.file_write("/again", &large()).await.unwrap();
        assert!(fs.file_read("/copy").await.unwrap() == large());
        assert!(fs.repair(|_| {}).await.unwrap().is_clean());
        fs.backup(backup.path(), |_| {}).await.unwrap();
        assert_clean(&open(backup.path()).await).await;
    }
}

#[tokio::test]
async fn a_chunk_that_is_damaged_after_it_was_served_is_not_served_again() {
    let folder = filled().await;
    let fs = open(folder.path()).await;
    for offset in (0..large().len()).step_by(99_000) {
        assert!(fs.file_read("/copy").await.unwrap() == large());
        let mut stored = large()[offset..][..32].to_vec();
        flip(folder.path(), &stored, 0);
        assert_eq!(fs.file_read("/copy").await.unwrap_err().kind(), ErrorKind::Corrupt);
        stored[0] ^= 1;
        flip(folder.path(), &stored, 0);
    }
}

#[tokio::test]
async fn a_damaged_lookup_table_is_rebuilt() {
    let folder = filled().await;
    let table = folder.path().join("lookup");
    std::fs::write(&table, vec![0; table.metadata().unwrap().len() as usize]).unwrap();
    let fs = open(folder.path()).await;
    assert_eq!(fs.check(|_| {}).await.unwrap().affected.len(), 3);
    let report = fs.repair(|_| {}).await.unwrap();
    assert!(report.is_clean() && !report.repaired.is_empty(), "{report:?}");
    assert!(fs.file_read("/copy").await.unwrap() == large());
}

#[tokio::test]
async fn what_a_damaged_row_held_is_found_again() {
    let folder = filled().await;
    // The length of the name precedes it in the row, but not in the key.
    flip(folder.path(), b"\x0bfolder-name", 2);
    flip(folder.path(), b"\x0asmall-name", 2);
    let fs = open(folder.path()).await;
    assert_eq!(
        fs.dir_list("/").await.unwrap_err().kind(),
        ErrorKind::Corrupt,
        "never a short list"
    );
    assert_eq!(
        fs.check(|_| {}).await.unwrap().affected,
        [path("/folder-name"), path("/small-name")]
    );
    let report = fs.repair(|_| {}).await.unwrap();
    assert!(report.is_clean(), "{report:?}");
    let [file, directory] = &names(&fs, "/lost+found").await[..] else { panic!() };
    assert_eq!(fs.file_read(&format!("/lost+found/{file}")).await.unwrap(), noise(2, 5000));
    assert!(fs.file_read(&format!("/lost+found/{directory}/large")).await.unwrap() == large());
}

#[tokio::test]
async fn a_lost_catalog_is_refused_and_its_content_salvaged() {
    for remains in [None, Some(&b""[..]), Some(&[7; 9000])] {
        let folder = filled().await;
        let catalog = folder.path().join("catalog.redb");
        remains
            .map_or_else(|| std::fs::remove_file(&catalog), |bytes| std::fs::write(&catalog, bytes))
            .unwrap();
        let refusal = DbFs::open(folder.path(), manual()).await.err().unwrap();
        assert!(refusal.to_string().contains("--repair"), "{refusal}");
        let report = DbFs::repair_folder(folder.path(), |_| {}).await.unwrap();
        assert!(report.is_clean(), "{report:?}");
        let (fs, mut found) = (open(folder.path()).await, Vec::new());
        for name in names(&fs, "/lost+found").await {
            found.push(fs.file_read(&format!("/lost+found/{name}")).await.unwrap());
        }
        found.sort_by_key(Vec::len);
        assert!(found == [noise(2, 5000), large()]);
    }
}

#[tokio::test]
async fn what_only_a_damaged_snapshot_held_survives_the_repair() {
    let folder = filled().await;
    let fs = open(folder.path()).await;
    fs.set_retention(vfs_db::Retention::OFF).await.unwrap();
    fs.create_snapshot(Some("snapshot-name")).await.unwrap();
    fs.delete("/small-name").await.and(fs.purge(&path("/copy")).await).unwrap();
    drop(fs);
    flip(folder.path(), b"\x0dsnapshot-name", 0);
    let fs = open(folder.path()).await;
    assert!(fs.repair(|_| {}).await.unwrap().is_clean());
    let [name] = &names(&fs, "/.ourdav/snapshots").await[..] else { panic!() };
    assert!(
        fs.file_read(&format!("/.ourdav/snapshots/{name}/small-name")).await.unwrap()
            == noise(2, 5000)
    );
}

#[tokio::test]
async fn a_segment_that_was_lost_and_is_put_back_is_used_again() {
    let folder = filled().await;
    let fs = open(folder.path()).await;
    fs.file_write("/brief", &noise(3, 5000)).await.and(fs.delete("/brief").await).unwrap();
    fs.purge(&path("/brief")).await.unwrap();
    drop(fs);
    let is_segment = |file: &std::path::PathBuf| file.extension().is_some_and(|end| end == "log");
    let (segment, aside) =
        (files_in(folder.path()).filter(is_segment).max().unwrap(), folder.path().join(".aside"));
    std::fs::write(folder.path().join("00000099.log"), b"").unwrap();
    std::fs::rename(&segment, &aside).unwrap();
    assert!(!open(folder.path()).await.repair(|_| {}).await.unwrap().is_clean());
    std::fs::rename(&aside, &segment).unwrap();
    let fs = open(folder.path()).await;
    assert!(fs.file_read("/copy").await.unwrap() == large());
    assert_clean(&fs).await;
}

#[tokio::test]
async fn a_page_that_no_write_can_pass_ends_the_writing_but_not_the_reading() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.file_write("/gone-name", b"").await.and(fs.delete("/gone-name").await).unwrap();
    fs.file_write("/kept", b"kept").await.and(fs.dir_create("/filler").await).unwrap();
    // Pushes the trash's page out of the catalog's cache.
    for seed in 0..2000 {
        fs.update(&path("/filler"), Update::property("p", Some(&noise(seed, 20_000))))
            .await
            .unwrap();
    }
    let file = disk.shared().open("catalog.redb").unwrap();
    let catalog = disk.0.lock().power_loss(0).remove("catalog.redb").unwrap();
    for (offset, page) in (0..).step_by(4096).zip(catalog.chunks(4096)) {
        if page.windows(9).any(|bytes| bytes == b"gone-name") {
            // Neither a leaf nor a branch.
            file.write_at(offset, &[9]).unwrap();
        }
    }
    fs.file_write("/kept", b"later").await.unwrap();
    // It is acknowledged unless its commit is a checkpoint.
    let _ = fs.delete("/filler").await;
    for _ in 0..600 {
        if fs.check_health().await.is_err() {
            let refusal = fs.dir_create("/d").await.unwrap_err();
            assert!(refusal.to_string().contains("copy the files out"), "{refusal}");
            return assert_eq!(fs.file_read("/kept").await.unwrap(), b"later");
        }
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    panic!("it still takes writes");
}
