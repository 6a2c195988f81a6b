//! Commits that only the journal holds.

use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;
use vfs_core::conformance::noise;
use vfs_core::{Detail, Links, Update, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::fixture::copy_of;
use crate::simulated_disk::{Image, SimulatedDisk};
use crate::{assert_clean, files_in, manual, names, open, path};

/// The fixture's records: `/late/tiny` is written, then `/late/chunked`, and then the first is moved.
pub fn flip_in_record(folder: &Path, number: usize) {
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
    for (is_missing, kept) in [(false, &["moved"][..]), (true, &[])] {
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
async fn rows_that_outgrow_the_memory_lose_nothing() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.file_write("/f", b"").await.unwrap();
    // The one of a million bytes is too much alone, and the short ones lie over older records.
    let sizes = [300_000, 300_000, 300_000, 300_000, 10, 1_048_500, 10, 10];
    for (seed, size) in (0..).zip(sizes) {
        let value = noise(seed, size);
        fs.update(&path("/f"), Update::property("p", Some(&value))).await.unwrap();
        let image = disk.0.lock().power_loss(seed);
        assert!(image["journal"].len() < 2 << 20, "the largest went into the journal");
        let after = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
        let entry = after.stat(&path("/f"), Links::Keep, Detail::Properties).await.unwrap();
        assert!(entry.properties["p"] == value, "after {seed}");
        assert_clean(&after).await;
    }
}

#[tokio::test]
async fn a_small_file_takes_one_sync_and_an_equal_one_no_room() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    let (content, mut fewest_syncs) = (noise(1, 16 << 10), usize::MAX);
    // A checkpoint may come during any one of them.
    for number in 0..5 {
        let before = disk.0.lock().syncs;
        fs.file_write(&format!("/{number}"), &content[number..]).await.unwrap();
        fewest_syncs = fewest_syncs.min(disk.0.lock().syncs - before);
    }
    assert_eq!(fewest_syncs, 1);
    fs.file_write("/equal", &content).await.unwrap();
    // Only then is the log sure to have all.
    drop(fs);
    let log_bytes = disk.shared().open("00000001.log").unwrap().size().unwrap();
    let five_files = 5 * content.len() as u64;
    assert!((five_files..five_files + 1000).contains(&log_bytes), "{log_bytes}");
}

#[tokio::test]
async fn a_small_file_does_not_wait_while_a_full_segment_is_synced() {
    let (disk, small, large) = (SimulatedDisk::default(), noise(1, 1000), noise(2, 3 << 20));
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.dir_create("/d").await.unwrap();
    disk.0.lock().holds_log = true;
    let write_small = async {
        while !disk.0.lock().has_held_log {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        fs.file_write("/small", &small).await.unwrap();
        (fs.file_read("/small").await.unwrap(), disk.0.lock().power_loss(0))
    };
    let meanwhile = async {
        let outcome = tokio::time::timeout(Duration::from_secs(60), write_small).await;
        disk.0.lock().holds_log = false;
        outcome
    };
    let (uploaded, meanwhile) = tokio::join!(fs.file_write("/large", &large), meanwhile);
    let (read, image) = uploaded.map(|_| meanwhile).unwrap().expect("it waited for the log");
    assert_eq!(read, small);
    let after = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
    assert_eq!(after.file_read("/small").await.unwrap(), small);
    assert_clean(&after).await;
}

#[tokio::test]
async fn small_files_outlive_a_disk_that_fills_before_the_log_has_them() {
    let (disk, content) = (SimulatedDisk::default(), noise(1, 1000));
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.dir_create("/d").await.unwrap();
    fs.file_write("/d/f", &content).await.unwrap();
    disk.0.lock().is_full = true;
    // It goes straight into the catalog, so the log must catch up first.
    crate::checkpoints::set_property(&fs, "/d", 1_048_500).await.unwrap_err();
    assert_eq!(fs.file_read("/d/f").await.unwrap(), content);
    let image = disk.0.lock().power_loss(0);
    disk.0.lock().is_full = false;
    fs.dir_create("/next").await.unwrap();
    drop(fs);
    for disk in [disk, SimulatedDisk::from(&image)] {
        let after = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        assert_eq!(after.file_read("/d/f").await.unwrap(), content);
        assert_clean(&after).await;
    }
}

/// More than the journal holds, with equal files in one batch.
#[tokio::test(flavor = "multi_thread")]
async fn small_files_outlive_a_power_loss_whenever_they_are_acknowledged() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    let file = |number: u64| (format!("/{number}"), noise(number / 2, 16 << 10));
    for round in 0..6 {
        let files: Vec<_> = (0..(round + 1) * 400).map(file).collect();
        let new = files[round as usize * 400..].iter();
        try_join_all(new.map(|(name, content)| fs.file_write(name, content))).await.unwrap();
        let image = disk.0.lock().power_loss(round);
        assert!(image["journal"].len() <= 16 << 20);
        let after = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
        for (name, content) in &files {
            assert!(after.file_read(name).await.unwrap() == *content, "{name}");
        }
        assert_clean(&after).await;
    }
}

/// What a power loss leaves of forty small files, equal in pairs, if none has reached the log.
async fn only_in_the_journal() -> Image {
    let files: Vec<_> = (0..40).map(|n| (format!("/d/{n}"), noise(n / 2, 1000))).collect();
    loop {
        let disk = SimulatedDisk::default();
        let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        fs.dir_create("/d").await.and(fs.dir_create("/journaled").await).unwrap();
        let mut before = disk.0.lock().power_loss(0);
        for some in files.chunks(10) {
            let writes = some.iter().map(|(name, bytes)| fs.file_write(name, bytes));
            try_join_all(writes).await.unwrap();
        }
        let journal = disk.0.lock().power_loss(0).remove("journal").unwrap();
        // Otherwise a checkpoint has come meanwhile, and drawn a new epoch.
        if before["journal"].get(..12).is_some_and(|epoch| journal.starts_with(epoch)) {
            before.insert("journal".into(), journal);
            return before;
        }
    }
}

#[tokio::test]
async fn small_files_are_read_from_the_journal_while_the_disk_is_full() {
    let disk = SimulatedDisk::from(&only_in_the_journal().await);
    disk.0.lock().is_full = true;
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    assert_eq!(fs.file_read("/d/39").await.unwrap(), noise(19, 1000));
    disk.0.lock().is_full = false;
    fs.dir_create("/next").await.unwrap();
    assert_clean(&fs).await;
}

#[tokio::test]
async fn a_purge_erases_what_a_replay_has_restored() {
    let disk = SimulatedDisk::from(&only_in_the_journal().await);
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.delete("/d").await.and(fs.purge(&path("/d")).await).unwrap();
    for (name, bytes) in disk.0.lock().power_loss(0) {
        for secret in (0..20).map(|seed| noise(seed, 1000)) {
            assert!(!bytes.windows(32).any(|piece| piece == &secret[..32]), "{name}");
        }
    }
}

#[tokio::test]
async fn a_restart_does_not_trust_what_a_failed_sync_left_in_the_cache() {
    let (disk, content) = (SimulatedDisk::default(), noise(1, 1000));
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.dir_create("/d").await.unwrap();
    fs.file_write("/d/small", &content).await.unwrap();
    disk.0.lock().fails_syncs = true;
    fs.file_write("/d/large", &noise(2, 100_000)).await.unwrap_err();
    assert_eq!(fs.file_read("/d/small").await.unwrap(), content);
    drop(fs);
    disk.0.lock().fails_syncs = false;
    drop(DbFs::open_on(disk.shared(), manual()).await.unwrap());
    let image = disk.0.lock().power_loss(0);
    let fs = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.unwrap();
    assert_eq!(fs.file_read("/d/small").await.unwrap(), content);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn small_files_stay_readable_when_a_background_sync_drops_them() {
    let (disk, mut files) = (SimulatedDisk::default(), Vec::new());
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.dir_create("/d").await.unwrap();
    disk.0.lock().holds_log = true;
    while !disk.0.lock().has_held_log {
        let (name, content) = (format!("/d/{}", files.len()), noise(files.len() as u64, 16 << 10));
        // On a slow machine, the held sync may be one that commits wait for.
        let write = tokio::time::timeout(Duration::from_secs(5), fs.file_write(&name, &content));
        files.extend(write.await.ok().map(Result::unwrap).map(|_| (name, content)));
    }
    disk.0.lock().catalog_openings = 0;
    disk.0.lock().fails_syncs = true;
    disk.0.lock().holds_log = false;
    // Before, during and after the failure.
    for is_last in [false, true] {
        while is_last && disk.0.lock().evictions == 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        for (name, content) in files.iter().skip(is_last.into()).step_by(2) {
            assert!(fs.file_read(name).await.unwrap() == *content, "{name}");
        }
    }
    // Meanwhile a checkpoint falls due.
    tokio::time::sleep(Duration::from_millis(1200)).await;
    fs.dir_create("/refused").await.unwrap_err();
    assert_eq!(disk.0.lock().catalog_openings, 1);
}

/// Opening it reads all of it from a failing disk, and one bad page would end all reading.
#[tokio::test]
async fn a_failed_sync_leaves_the_catalog_open_if_it_lacks_nothing() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.file_write("/kept", &noise(1, 4096)).await.unwrap();
    drop(fs);
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    disk.0.lock().catalog_openings = 0;
    disk.0.lock().fails_syncs = true;
    fs.file_write("/large", &noise(2, 1 << 20)).await.unwrap_err();
    fs.dir_create("/refused").await.unwrap_err();
    assert!(fs.file_read("/kept").await.unwrap() == noise(1, 4096));
    assert_eq!(disk.0.lock().catalog_openings, 0);
}

#[tokio::test]
async fn a_repair_salvages_small_files_from_the_journal() {
    for has_catalog in [true, false] {
        let folder = copy_of("format-3");
        flip_in_record(folder.path(), 0);
        if !has_catalog {
            std::fs::remove_file(folder.path().join("catalog.redb")).unwrap();
        }
        assert!(DbFs::repair_folder(folder.path(), |_| {}).await.unwrap().is_clean());
        let (fs, mut found) = (open(folder.path()).await, Vec::new());
        // Its own record is whole, so with a catalog it keeps its name.
        let place = if has_catalog { "/late" } else { "/lost+found" };
        for name in names(&fs, place).await {
            found.push(fs.file_read(&format!("{place}/{name}")).await.unwrap());
        }
        assert!(found.contains(&b"unsynced ".repeat(600)), "with a catalog: {has_catalog}");
    }
}

#[tokio::test]
async fn a_power_loss_during_the_replay_loses_nothing() {
    for (fixture, late) in [
        ("format-2", ["chunked", "moved"]),
        ("format-3", ["logged", "lost"]),
        ("format-4", ["journaled", "moved"]),
    ] {
        let folder = copy_of(fixture);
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
            assert_eq!(names(&fs, "/late").await, late);
            assert_clean(&fs).await;
        }
    }
}
