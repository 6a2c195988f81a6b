//! Deep change markers never stand for two different trees.

use std::collections::HashSet;

use vfs_core::history::put_back;
use vfs_core::{ETag, Vfs, VfsExt};
use vfs_db::{DbFs, When};

use crate::fixture::copy_of;
use crate::simulated_disk::{Image, SimulatedDisk};
use crate::{empty, manual, open, path};

async fn tag(fs: &DbFs) -> ETag {
    fs.subtree(&path("/")).await.unwrap().tag
}

async fn from_image(image: &Image) -> DbFs {
    DbFs::open_on(SimulatedDisk::from(image).shared(), manual()).await.unwrap()
}

#[tokio::test]
async fn subtrees_outlast_a_crash_and_differ_between_two_lives_of_one_copy() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.dir_create("/d").await.and(fs.file_write("/d/f", b"AAAA").await).unwrap();
    let before = tag(&fs).await;
    let (image, mut seen) = (disk.0.lock().kill(), HashSet::from([before]));
    for content in [b"BBBB", b"CCCC"] {
        let fs = from_image(&image).await;
        assert_eq!(tag(&fs).await, before);
        fs.file_write("/d/f", content).await.unwrap();
        assert!(seen.insert(tag(&fs).await));
    }
}

#[tokio::test]
async fn subtrees_change_with_restores_and_not_with_upkeep() {
    let (_folder, fs) = empty().await;
    fs.dir_create("/d").await.and(fs.file_write("/d/f", b"AAAA").await).unwrap();
    fs.create_snapshot(Some("first")).await.unwrap();
    fs.file_write("/d/f", b"BBBB").await.unwrap();
    let mut seen = HashSet::from([tag(&fs).await]);
    fs.restore(&path("/d"), When::Snapshot("first".into())).await.unwrap();
    assert!(seen.insert(tag(&fs).await));
    let item = fs.remove_to_trash(&path("/d")).await.unwrap().unwrap();
    assert!(seen.insert(tag(&fs).await));
    put_back(&fs, &item).await.unwrap();
    let last = tag(&fs).await;
    assert!(seen.insert(last));
    fs.purge(&path("/")).await.unwrap();
    fs.collect().await.unwrap();
    assert_eq!(tag(&fs).await, last);
}

#[tokio::test]
async fn an_older_store_has_subtrees_and_identities_of_members() {
    let folder = copy_of("format-4");
    let (fs, root) = (open(folder.path()).await, path("/"));
    let before = fs.subtree(&root).await.unwrap();
    assert_eq!(before.size, fs.usage(&root).await.unwrap());
    let members = fs.dir_list("/").await.unwrap().into_iter();
    let names: Vec<_> = members.filter(|it| it.target.is_none()).map(|it| it.name).collect();
    let ids = fs.member_ids(&root, &names, vfs_core::Assign::IfNeeded).await.unwrap();
    assert!(!ids.is_empty());
    for (name, id) in names.iter().zip(ids) {
        let own = fs.identify(&root.join(name).unwrap(), vfs_core::Assign::Never).await;
        assert_eq!(id.unwrap(), own.unwrap());
    }
    fs.dir_create("/new").await.unwrap();
    assert_ne!(tag(&fs).await, before.tag);
}
