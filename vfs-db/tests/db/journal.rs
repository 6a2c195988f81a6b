//! Commits that only the journal holds.

use std::path::Path;

use vfs_core::conformance::noise;
use vfs_core::{Detail, Links, Update, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::fixture::copy_of;
use crate::simulated_disk::SimulatedDisk;
use crate::{assert_clean, files_in, manual, names, open, path};

/// The fixture's records: `/late/tiny` is written, then `/late/chunked`, and then the first is moved.
fn flip_in_record(folder: &Path, number: usize) {
    let mut journal = std::fs::read(folder.join("journal")).unwrap();
    journal[number * 4096 + 50] ^= 1;
    std::fs::write(folder.join("journal"), journal).unwrap();
}

#[tokio::test]
async fn a_torn_last_record_is_a_commit_that_never_was() {
    let folder = copy_of("format-2");
    flip_in_record(folder.path(), 2);
    let fs = open(folder.path()).await;
    assert_eq!(names(&fs, "/late").await, ["chunked", "tiny"]);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn a_damaged_or_missing_journal_is_refused_and_its_content_salvaged() {
    for (is_missing, kept) in [(false, &["tiny"][..]), (true, &[])] {
        let folder = copy_of("format-2");
        match is_missing {
            true => std::fs::remove_file(folder.path().join("journal")).unwrap(),
            false => flip_in_record(folder.path(), 1),
        }
        for _ in ["at first", "and again"] {
            let refusal = DbFs::open(folder.path(), manual()).await.err().unwrap();
            assert!(refusal.to_string().contains("--repair"), "{refusal}");
        }
        assert!(DbFs::repair_folder(folder.path(), |_| {}).await.unwrap().is_clean());
        let fs = open(folder.path()).await;
        assert_eq!(names(&fs, "/late").await, kept);
        assert_eq!(fs.file_read("/note.txt").await.unwrap(), b"second");
        let [found] = &names(&fs, "/lost+found").await[..] else { panic!() };
        let content = fs.file_read(&format!("/lost+found/{found}")).await.unwrap();
        assert_eq!(content, b"journaled ".repeat(100));
        let is_kept =
            |file: std::path::PathBuf| file.extension().is_some_and(|end| end == "damaged");
        assert_eq!(files_in(folder.path()).any(is_kept), !is_missing);
    }
}

#[tokio::test]
async fn a_journal_that_fills_up_starts_over_and_loses_nothing() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.file_write("/f", b"").await.unwrap();
    // The one of a million bytes overflows it alone, and the short ones lie over older records.
    let sizes = [300_000, 300_000, 300_000, 300_000, 10, 1_048_500, 10, 10];
    for (seed, size) in (0..).zip(sizes) {
        let value = noise(seed, size);
        fs.update(&path("/f"), Update::property("p", Some(&value))).await.unwrap();
        let image = disk.0.lock().power_loss(seed);
        assert!(image["journal"].len() <= 1 << 20);
        let after = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
        let entry = after.stat(&path("/f"), Links::Keep, Detail::Properties).await.unwrap();
        assert!(entry.properties["p"] == value, "after {seed}");
        assert_clean(&after).await;
    }
}

#[tokio::test]
async fn a_power_loss_during_the_replay_loses_nothing() {
    let folder = copy_of("format-2");
    let read = |file: std::path::PathBuf| {
        (file.file_name().unwrap().display().to_string(), std::fs::read(file).unwrap())
    };
    let disk = SimulatedDisk::from(&files_in(folder.path()).map(read).collect());
    disk.0.lock().images = Some(Vec::new());
    DbFs::open_on(disk.shared(), manual()).await.unwrap().dir_create("/next").await.unwrap();
    let images = disk.0.lock().images.take().unwrap();
    assert!(images.len() > 5);
    for (image, _) in images {
        let fs = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
        assert_eq!(names(&fs, "/late").await, ["chunked", "moved"]);
        assert_clean(&fs).await;
    }
}
