//! What history tells of entries that have been moved, protected or brought back.

use std::os::unix::fs::PermissionsExt;

use futures_util::TryStreamExt;
use vfs_core::history::{Action, View};
use vfs_core::{Existing, Extent, Transfer, Update, Vfs, VfsExt};

use crate::history::{keeping, moment, path, restore, save, text, trash, versions};

#[tokio::test]
async fn a_copy_to_other_storage_is_no_more_open_than_the_file_was() {
    let ((folder, fs), (other_folder, other)) = (keeping(None).await, crate::empty());
    let chmod = async |file: &str, mode| {
        let mut update = Update::default();
        update.mode = Some(mode);
        fs.update(&path(file), update).await.unwrap();
    };
    for file in ["/plain", "/listed"] {
        save(&fs, file, &["secret"]).await;
        chmod(file, 0o600).await;
    }
    if cfg!(all(target_os = "linux", not(ourdav_portable))) {
        // The owner and the user 1234 may read and write, and the group may not.
        let entries = [(1, 6, !0), (2, 6, 1234), (4, 0, !0), (16, 6, !0), (32, 0, !0)];
        let words = entries.into_iter().flat_map(|(tag, rights, id)| [tag | rights << 16, id]);
        let bytes: Vec<u8> = [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect();
        let (file, flags) = (folder.path().join("listed"), rustix::fs::XattrFlags::empty());
        rustix::fs::setxattr(file, "system.posix_acl_access", &bytes, flags).unwrap();
    }
    let listed = fs.access_list(&path("/listed")).await.unwrap().unwrap().own;
    let view = View::Moment(moment()).of(&path("/")).unwrap();
    for name in ["plain", "listed"] {
        let file = format!("/{name}");
        chmod(&file, 0o644).await;
        fs.delete(&file).await.unwrap();
        let (from, to) = (view.join(name).unwrap(), path(&file));
        let list = fs.access_list(&from).await.unwrap().unwrap();
        assert_eq!(list.mode_alone & 0o777, 0o600, "{name}");
        assert_eq!(list.own, listed.clone().filter(|_| name == "listed"));
        Transfer::new(&fs, &other).copy(&from, &to, Existing::Keep, Extent::Tree).await.unwrap();
        let mode = other_folder.path().join(name).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o007, 0, "{name}");
    }
}

#[tokio::test]
async fn only_the_last_file_that_left_for_a_path_has_versions_there() {
    let (_folder, fs) = keeping(None).await;
    let outer = path("/other/x");
    for (top, file, contents) in [("/a", "/a", ["a1", "a2"]), ("/d", "/d/x", ["x1", "x2"])] {
        if top != file {
            fs.dir_create(top).await.unwrap();
        }
        save(&fs, file, &contents).await;
        let mut leaving = Update::default();
        leaving.leaves_for = Some(if top == file { outer.clone() } else { path("/other") });
        fs.update(&path(top), leaving).await.and(fs.delete(top).await).unwrap();

        let mut found = Vec::new();
        for version in fs.history().versions_of_departed(&outer).await.unwrap() {
            assert_eq!(version.entry.origin, Some(path(file)));
            assert_eq!(version.entry.moved_to.as_ref(), Some(&outer));
            found.insert(0, text(&fs, version.path.as_str()).await);
        }
        assert_eq!(found, contents);
    }
}

#[tokio::test]
async fn the_name_of_a_deleted_file_is_judged_by_the_path_that_it_had() {
    let (_folder, fs) = keeping(None).await;
    fs.dir_create("/private").await.unwrap();
    for file in ["/private/gone", "/private/here"] {
        save(&fs, file, &["one", "two"]).await;
    }
    fs.delete("/private/gone").await.unwrap();
    fs.move_to("/private", "/public").await.unwrap();
    let names = fs.dir_list("/public/.ourdav/versions").await.unwrap();
    let origins: Vec<_> = names.into_iter().map(|it| it.origin.unwrap()).collect();
    assert_eq!(origins, ["/private/gone", "/public/here"].map(path));
}

#[tokio::test]
async fn a_move_into_a_folder_that_is_named_like_an_unfinished_copy_shows() {
    let (_folder, fs) = keeping(None).await;
    save(&fs, "/f", &["one"]).await;
    fs.dir_create("/.ourdav-partial-0").await.unwrap();
    fs.move_to("/f", "/.ourdav-partial-0/f").await.unwrap();
    let pages = fs.history().activity(&path("/"), None).await.unwrap();
    let actions: Vec<_> = pages.try_concat().await.unwrap().iter().map(|it| it.action).collect();
    assert_eq!(actions, [Action::Moved, Action::Created]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_that_is_being_replaced_is_never_missing() {
    let (_folder, fs) = keeping(None).await;
    fs.dir_create("/a").await.and(fs.dir_create("/b").await).unwrap();
    let writer = fs.clone();
    let writing = tokio::spawn(async move {
        for _ in 0..100 {
            writer.copy(&path("/a"), &path("/b"), Existing::Replace, Extent::Tree).await.unwrap();
        }
    });
    while !writing.is_finished() {
        assert!(fs.exists("/b").await.unwrap());
    }
    writing.await.unwrap();
}

#[tokio::test]
async fn a_file_that_a_restore_brings_back_keeps_its_versions_when_the_trash_is_emptied() {
    // Deleted by itself, with its folder, and file by file.
    for deleted in [&["/d/in/f", "/d/late"][..], &["/d"], &["/d/in/f", "/d/in", "/d/late", "/d"]] {
        let (folder, fs) = keeping(None).await;
        fs.dir_create("/d").await.and(fs.dir_create("/d/in").await).unwrap();
        save(&fs, "/d/in/f", &["one", "two"]).await;
        let then = moment();
        save(&fs, "/d/in/f", &["three"]).await;
        save(&fs, "/d/late", &["late 1", "late 2"]).await;
        // The second time, it is the copy that comes back.
        for round in 0..2 {
            let time = if round == 0 { then } else { moment() };
            for name in deleted.iter().filter(|name| round == 0 || **name != "/d/late") {
                fs.delete(name).await.unwrap();
            }
            assert_eq!(restore(&fs, time).await.left_alone, 0);
            let mut own = Vec::new();
            for version in fs.history().versions(&path("/d/in/f")).await.unwrap() {
                if !version.is_of_earlier_file {
                    own.push(text(&fs, version.path.as_str()).await);
                }
            }
            assert_eq!(own, ["two", "one"], "{deleted:?} {round}");
        }
        fs.move_to("/d/in/f", "/g").await.unwrap();
        let empty_trash = async || {
            let items: Vec<_> = trash(&fs).await.into_iter().map(|it| it.path).collect();
            fs.history().erase(&items).await.unwrap();
        };
        empty_trash().await;
        assert_eq!(versions(&fs, "/g").await, ["two", "one"], "{deleted:?}");
        assert_eq!(crate::history::kept(folder.path()).len(), 2, "{deleted:?}");

        fs.delete("/g").await.unwrap();
        empty_trash().await;
        assert!(crate::history::kept(folder.path()).is_empty(), "{deleted:?}");
    }
}
