//! History under an allowance, and under a limit on size that several users share.

use std::time::{Duration, SystemTime};

use tempfile::TempDir;
use vfs_core::conformance::noise;
use vfs_core::{ErrorKind, Existing, Precondition, Reach, Update, Vfs, VfsExt, WriteOptions};
use vfs_db::{DbFs, RestoreStep, Retention, When};

use crate::fixture::copy_of;
use crate::{assert_clean, empty, names, open, path};

const SIZE: usize = 10_000;

async fn with_homes() -> (TempDir, DbFs) {
    let (folder, fs) = empty().await;
    for name in ["/home", "/home/ann", "/home/bob"] {
        fs.dir_create(name).await.unwrap();
    }
    fs.set_homes(Some(path("/home"))).await.unwrap();
    (folder, fs)
}

async fn save(fs: &DbFs, author: &str, name: &str, seed: u64) {
    let mut options = WriteOptions::default();
    options.author = Some(author.into());
    let mut writer = fs.write(&path(name), options).await.unwrap();
    writer.write(noise(seed, SIZE).into()).await.unwrap();
    writer.commit(Precondition::Any, None).await.unwrap();
}

async fn flood(fs: &DbFs, name: &str) {
    for seed in 100..112 {
        save(fs, "ann", name, seed).await;
    }
}

/// Waits until what was stored before `since` has lived several times as long as anything after it.
async fn outlive(since: SystemTime) {
    tokio::time::sleep(since.elapsed().unwrap() * 3).await;
}

async fn stored_bytes(fs: &DbFs) -> u64 {
    fs.collect().await.unwrap();
    assert_clean(fs).await;
    fs.stats().await.unwrap().stored_bytes
}

async fn holds(fs: &DbFs, view: &str, seed: u64) -> bool {
    for name in names(fs, view).await {
        if fs.file_read(&format!("{view}/{name}")).await.is_ok_and(|it| it == noise(seed, SIZE)) {
            return true;
        }
    }
    false
}

#[tokio::test]
async fn what_lived_briefest_goes_first_and_only_from_that_home() {
    let (_folder, fs) = with_homes().await;
    for (name, seed) in [("/home/ann/good", 1), ("/home/ann/old", 2), ("/home/bob/brief", 3)] {
        save(&fs, "ann", name, seed).await;
    }
    fs.delete("/home/bob/brief").await.unwrap();
    let started = SystemTime::now();
    flood(&fs, "/home/ann/f").await;
    fs.delete("/home/ann/f").await.and(fs.dir_create("/home/ann/d").await).unwrap();
    outlive(started).await;
    save(&fs, "ann", "/home/ann/good", 4).await;
    // A folder that is new counts as old as its members.
    fs.dir_create("/home/ann/new").await.unwrap();
    fs.move_to("/home/ann/old", "/home/ann/new/old").await.unwrap();
    fs.delete("/home/ann/new").await.unwrap();

    // The allowance of the whole store takes no more than that of the home would.
    fs.thin_history(&path("/"), 4 * SIZE as u64 + 1000).await.unwrap();
    fs.thin_history(&path("/home/ann"), 2 * SIZE as u64 + 1000).await.unwrap();
    assert_eq!(stored_bytes(&fs).await, 4 * SIZE as u64);
    assert!(holds(&fs, "/home/ann/.ourdav/versions/good", 1).await);
    assert!(holds(&fs, "/home/bob/.ourdav/trash", 3).await);
    let [folder] = &names(&fs, "/home/ann/.ourdav/trash").await[..] else { panic!() };
    assert!(holds(&fs, &format!("/home/ann/.ourdav/trash/{folder}"), 2).await);
}

