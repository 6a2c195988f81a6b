//! A file that a restore to a time brings back has its versions, whatever becomes of the trash.

use std::time::SystemTime;

use vfs_core::{Assign, Bookmark, Existing, Vfs, VfsExt};
use vfs_db::{DbFs, When};

use crate::undo::{assert_nothing_is_left, delete, save, trash};
use crate::{assert_clean, empty, names, path};

const FILE: &str = "/d/sub/r";

/// Saves [`FILE`] three times, at first under another name, and gives a time after that.
async fn prepare(fs: &DbFs) -> SystemTime {
    fs.dir_create("/d").await.and(fs.dir_create("/d/sub").await).unwrap();
    save(fs, "/d/draft", &["1", "2"]).await;
    fs.move_to("/d/draft", FILE).await.unwrap();
    save(fs, FILE, &["3"]).await;
    SystemTime::now()
}

/// The contents of a file's own versions, newest first.
async fn versions(fs: &DbFs, name: &str) -> Vec<String> {
    let mut contents = Vec::new();
    for version in fs.history().versions(&path(name)).await.unwrap() {
        let content = fs.file_read(version.path.as_str()).await.unwrap();
        contents.extend((!version.is_of_earlier_file).then(|| String::from_utf8(content).unwrap()));
    }
    contents
}

async fn restore(fs: &DbFs, time: SystemTime) -> SystemTime {
    fs.restore(&path("/d"), When::At(time)).await.unwrap().undo.unwrap()
}

async fn empty_trash(fs: &DbFs) {
    let items = Vec::from_iter(trash(fs).await.into_iter().map(|item| item.path));
    fs.history().erase(&items).await.unwrap();
    fs.collect().await.unwrap();
    assert!(trash(fs).await.is_empty());
    assert_clean(fs).await;
}

/// The ways in which [`FILE`] can go.
#[derive(Clone, Copy, Debug)]
enum Loss {
    Deleted,
    RenamedAndDeleted,
    NameTaken,
    FolderDeleted,
    FolderSwept,
    FolderRenamed,
    TopDeleted,
}

impl Loss {
    const ALL: [Self; 7] = [
        Self::Deleted,
        Self::RenamedAndDeleted,
        Self::NameTaken,
        Self::FolderDeleted,
        Self::FolderSwept,
        Self::FolderRenamed,
        Self::TopDeleted,
    ];

    async fn happen(self, fs: &DbFs) {
        match self {
            Self::Deleted => fs.delete(FILE).await,
            Self::RenamedAndDeleted => fs.move_to(FILE, "/d/x").await.and(fs.delete("/d/x").await),
            Self::NameTaken => fs.delete(FILE).await.and(fs.dir_create(FILE).await.map(drop)),
            Self::FolderDeleted => fs.delete("/d/sub").await,
            Self::FolderSwept => fs.delete(FILE).await.and(fs.delete("/d/sub").await),
            Self::FolderRenamed => fs.move_to("/d/sub", "/d/locked").await.map(drop),
            Self::TopDeleted => fs.delete("/d").await,
        }
        .unwrap();
    }
}

#[tokio::test]
async fn they_outlast_the_trash_and_go_with_the_restored_file() {
    for loss in Loss::ALL {
        let (_folder, fs) = empty().await;
        let mut then = prepare(&fs).await;
        // The second time, it is a restored file that is lost.
        for _ in 0..2 {
            let id = fs.identify(&path(FILE), Assign::IfNeeded).await.unwrap();
            loss.happen(&fs).await;
            restore(&fs, then).await;
            assert_eq!(versions(&fs, FILE).await, ["2", "1"], "{loss:?}");
            empty_trash(&fs).await;
            assert_eq!(versions(&fs, FILE).await, ["2", "1"], "{loss:?}");
            assert_eq!(fs.whereabouts(&[Bookmark { id, path: path(FILE) }]).await.unwrap(), [None]);
            then = SystemTime::now();
        }
        fs.move_to(FILE, "/moved").await.unwrap();
        save(&fs, "/moved", &["4"]).await;
        fs.delete("/d").await.unwrap();
        empty_trash(&fs).await;
        assert_eq!(versions(&fs, "/moved").await, ["3", "2", "1"], "{loss:?}");

        fs.delete("/moved").await.unwrap();
        empty_trash(&fs).await;
        assert_eq!(fs.stats().await.unwrap().stored_bytes, 0, "{loss:?}");
        assert_nothing_is_left(&fs).await;
    }
}

