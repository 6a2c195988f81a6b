//! What a store adds to the contract for history: limits, snapshots, backups and large operations.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::{FutureExt, TryStreamExt};
use vfs_core::conformance::{self, noise};
use vfs_core::history::{Action, Actor, TrashItem, View, put_back};
use vfs_core::{Assign, Bookmark, Existing, Extent, Vfs, VfsExt, VfsPath};
use vfs_db::{DbFs, RestoreStep, Retention, When};

use crate::fixture::copy_of;
use crate::{assert_clean, empty, names, open, path};

pub async fn save(fs: &dyn Vfs, name: &str, contents: &[&str]) {
    for content in contents {
        fs.file_write(name, content.as_bytes()).await.unwrap();
    }
}

pub async fn trash(fs: &DbFs) -> Vec<TrashItem> {
    fs.history().trash(&VfsPath::root()).await.unwrap().try_concat().await.unwrap()
}

pub async fn delete(fs: &dyn Vfs, name: &str) -> VfsPath {
    fs.remove_to_trash(&path(name)).await.unwrap().unwrap()
}

pub async fn limit(fs: &DbFs, change: impl Fn(&mut Retention)) {
    let mut retention = Retention::default();
    change(&mut retention);
    fs.set_retention(retention).await.and(fs.collect().await).unwrap();
}

pub async fn assert_nothing_is_left(fs: &DbFs) {
    assert_clean(fs).await;
    fs.destroy().await.unwrap();
    limit(fs, |rules| *rules = Retention::OFF).await;
    let stats = fs.stats().await.unwrap();
    assert_eq!((stats.chunks, stats.history_entries, stats.history_bytes), (0, 0, 0));
    assert_clean(fs).await;
}

/// Makes a folder with `files` files in each of its `2^doublings` folders.
async fn make_tree(fs: &DbFs, top: &str, files: usize, doublings: u32, content: &str) {
    fs.dir_create(top).await.unwrap();
    let names: Vec<_> = (0..files).map(|number| format!("{top}/f{number}")).collect();
    let writes = names.iter().map(|name| fs.file_write(name, content.as_bytes()));
    futures_util::future::try_join_all(writes).await.unwrap();
    for doubling in 0..doublings {
        fs.copy_to(top, "/half").await.unwrap();
        fs.move_to("/half", &format!("{top}/{doubling}")).await.unwrap();
    }
}