#[tokio::test]
async fn no_way_of_saving_leaves_bytes_behind() {
    let (_folder, fs) = with_homes().await;
    let at = |name: &str| format!("/home/ann/{name}");
    let rename = async |from, to| {
        fs.rename(&path(&at(from)), &path(&at(to)), Existing::Replace).await.unwrap();
    };
    let tag = async |name, seed, size| {
        let update = Update::property("p", Some(&noise(seed, size)));
        fs.update(&path(&at(name)), update).await.unwrap();
    };
    for seed in (0..30).step_by(10) {
        save(&fs, "ann", &at("tmp"), seed).await;
        rename("tmp", "f").await;
        fs.copy_to(&at("f"), &at("twin")).await.unwrap();
        rename("twin", "f").await;
        tag("f", seed + 1, 5000).await;
        tag("f", seed + 2, 5000).await;
        fs.file_concatenate(&at("f"), b"more").await.unwrap();
        fs.delete(&at("f")).await.unwrap();

        fs.dir_create(&at("d")).await.and(fs.dir_create(&at("e")).await).unwrap();
        save(&fs, "ann", &at("g"), seed + 3).await;
        rename("g", "d/g").await;
        tag("d", seed + 4, 5000).await;
        rename("d", "e/d").await;
        fs.delete(&at("e")).await.unwrap();
        tag("", seed + 5, 5000).await;
    }
    fs.update(&path(&at("")), Update::property("p", None)).await.unwrap();
    assert!(stored_bytes(&fs).await > 6 * SIZE as u64);
    let left = fs.thin_history(&path("/home/ann"), 0).await.unwrap();
    assert!(left.protected_bytes == 0 && left.record_bytes > 0);
    assert_eq!(stored_bytes(&fs).await, 0);
    fs.set_retention(Retention::OFF).await.unwrap();
    assert_eq!((stored_bytes(&fs).await, fs.stats().await.unwrap().history_entries), (0, 0));
}

#[tokio::test]
async fn an_allowance_takes_nothing_that_is_promised() {
    let folder = copy_of("format-1");
    let fs = open(folder.path()).await;
    fs.set_retention(Retention::FOREVER).await.and(fs.set_homes(None).await).unwrap();
    let (trash, before) = (names(&fs, "/.ourdav/trash").await, stored_bytes(&fs).await);
    save(&fs, "ann", "/new", 1).await;
    fs.create_snapshot(Some("pin")).await.unwrap();
    flood(&fs, "/new").await;
    let left = fs.thin_history(&path("/"), 0).await.unwrap();
    assert_eq!((left.is_forever, left.protected_bytes), (true, 11 * SIZE as u64));
    assert_eq!(stored_bytes(&fs).await, before + 13 * SIZE as u64);

    let mut long = Retention::default();
    long.age = Some(Duration::from_secs(100 * 365 * 24 * 3600));
    fs.set_retention(long).await.and(fs.thin_history(&path("/"), 0).await).unwrap();
    assert_eq!(stored_bytes(&fs).await, before + 2 * SIZE as u64);
    assert_eq!(names(&fs, "/.ourdav/trash").await, trash);
    assert_eq!(fs.file_read("/.ourdav/snapshots/pin/new").await.unwrap(), noise(1, SIZE));
}

#[tokio::test]
async fn a_dropped_folder_misleads_neither_a_restore_nor_the_feed() {
    let (_folder, fs) = with_homes().await;
    let home = path("/home/ann");
    fs.dir_create("/home/ann/d").await.unwrap();
    save(&fs, "ann", "/home/ann/d/f", 1).await;
    save(&fs, "ann", "/home/ann/d/gone", 2).await;
    let then = SystemTime::now();
    let token = fs.changes(&home, None, Reach::Descendants, 0).await.unwrap().token;
    fs.delete("/home/ann/d").await.and(fs.dir_create("/home/ann/d").await).unwrap();
    save(&fs, "ann", "/home/ann/d/f", 3).await;
    fs.thin_history(&home, 0).await.unwrap();
    assert_eq!(stored_bytes(&fs).await, SIZE as u64);

    for (asked, skipped) in [("/home/ann", "/home/ann/d"), ("/home/ann/d/f", "/home/ann/d/f")] {
        let report = fs.restore(&path(asked), When::At(then)).await.unwrap();
        assert_eq!(report.steps, [(path(skipped), RestoreStep::Skip)]);
    }
    let changes = fs.changes(&home, Some(&token), Reach::Descendants, 100).await;
    assert_eq!(changes.err().map(|error| error.kind()), Some(ErrorKind::ExpiredToken));
}

