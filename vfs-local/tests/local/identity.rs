//! Identities across restarts, and beside other programs.

use std::fs;
use std::process::Command;

use vfs_core::{Assign, Bookmark, Vfs, VfsExt};
use vfs_local::LocalFs;

use crate::{empty, names_on_disk, open};

pub async fn mark(fs: &LocalFs, name: &str) -> Bookmark {
    let path = name.parse().unwrap();
    Bookmark { id: fs.identify(&path, Assign::IfNeeded).await.unwrap(), path }
}

pub async fn found(fs: &LocalFs, bookmark: &Bookmark) -> Option<String> {
    let path = fs.whereabouts(std::slice::from_ref(bookmark)).await.unwrap().remove(0);
    path.map(|path| path.to_string())
}

#[tokio::test]
#[cfg_attr(ourdav_portable, ignore = "needs birth times")]
async fn it_survives_a_restart_and_what_another_program_does_to_the_same_inode() {
    let (folder, fs) = empty();
    let on_disk = |name| folder.path().join(name);
    fs.dir_create("/d").await.unwrap();
    fs.file_write("/f", b"one").await.unwrap();
    let file = mark(&fs, "/f").await;
    fs.file_write("/f", b"two").await.unwrap();
    drop(fs);
    fs::write(on_disk("f"), "edited in place").unwrap();
    fs::rename(on_disk("f"), on_disk("d/g")).unwrap();
    fs::write(on_disk("f"), "a successor").unwrap();
    assert_eq!(found(&open(folder.path()), &file).await.as_deref(), Some("/d/g"));
    assert_eq!(names_on_disk(folder.path()), ["d", "f"]);
}

#[tokio::test]
async fn what_another_program_makes_doubtful_is_new() {
    for script in ["rm f; echo > f", "cp -a f g; mv g f", "cp -a f g; rm f", "ln f g; ln f h; rm f"]
    {
        let (folder, fs) = empty();
        fs.file_write("/f", b"one").await.and(fs.file_write("/f", b"two").await).unwrap();
        let file = mark(&fs, "/f").await;
        let ran = Command::new("sh").args(["-ec", script]).current_dir(folder.path()).status();
        assert!(ran.unwrap().success());
        assert_eq!(found(&fs, &file).await, None, "{script}");
    }
}

#[tokio::test]
async fn hard_links_have_an_identity_each() {
    let (folder, fs) = empty();
    fs.file_write("/a", b"shared").await.unwrap();
    fs::hard_link(folder.path().join("a"), folder.path().join("b")).unwrap();
    let (a, b) = (mark(&fs, "/a").await, mark(&fs, "/b").await);
    fs.move_to("/a", "/c").await.unwrap();
    assert_eq!([found(&fs, &a).await.unwrap(), found(&fs, &b).await.unwrap()], ["/c", "/b"]);
    fs.delete("/c").await.unwrap();
    assert_eq!(found(&fs, &a).await, None);
}

#[tokio::test]
async fn inheriting_keeps_the_etag() {
    let (_folder, fs) = empty();
    fs.file_write("/f", b"old").await.unwrap();
    let old = mark(&fs, "/f").await;
    fs.delete("/f").await.unwrap();
    fs.file_write("/f", b"new").await.unwrap();
    let (heir, before) = (mark(&fs, "/f").await, fs.get("/f").await.unwrap().etag);
    fs.inherit(&heir, old.id).await.unwrap();
    assert_eq!((mark(&fs, "/f").await, fs.get("/f").await.unwrap().etag), (old, before));
}