#[tokio::test]
async fn they_outlast_a_restore_that_is_undone_and_made_again() {
    for loss in Loss::ALL {
        let (_folder, fs) = empty().await;
        let then = prepare(&fs).await;
        save(&fs, FILE, &["later", "junk"]).await;
        loss.happen(&fs).await;
        restore(&fs, restore(&fs, then).await).await;
        restore(&fs, then).await;
        let listed = versions(&fs, FILE).await;
        assert_eq!(listed, ["later", "3", "2", "1"], "{loss:?}");
        empty_trash(&fs).await;
        assert_eq!(versions(&fs, FILE).await, listed, "{loss:?}");
        assert_nothing_is_left(&fs).await;
    }
}

#[tokio::test]
async fn those_of_a_file_that_it_had_replaced_stay_too() {
    for deleted in [FILE, "/d/sub"] {
        let (_folder, fs) = empty().await;
        save(&fs, "/older", &["4"]).await;
        prepare(&fs).await;
        fs.rename(&path("/older"), &path(FILE), Existing::Replace).await.unwrap();
        let (then, before) = (SystemTime::now(), versions(&fs, FILE).await);
        assert_eq!(before[0], "3");
        fs.delete(deleted).await.unwrap();
        restore(&fs, then).await;
        empty_trash(&fs).await;
        assert_eq!(versions(&fs, FILE).await, before);
    }
}

#[tokio::test]
async fn an_original_that_lives_on_shares_only_what_it_held_before() {
    let (_folder, fs) = empty().await;
    let then = prepare(&fs).await;
    fs.move_to(FILE, "/outside").await.unwrap();
    restore(&fs, then).await;
    save(&fs, "/outside", &["secret", "more"]).await;
    assert_eq!(versions(&fs, FILE).await, ["2", "1"]);
    let erased = fs.history().erase(&[delete(&fs, "/outside").await]).await.unwrap();
    assert_eq!(erased.bytes, "3secretmore".len() as u64);
    assert_eq!(versions(&fs, FILE).await, ["2", "1"]);

    fs.move_to(FILE, "/last").await.unwrap();
    fs.purge(&path("/last")).await.unwrap();
    assert_eq!(fs.stats().await.unwrap().stored_bytes, 1);
    assert_nothing_is_left(&fs).await;
}

#[tokio::test]
async fn a_renamed_file_is_moved_back_with_its_identity() {
    for (saves, expected) in [(&[][..], &["2", "1"][..]), (&["junk"], &["junk", "3", "2", "1"])] {
        let (_folder, fs) = empty().await;
        let then = prepare(&fs).await;
        let id = fs.identify(&path(FILE), Assign::IfNeeded).await.unwrap();
        let marks = [Bookmark { id, path: path(FILE) }];
        fs.move_to(FILE, "/d/r.locked").await.unwrap();
        save(&fs, "/d/r.locked", saves).await;

        let undo = restore(&fs, then).await;
        assert_eq!(fs.whereabouts(&marks).await.unwrap(), [Some(path(FILE))]);
        assert_eq!(fs.file_read(FILE).await.unwrap(), b"3");
        assert_eq!(names(&fs, "/d").await, ["sub"]);
        empty_trash(&fs).await;
        assert_eq!(versions(&fs, FILE).await, expected);

        restore(&fs, undo).await;
        assert_eq!(fs.whereabouts(&marks).await.unwrap(), [Some(path("/d/r.locked"))]);
        let content = saves.last().unwrap_or(&"3");
        assert_eq!(fs.file_read("/d/r.locked").await.unwrap(), content.as_bytes());
        assert_nothing_is_left(&fs).await;
    }
}