#[tokio::test]
async fn under_a_limit_on_size_saves_evict_nobody_elses_trash() {
    for (anns, bobs) in [("/home/ann", "/home/bob"), ("/home", "/home")] {
        let (_folder, fs) = with_homes().await;
        fs.set_homes((anns != bobs).then(|| path("/home"))).await.unwrap();
        let mut retention = Retention::default();
        retention.bytes = Some(6 * SIZE as u64);
        fs.set_retention(retention).await.and(fs.dir_create(&format!("{bobs}/d")).await).unwrap();
        for (name, seed) in [("d/f", 1), ("g", 2)] {
            save(&fs, "bob", &format!("{bobs}/{name}"), seed).await;
        }
        fs.delete(&format!("{bobs}/d")).await.and(fs.delete(&format!("{bobs}/g")).await).unwrap();
        let (file, trash) = (format!("{anns}/f"), format!("{bobs}/.ourdav/trash"));
        save(&fs, "bob", &file, 3).await;
        flood(&fs, &file).await;
        assert_eq!(stored_bytes(&fs).await, 7 * SIZE as u64);
        assert_eq!(names(&fs, &trash).await.len(), 2);
        assert!(holds(&fs, &format!("{anns}/.ourdav/versions/f"), 110).await);

        // Ann has more than half, but Bob's deletion takes nothing from her, nor from his own half.
        save(&fs, "bob", &format!("{bobs}/h"), 4).await;
        fs.delete(&format!("{bobs}/h")).await.unwrap();
        assert_eq!(stored_bytes(&fs).await, 8 * SIZE as u64);
        save(&fs, "ann", &file, 5).await;
        assert_eq!(stored_bytes(&fs).await, 8 * SIZE as u64);
        save(&fs, "ann", &file, 6).await;
        save(&fs, "ann", &file, 7).await;
        assert_eq!(stored_bytes(&fs).await, 7 * SIZE as u64);
        assert_eq!(names(&fs, &trash).await.len(), 3);
    }
}

#[tokio::test]
async fn the_limit_on_versions_looks_past_what_an_allowance_dropped() {
    let (_folder, fs) = with_homes().await;
    save(&fs, "ann", "/home/ann/f", 1).await;
    fs.create_snapshot(Some("pin")).await.unwrap();
    flood(&fs, "/home/ann/f").await;
    fs.thin_history(&path("/home/ann"), 0).await.and(fs.delete_snapshot("pin").await).unwrap();
    save(&fs, "ann", "/home/ann/f", 2).await;
    let mut retention = Retention::default();
    retention.versions = Some(1);
    fs.set_retention(retention).await.unwrap();
    assert_eq!(stored_bytes(&fs).await, 2 * SIZE as u64);
}

/// Limits history to twelve files.
async fn with_limit() -> (TempDir, DbFs) {
    let ((folder, fs), mut retention) = (with_homes().await, Retention::default());
    retention.bytes = Some(12 * SIZE as u64);
    fs.set_retention(retention).await.unwrap();
    (folder, fs)
}

async fn trash(fs: &DbFs, author: &str, folder: &str, count: u64) {
    for seed in 0..count {
        let name = format!("{folder}/{seed}");
        save(fs, author, &name, seed).await;
        fs.delete(&name).await.unwrap();
    }
}

async fn trash_left(fs: &DbFs, folder: &str) -> usize {
    fs.collect().await.unwrap();
    names(fs, &format!("{folder}/.ourdav/trash")).await.len()
}

#[tokio::test]
async fn a_save_is_charged_only_with_the_version_that_it_ends() {
    let (_folder, fs) = with_limit().await;
    fs.dir_create("/bobs").await.unwrap();
    trash(&fs, "bob", "/bobs", 12).await;
    for seed in 100..107 {
        save(&fs, "ann", "/f", seed).await;
    }
    save(&fs, "bob", "/f", 107).await;
    assert_eq!(trash_left(&fs, "/bobs").await, 11);
}