#[tokio::test]
async fn its_history_conforms_and_leaves_nothing_behind() {
    let (_folder, fs) = empty().await;
    let shared: Arc<dyn Vfs> = Arc::new(fs.clone());
    conformance::run_history(shared.clone()).await;
    conformance::run_history_model(&shared, 2).await;
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn as_of_shows_a_folder_that_has_been_renamed_since() {
    let (_folder, fs) = empty().await;
    for name in ["/top", "/top/Projects", "/top/Projects/Invoices"] {
        fs.dir_create(name).await.unwrap();
    }
    save(&fs, "/top/Projects/Invoices/1", &["one"]).await;
    let then = View::Moment(fs.create_snapshot(Some("s")).await.unwrap().taken);
    fs.delete("/top/Projects/Invoices").await.unwrap();
    fs.move_to("/top/Projects", "/top/Work").await.and(fs.move_to("/top", "/all").await).unwrap();
    for view in [then, View::Snapshot("s".into())] {
        for (folder, rest) in [("/all/Work", "Invoices/1"), ("/all/Work/Invoices", "1")] {
            let file = fs.get(&format!("{}/{rest}", view.of(&path(folder)).unwrap())).await;
            assert_eq!(file.unwrap().origin, Some(path("/top/Projects/Invoices/1")));
        }
    }
    assert_eq!(names(&fs, "/all/Work/.ourdav/snapshots").await, ["s"]);
}

#[tokio::test]
async fn a_live_file_whose_old_content_has_expired_stays() {
    let (_folder, fs) = empty().await;
    fs.dir_create("/d").await.unwrap();
    for name in ["/d/edited", "/d/renamed"] {
        save(&fs, name, &["then"]).await;
    }
    let then = SystemTime::now();
    fs.move_to("/d/renamed", "/d/other").await.unwrap();
    for name in ["/d/edited", "/d/other"] {
        save(&fs, name, &["second", "third"]).await;
    }
    save(&fs, "/d/junk", &["junk"]).await;
    limit(&fs, |rules| rules.versions = Some(1)).await;
    assert_eq!(names(&fs, "/d/.ourdav/versions/other").await.len(), 1);

    let report = fs.restore(&path("/d"), When::At(then)).await.unwrap();
    let left = report.steps.iter().filter(|(_, step)| *step == RestoreStep::Skip);
    assert_eq!(Vec::from_iter(left.map(|it| it.0.name())), ["other", "edited", "renamed"]);
    assert_eq!(names(&fs, "/d").await, ["edited", "other"]);

    let view = View::Moment(then).of(&path("/d")).unwrap();
    fs.copy(&view, &path("/d"), Existing::Replace, Extent::Tree).await.unwrap();
    for name in ["/d/edited", "/d/renamed"] {
        assert_eq!(fs.file_read(name).await.unwrap(), b"third");
    }
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_new_file_pushes_out_no_version_of_the_one_that_had_its_name() {
    let (_folder, fs) = empty().await;
    save(&fs, "/r", &["1", "2", "3"]).await;
    fs.move_to("/r", "/s").await.unwrap();
    save(&fs, "/r", &["a", "b", "c", "d"]).await;
    limit(&fs, |rules| rules.versions = Some(2)).await;
    assert_eq!(names(&fs, "/.ourdav/versions").await, ["r", "s"]);
    for name in ["r", "s"] {
        assert_eq!(names(&fs, &format!("/.ourdav/versions/{name}")).await.len(), 2);
    }
    assert_eq!(fs.purge(&path("/s")).await.unwrap(), 3);
    assert_eq!(names(&fs, "/.ourdav/versions/r").await.len(), 2);
}

#[tokio::test]
async fn a_new_file_pushes_no_deleted_one_out_of_the_trash() {
    let (_folder, fs) = empty().await;
    limit(&fs, |rules| rules.versions = Some(2)).await;
    save(&fs, "/r", &["1", "2"]).await;
    let item = delete(&fs, "/r").await;
    for content in ["a", "b", "c", "d"] {
        save(&fs, "/r", &[content]).await;
        fs.collect().await.unwrap();
    }
    let versions = fs.history().versions(&path("/r")).await.unwrap();
    assert_eq!(versions.iter().filter(|it| !it.is_of_earlier_file).count(), 2);
    let back = put_back(&fs, &item).await.unwrap();
    assert_eq!(fs.file_read(back.as_str()).await.unwrap(), b"2");
    assert_eq!(fs.history().versions(&back).await.unwrap().len(), 1);
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn erasing_frees_the_space_and_says_what_still_holds_a_file() {
    let ((_folder, fs), backup) = (empty().await, tempfile::tempdir().unwrap());
    fs.dir_create("/d").await.unwrap();
    save(&fs, "/d/held", &["held"]).await;
    fs.create_snapshot(Some("s")).await.unwrap();
    fs.backup(backup.path(), |_| {}).await.unwrap();
    for (seed, name) in [(1, "/d/later"), (3, "/alone")] {
        fs.file_write(name, &noise(seed, 9000)).await.unwrap();
        fs.file_write("/tmp", &noise(seed + 1, 9000)).await.unwrap();
        fs.rename(&path("/tmp"), &path(name), Existing::Replace).await.unwrap();
    }
    let alone = fs.history().erase(&[delete(&fs, "/alone").await]).await.unwrap();
    assert_eq!((alone.bytes, alone.snapshots.len(), alone.backup), (18_000, 0, None));
    let folder = fs.history().erase(&[delete(&fs, "/d").await]).await.unwrap();
    assert_eq!((folder.bytes, folder.backup.is_some()), (18_000, true));
    assert_eq!(folder.snapshots, ["s"]);

    fs.collect().await.unwrap();
    assert!(trash(&fs).await.is_empty());
    assert_eq!(fs.stats().await.unwrap().stored_bytes, 4);
    assert_eq!(fs.file_read("/.ourdav/snapshots/s/d/held").await.unwrap(), b"held");
    fs.delete_snapshot("s").await.unwrap();
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn erasing_leaves_the_versions_of_a_file_that_was_saved_by_deleting_it() {
    let (_folder, fs) = empty().await;
    let identity = async |name| fs.identify(&path(name), Assign::IfNeeded).await.unwrap();
    save(&fs, "/r", &["1", "2", "3"]).await;
    let (id, item) = (identity("/r").await, delete(&fs, "/r").await);
    save(&fs, "/r", &["4"]).await;
    fs.inherit(&Bookmark { id: identity("/r").await, path: path("/r") }, id).await.unwrap();
    assert_eq!(fs.history().erase(&[item]).await.unwrap().bytes, 1);
    assert_eq!(names(&fs, "/.ourdav/versions/r").await.len(), 2);
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_restore_removes_no_file_for_being_absent_from_an_erased_folder() {
    let (_folder, fs) = empty().await;
    fs.dir_create("/d").await.unwrap();
    for name in ["/d/f", "/d/leaves"] {
        save(&fs, name, &["then"]).await;
    }
    fs.move_to("/d/leaves", "/left").await.unwrap();
    let (folder, then) = (path("/d"), SystemTime::now());
    let item = delete(&fs, "/d").await;
    fs.restore(&folder, When::At(then)).await.unwrap();
    fs.history().erase(&[item]).await.unwrap();

    let report = fs.restore(&folder, When::At(then)).await.unwrap();
    assert_eq!(report.steps, [(path("/d/f"), RestoreStep::Skip)]);
    assert_eq!(fs.file_read("/d/f").await.unwrap(), b"then");
}

#[tokio::test]
async fn a_dry_run_of_a_purge_tells_what_it_would_erase() {
    let (_folder, fs) = empty().await;
    fs.dir_create("/d").await.unwrap();
    save(&fs, "/d/f", &["1", "22", "333"]).await;
    save(&fs, "/g", &["4444", "5"]).await;
    let size = fs.history().size(&VfsPath::root()).await.unwrap();
    assert_eq!(size.by_folder, [(path("/"), 4), (path("/d"), 3)].into());
    let [planned, done, again] = [
        fs.history().purge(&path("/d"), true).await.unwrap(),
        fs.history().purge(&path("/d"), false).await.unwrap(),
        fs.history().purge(&path("/d"), true).await.unwrap(),
    ];
    for report in [planned, done] {
        assert_eq!((report.entries, report.bytes), (2, 3));
        assert_eq!(report.paths, [(path("/d/f"), 2)].into());
    }
    assert_eq!((again.entries, fs.history().summary(&path("/")).await.unwrap().bytes), (0, 4));
}

#[tokio::test]
async fn whoever_deletes_or_copies_over_a_file_is_charged_for_it() {
    let (_folder, fs) = empty().await;
    let [ann, bob] = ["ann", "bob"].map(|name| fs.acting_as(&Actor::user(name)).unwrap());
    for seed in 0..2 {
        ann.file_write("/report", &noise(seed, 1000)).await.unwrap();
    }
    for seed in 2..10 {
        let name = format!("/{seed}");
        ann.file_write(&name, &noise(seed, 1000)).await.unwrap();
        if seed % 2 == 0 {
            bob.copy(&path("/report"), &path(&name), Existing::Replace, Extent::Tree)
                .await
                .unwrap();
        } else {
            bob.delete(&name).await.unwrap();
        }
    }
    limit(&fs, |rules| rules.bytes = Some(4000)).await;
    assert_eq!(fs.stats().await.unwrap().history_bytes, 4000);
    assert_eq!(names(&fs, "/.ourdav/versions/report").await.len(), 1);
}

#[tokio::test]
async fn what_is_put_back_revives_no_link_and_takes_no_heirs_identity() {
    let (_folder, fs) = empty().await;
    fs.dir_create("/d").await.unwrap();
    save(&fs, "/d/f", &["original"]).await;
    let identity = async |name| fs.identify(&path(name), Assign::IfNeeded).await.unwrap();
    let ended = [identity("/d").await, identity("/d/f").await];
    put_back(&fs, &delete(&fs, "/d").await).await.unwrap();
    let bookmarks = ended.map(|id| Bookmark { id, path: path("/d") });
    assert_eq!(fs.whereabouts(&bookmarks).await.unwrap(), [None, None]);

    let id = identity("/d/f").await;
    let item = delete(&fs, "/d").await;
    save(&fs, "/heir", &["saved"]).await;
    fs.inherit(&Bookmark { id: identity("/heir").await, path: path("/heir") }, id).await.unwrap();
    put_back(&fs, &item).await.unwrap();
    assert_ne!(identity("/d/f").await, id);
    assert_eq!((identity("/heir").await, trash(&fs).await.len()), (id, 0));
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_large_folder_that_was_deleted_file_by_file_comes_back_whole() {
    let (_folder, fs) = empty().await;
    make_tree(&fs, "/d", 1100, 0, "x").await;
    let files: Vec<_> = names(&fs, "/d").await.iter().map(|name| format!("/d/{name}")).collect();
    futures_util::future::try_join_all(files.iter().map(|name| fs.delete(name))).await.unwrap();
    assert!(trash(&fs).await.is_sorted_by(|newer, older| newer.deleted > older.deleted));
    let item = delete(&fs, "/d").await;
    assert_eq!(Vec::from_iter(trash(&fs).await.iter().map(|item| item.size)), [1100]);
    assert_eq!(names(&fs, item.as_str()).await.len(), 1100);
    put_back(&fs, &item).await.unwrap();
    assert_eq!((fs.usage(&path("/d")).await.unwrap(), trash(&fs).await.len()), (1100, 0));
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn writes_go_on_between_the_steps_of_a_restore_with_very_many_differences() {
    const FILES: u64 = 40 << 7;
    let (_folder, fs) = empty().await;
    make_tree(&fs, "/d", 40, 7, "1").await;
    let (folder, then) = (path("/d"), SystemTime::now());
    fs.delete("/d").await.unwrap();
    make_tree(&fs, "/d", 40, 7, "22").await;
    let (mut restoring, mut sizes) = (fs.restore(&folder, When::At(then)).boxed(), Vec::new());
    let report = loop {
        if let Some(report) = (&mut restoring).now_or_never() {
            break report.unwrap();
        }
        fs.file_write("/small", b"y").await.unwrap();
        sizes.push(fs.usage(&folder).await.unwrap());
    };
    sizes.dedup();
    assert!(sizes.len() > 5 && sizes.last() == Some(&FILES), "{sizes:?}");
    assert_eq!(report.count, FILES);
    let undo = fs.plan_restore(&folder, When::At(report.undo.unwrap())).await.unwrap();
    assert_eq!(undo.added_bytes, 2 * FILES);
    let all = fs.history().activity(&folder, None).await.unwrap().try_concat().await.unwrap();
    assert_eq!(all.iter().filter(|it| it.action == Action::Restored).count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_written_during_a_purge_is_kept() {
    let (folder, fs) = empty().await;
    make_tree(&fs, "/big", 20, 7, "x").await;
    save(&fs, "/secret", &["1", "2"]).await;
    let purger = fs.clone();
    let purging = tokio::spawn(async move { purger.purge(&path("/secret")).await });
    let mut count = 0;
    while !purging.is_finished() {
        save(&fs, "/new", &[&count.to_string()]).await;
        fs.move_to("/new", &format!("/w{count}")).await.unwrap();
        count += 1;
    }
    assert_eq!(purging.await.unwrap().unwrap(), 1);
    drop(fs);
    let fs = open(folder.path()).await;
    assert_eq!(names(&fs, "/").await.len(), count + 2);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn an_older_stores_history_can_be_listed_and_put_back() {
    let folder = copy_of("format-1");
    let (fs, root) = (open(folder.path()).await, VfsPath::root());
    let [version] = &fs.history().versions(&path("/note.txt")).await.unwrap()[..] else { panic!() };
    assert_eq!(fs.file_read(version.path.as_str()).await.unwrap(), b"first");
    let all = fs.history().activity(&root, None).await.unwrap().try_concat().await.unwrap();
    assert!(all.iter().any(|it| it.action == Action::Changed && it.path == path("/note.txt")));
    let [item] = &trash(&fs).await[..] else { panic!() };
    assert!(all.iter().any(|it| it.action == Action::Deleted && it.path == item.belongs_at));
    let back = put_back(&fs, &item.path).await.unwrap();
    assert_eq!(fs.file_read(&format!("{back}/inside")).await.unwrap(), b"deleted");
    assert_clean(&fs).await;
}
