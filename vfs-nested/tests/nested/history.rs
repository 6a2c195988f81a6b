//! History across mounts.

use std::time::SystemTime;

use futures_util::TryStreamExt;
use tempfile::TempDir;
use vfs_core::history::{Actor, Restore, RestoreStep, When, empty_trash, put_back};
use vfs_core::{Vfs, VfsExt};
use vfs_nested::Access;

use crate::{db, memory, nested, path};

#[tokio::test]
async fn a_folder_has_the_history_of_the_mounts_beneath_it() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let table = nested([("/a", db(&folders[0]).await), ("/none", memory())]);
    let (actor, root) = (Actor::user("ann"), path("/"));
    let fs = table.acting_as(&actor).unwrap();
    fs.file_write("/a/1", b"1").await.unwrap();
    table.mount(&path("/x/b"), db(&folders[1]).await, Access::ReadWrite).unwrap();
    fs.file_write("/x/b/2", b"2").await.and(fs.file_write("/a/3", b"3").await).unwrap();
    let then = SystemTime::now();
    for name in ["/a/1", "/x/b/2", "/a/3"] {
        fs.delete(name).await.unwrap();
    }
    let items = fs.history().trash(&root).await.unwrap().try_concat().await.unwrap();
    let places: Vec<_> = items.iter().map(|item| item.belongs_at.as_str()).collect();
    assert_eq!(places, ["/a/3", "/x/b/2", "/a/1"]);
    assert!(items.iter().all(|item| item.deleted_by.as_ref() == Some(&actor)));
    let size = fs.history().size(&root).await.unwrap();
    assert_eq!(size.by_folder, [(path("/a"), 2), (path("/x"), 1)].into());

    let report = fs.history().restore(&root, Restore::to(When::At(then))).await.unwrap();
    assert_eq!((report.changes(), fs.usage(&root).await.unwrap()), (3, 3));
    assert!(report.steps.contains(&(path("/none"), RestoreStep::Unknown)));
    fs.history().restore(&root, Restore::to(When::At(report.undo.unwrap()))).await.unwrap();
    assert_eq!(fs.usage(&root).await.unwrap(), 0);
    assert_eq!(put_back(&*fs, &items[1].path).await.unwrap(), path("/x/b/2"));
    assert_eq!(empty_trash(&*fs, &root, SystemTime::now()).await.unwrap().items, 5);
}

#[tokio::test]
async fn versions_follow_a_file_to_another_mount() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let fs = nested([("/a", db(&folders[0]).await), ("/b", db(&folders[1]).await)]);
    fs.dir_create("/a/d").await.unwrap();
    for content in ["one", "two", "three"] {
        fs.file_write("/a/first", content.as_bytes()).await.unwrap();
    }
    fs.move_to("/a/first", "/a/d/f").await.and(fs.move_to("/a/d", "/b/e").await).unwrap();
    fs.file_write("/b/e/f", b"four").await.and(fs.file_write("/b/e/f", b"5").await).unwrap();
    fs.move_to("/b/e/f", "/b/g").await.unwrap();
    let own_versions = async |name| {
        let mut texts = Vec::new();
        for version in fs.history().versions(&path(name)).await.unwrap() {
            if !version.is_of_earlier_file {
                let bytes = fs.file_read(version.path.as_str()).await.unwrap();
                texts.push(String::from_utf8(bytes).unwrap());
            }
        }
        texts
    };
    assert_eq!(own_versions("/b/g").await, ["four", "three", "two", "one"]);
    fs.file_write("/b/e/f", b"unrelated").await.unwrap();
    assert_eq!(own_versions("/b/e/f").await, [""; 0]);
}
