//! Identities across restarts, upgrades, expiry and backups, and what history says of moves.

use vfs_core::{Assign, Bookmark, Existing, Vfs, VfsExt};
use vfs_db::{DbFs, Options, Retention, When};

use crate::fixture::copy_of;
use crate::{assert_clean, empty, files_in, open, path};

async fn mark(fs: &DbFs, name: &str) -> Bookmark {
    Bookmark { id: fs.identify(&path(name), Assign::IfNeeded).await.unwrap(), path: path(name) }
}

async fn found(fs: &DbFs, bookmark: &Bookmark) -> Option<String> {
    let path = fs.whereabouts(std::slice::from_ref(bookmark)).await.unwrap().remove(0);
    path.map(|path| path.to_string())
}

async fn moved_to(fs: &DbFs, name: &str) -> Option<String> {
    fs.get(name).await.unwrap().moved_to.map(|path| path.to_string())
}

#[tokio::test]
async fn it_needs_no_history_and_survives_a_restart() {
    let (folder, fs) = empty().await;
    fs.set_retention(Retention::OFF).await.unwrap();
    fs.dir_create("/d").await.and(fs.file_write("/d/f", b"one").await).unwrap();
    let file = mark(&fs, "/d/f").await;
    fs.move_to("/d", "/e").await.and(fs.delete("/e/f").await).and(fs.collect().await).unwrap();
    fs.file_write("/e/f", b"two").await.unwrap();
    fs.inherit(&mark(&fs, "/e/f").await, file.id).await.unwrap();
    fs.move_to("/e/f", "/e/g").await.and(fs.collect().await).unwrap();
    drop(fs);
    let fs = open(folder.path()).await;
    assert_eq!(found(&fs, &file).await.as_deref(), Some("/e/g"));
    fs.file_write("/other", b"").await.unwrap();
    assert!(fs.inherit(&mark(&fs, "/other").await, file.id).await.is_err(), "it is in use");
    assert_clean(&fs).await;
}

#[tokio::test]
async fn the_files_of_an_earlier_release_have_one() {
    for upkeep in [false, true] {
        let (folder, mut options) = (copy_of("format-4"), Options::default());
        options.upkeep = upkeep;
        let fs = DbFs::open(folder.path(), options).await.unwrap();
        assert_eq!(fs.identify(&path("/late/moved"), Assign::Never).await.is_ok(), upkeep);
        let file = mark(&fs, "/late/moved").await;
        fs.file_write("/late/moved", b"new").await.unwrap();
        fs.move_to("/late", "/later").await.unwrap();
        assert_eq!(found(&fs, &file).await.as_deref(), Some("/later/moved"));
        assert_clean(&fs).await;
    }
}

#[tokio::test]
async fn a_backup_keeps_it_and_gives_out_no_later_one_again() {
    let ((_folder, fs), target) = (empty().await, tempfile::tempdir().unwrap());
    fs.file_write("/kept", b"x").await.unwrap();
    fs.backup(target.path(), |_| {}).await.unwrap();
    fs.file_write("/later", b"x").await.unwrap();
    let (kept, later) = (mark(&fs, "/kept").await, mark(&fs, "/later").await);
    let restored = open(target.path()).await;
    for name in ["/later", "/a", "/b"] {
        restored.file_write(name, b"another").await.unwrap();
    }
    assert_eq!(found(&restored, &kept).await.as_deref(), Some("/kept"));
    assert_eq!(found(&restored, &later).await, None);
}

#[tokio::test]
async fn restoring_an_earlier_file_of_the_same_name_is_no_overwrite() {
    let (_folder, fs) = empty().await;
    fs.file_write("/same", b"one").await.and(fs.file_write("/other", b"one").await).unwrap();
    fs.create_snapshot(Some("s")).await.unwrap();
    fs.delete("/other").await.unwrap();
    fs.file_write("/same", b"two").await.and(fs.file_write("/other", b"two").await).unwrap();
    let (same, other) = (mark(&fs, "/same").await, mark(&fs, "/other").await);
    fs.restore(&path("/"), When::Snapshot("s".into())).await.unwrap();
    assert_eq!((found(&fs, &same).await, found(&fs, &other).await), (Some("/same".into()), None));
}

#[tokio::test]
async fn a_snapshot_tells_where_its_files_went_after_all_other_history_has_expired() {
    let (_folder, fs) = empty().await;
    fs.set_retention(Retention::OFF).await.unwrap();
    fs.dir_create("/far").await.and(fs.dir_create("/gone").await).unwrap();
    for name in
        ["/far/older", "/far/edited", "/stays", "/moved", "/deleted", "/temporary", "/member"]
    {
        fs.file_write(name, name.as_bytes()).await.unwrap();
    }
    fs.create_snapshot(Some("s")).await.unwrap();
    for (from, to) in [("/moved", "/far/a"), ("/deleted", "/far/b"), ("/member", "/gone/c")] {
        fs.move_to(from, to).await.unwrap();
    }
    fs.rename(&path("/temporary"), &path("/far/older"), Existing::Replace).await.unwrap();
    fs.file_write("/far/edited", b"later").await.and(fs.delete("/far/edited").await).unwrap();
    fs.delete("/far/b").await.and(fs.delete("/gone").await).unwrap();
    fs.move_to("/far", "/away").await.and(fs.collect().await).unwrap();
    assert_eq!(moved_to(&fs, "/.ourdav/snapshots/s/stays").await, None);
    for (name, went) in [
        ("moved", "/away/a"),
        ("far/edited", "/away/edited"),
        ("deleted", "/away/b"),
        ("temporary", "/away/older"),
        ("member", "/gone/c"),
    ] {
        assert_eq!(moved_to(&fs, &format!("/.ourdav/snapshots/s/{name}")).await.unwrap(), went);
    }
}

#[tokio::test]
async fn a_purge_leaves_no_name_in_the_index() {
    let (folder, fs) = empty().await;
    fs.file_write("/telltale", b"one").await.and(fs.file_write("/tmp", b"two").await).unwrap();
    fs.rename(&path("/tmp"), &path("/telltale"), Existing::Replace).await.unwrap();
    fs.delete("/telltale").await.and(fs.purge(&path("/telltale")).await).unwrap();
    assert_eq!(fs.stats().await.unwrap().history_entries, 0);
    drop(fs);
    for file in files_in(folder.path()) {
        let bytes = std::fs::read(&file).unwrap();
        assert!(!bytes.windows(8).any(|part| part == b"telltale"), "{file:?}");
    }
}

#[tokio::test]
async fn the_heir_of_a_deleted_folders_member_outlasts_its_purge_and_its_expiry() {
    for is_purged in [true, false] {
        let (_folder, fs) = empty().await;
        fs.dir_create("/t").await.and(fs.file_write("/t/old", b"one").await).unwrap();
        let file = mark(&fs, "/t/old").await;
        fs.file_write("/doc", b"two").await.and(fs.delete("/t").await).unwrap();
        fs.inherit(&mark(&fs, "/doc").await, file.id).await.unwrap();
        fs.file_write("/doc", b"three").await.and(fs.file_write("/doc", b"four").await).unwrap();
        if is_purged {
            let versions = crate::names(&fs, "/.ourdav/versions/doc").await;
            assert!(!versions.is_empty());
            fs.purge(&path("/t/old")).await.unwrap();
            assert_eq!(crate::names(&fs, "/.ourdav/versions/doc").await, versions);
        }
        fs.set_retention(Retention::OFF).await.and(fs.collect().await).unwrap();
        assert_eq!(found(&fs, &file).await.as_deref(), Some("/doc"));
        assert_clean(&fs).await;
    }
}