#[tokio::test]
async fn deleting_a_file_does_not_hand_its_versions_back_to_their_writer() {
    let (_folder, fs) = with_limit().await;
    fs.dir_create("/bobs").await.unwrap();
    trash(&fs, "bob", "/bobs", 12).await;
    save(&fs, "bob", "/f", 100).await;
    save(&fs, "ann", "/f", 101).await;
    fs.delete("/f").await.unwrap();
    assert_eq!(trash_left(&fs, "/bobs").await, 12);
}

#[tokio::test]
async fn a_newcomer_does_not_shrink_the_share_of_others() {
    let (_folder, fs) = with_limit().await;
    trash(&fs, "bob", "/home/bob", 12).await;
    trash(&fs, "ann", "/home/ann", 6).await;
    fs.dir_create("/home/cy").await.unwrap();
    save(&fs, "cy", "/home/cy/f", 100).await;
    save(&fs, "cy", "/home/cy/f", 101).await;
    assert_eq!([trash_left(&fs, "/home/bob").await, trash_left(&fs, "/home/ann").await], [12, 6]);
}

#[tokio::test]
async fn what_was_put_into_a_folder_after_its_snapshot_counts() {
    for moved_to in [None, Some("/home/ann/e"), Some("/home/ann/new/d")] {
        let (_folder, fs) = with_homes().await;
        fs.dir_create("/home/ann/d").await.unwrap();
        save(&fs, "ann", "/home/ann/d/held", 1).await;
        fs.create_snapshot(Some("pin")).await.and(fs.dir_create("/home/ann/new").await).unwrap();
        save(&fs, "ann", "/home/ann/d/later", 2).await;
        if let Some(to) = moved_to {
            fs.move_to("/home/ann/d", to).await.unwrap();
        }
        for name in names(&fs, "/home/ann").await {
            fs.delete(&format!("/home/ann/{name}")).await.unwrap();
        }
        let left = fs.thin_history(&path("/home/ann"), 0).await.unwrap();
        assert_eq!(left.protected_bytes / SIZE as u64, 1, "{moved_to:?}");
        assert_eq!(left.lasting_bytes, left.protected_bytes);
        fs.delete_snapshot("pin").await.and(fs.thin_history(&path("/home/ann"), 0).await).unwrap();
        assert_eq!(stored_bytes(&fs).await, 0);
    }
}

#[tokio::test]
async fn a_version_still_tells_where_its_file_went_when_that_folder_is_dropped() {
    for (is_deleted_first, is_purged) in [(false, false), (true, true)] {
        let (folder, fs) = with_homes().await;
        let went = "/home/ann/d/sub/telltale";
        fs.dir_create("/home/ann/d").await.and(fs.dir_create("/home/ann/d/sub").await).unwrap();
        save(&fs, "ann", "/f", 1).await;
        save(&fs, "ann", "/f", 2).await;
        fs.move_to("/f", went).await.unwrap();
        if is_deleted_first {
            fs.delete(went).await.unwrap();
        }
        fs.delete("/home/ann/d").await.and(fs.thin_history(&path("/home/ann"), 0).await).unwrap();
        fs.collect().await.and(fs.collect().await).unwrap();
        let oldest = names(&fs, "/.ourdav/versions/f").await.remove(0);
        let version = fs.get(&format!("/.ourdav/versions/f/{oldest}")).await.unwrap();
        assert_eq!(version.moved_to, Some(path(went)));

        if is_purged {
            fs.purge(&path("/home/ann/d")).await.unwrap();
        } else {
            fs.dir_create("/later").await.and(fs.set_retention(Retention::OFF).await).unwrap();
            // Only the events still have the name then, and the purge of a file rewrites the store.
            fs.collect().await.and(fs.purge(&path(went)).await).unwrap();
        }
        drop(fs);
        for file in crate::files_in(folder.path()) {
            let bytes = std::fs::read(&file).unwrap();
            assert!(!bytes.windows(8).any(|part| part == b"telltale"), "{file:?}");
        }
    }
}
