use std::collections::HashSet;

use super::{Fs, assert_fails, path};
use crate::{Assign, Bookmark, ErrorKind, Existing, Extent, Update, VfsExt};

async fn mark(fs: &Fs, name: &str) -> Bookmark {
    Bookmark { id: fs.identify(&path(name), Assign::IfNeeded).await.unwrap(), path: path(name) }
}

async fn new_file(fs: &Fs, name: &str) -> Bookmark {
    fs.file_write(name, name.as_bytes()).await.unwrap();
    mark(fs, name).await
}

async fn assert_at(fs: &Fs, bookmark: &Bookmark, expected: Option<&str>) {
    let found = fs.whereabouts(std::slice::from_ref(bookmark)).await.unwrap();
    assert_eq!(found, [expected.map(path)], "last seen at {}", bookmark.path);
    if let Some(name) = expected {
        assert_eq!(fs.identify(&path(name), Assign::Never).await.unwrap(), bookmark.id);
    }
}

async fn move_over(fs: &Fs, from: &str, to: &str) {
    fs.rename(&path(from), &path(to), Existing::Replace).await.unwrap();
}

/// A filesystem either has all of identity, or says that it has none.
pub(super) async fn identity_is_whole_or_absent(fs: &Fs) {
    match fs.identify(&path("/"), Assign::IfNeeded).await {
        Ok(id) => assert_at(fs, &Bookmark { id, path: path("/") }, Some("/")).await,
        refused => return assert_fails(refused, ErrorKind::Unsupported),
    }
    assert_fails(fs.identify(&path("/absent"), Assign::IfNeeded).await, ErrorKind::NotFound);
    it_survives_every_change_of_content(fs).await;
    it_follows_moves_and_ends_with_a_removal(fs).await;
    it_is_never_reused(fs).await;
    a_move_over_something_leaves_one_identity(fs).await;
    a_successor_can_inherit_it(fs).await;
    members_are_identified_together(fs).await;
}

async fn members_are_identified_together(fs: &Fs) {
    fs.dir_create("/many").await.unwrap();
    fs.dir_create("/many/folder").await.unwrap();
    fs.file_write("/many/caf\u{e9}", b"one").await.unwrap();
    fs.file_write("/many/caf\u{e9}", b"two").await.unwrap();
    fs.link_create("/many/link", "../moved").await.unwrap();
    let names = ["link", "cafe\u{301}", "folder", "absent", ".ourdav", ".."].map(String::from);
    let mut ids = fs.member_ids(&path("/many"), &names, Assign::IfNeeded).await.unwrap();
    assert_eq!(ids.len(), names.len());
    let mut refused = ids.split_off(3).into_iter();
    assert_fails(refused.next().unwrap(), ErrorKind::NotFound);
    assert!(refused.all(|id| id.is_err()));
    for (name, id) in names.iter().zip(ids) {
        assert_eq!(id.unwrap(), mark(fs, &format!("/many/{name}")).await.id, "{name}");
    }
}

async fn it_survives_every_change_of_content(fs: &Fs) {
    let (file, other) = (new_file(fs, "/f").await, new_file(fs, "/other").await);
    fs.file_write("/f", b"overwritten").await.unwrap();
    fs.file_write("/f", &super::noise(1, 1 << 20)).await.unwrap();
    fs.file_concatenate("/f", b"longer").await.unwrap();
    fs.update(&file.path, Update::modified(std::time::UNIX_EPOCH)).await.unwrap();
    fs.update(&file.path, Update::like(&fs.get("/other").await.unwrap())).await.unwrap();
    fs.copy(&other.path, &file.path, Existing::Replace, Extent::Tree).await.unwrap();
    assert_at(fs, &file, Some("/f")).await;
    assert_at(fs, &other, Some("/other")).await;
    fs.link_create("/link", "f").await.unwrap();
    assert_eq!(mark(fs, "/link").await.id, file.id);
}

async fn it_follows_moves_and_ends_with_a_removal(fs: &Fs) {
    for folder in ["/top", "/top/d", "/far"] {
        fs.dir_create(folder).await.unwrap();
    }
    let (file, folder) = (new_file(fs, "/top/d/f").await, mark(fs, "/top/d").await);
    fs.move_to("/top/d/f", "/top/d/g").await.unwrap();
    let successor = new_file(fs, "/top/d/f").await;
    assert_at(fs, &file, Some("/top/d/g")).await;
    fs.copy_to("/top", "/copy").await.unwrap();
    fs.move_to("/top", "/far/top").await.unwrap();
    let found = fs.whereabouts(&[file.clone(), folder.clone(), successor]).await.unwrap();
    assert_eq!(found, ["/far/top/d/g", "/far/top/d", "/far/top/d/f"].map(|it| Some(path(it))));
    fs.delete("/far").await.unwrap();
    fs.move_to("/copy", "/top").await.unwrap();
    assert_at(fs, &file, None).await;
    assert_at(fs, &folder, None).await;
}

async fn it_is_never_reused(fs: &Fs) {
    let mut seen = HashSet::new();
    for _ in 0..10 {
        assert!(seen.insert(new_file(fs, "/again").await.id));
        fs.delete("/again").await.unwrap();
        fs.dir_create("/again").await.unwrap();
        assert!(seen.insert(mark(fs, "/again").await.id));
        fs.delete("/again").await.unwrap();
    }
}

async fn a_move_over_something_leaves_one_identity(fs: &Fs) {
    let original = new_file(fs, "/doc").await;
    for _ in 0..2 {
        let temporary = new_file(fs, "/doc.tmp").await;
        move_over(fs, "/doc.tmp", "/doc").await;
        assert_at(fs, &original, Some("/doc")).await;
        assert_at(fs, &temporary, None).await;
    }
    let younger = new_file(fs, "/doc.bak").await;
    move_over(fs, "/doc", "/doc.bak").await;
    assert_at(fs, &original, Some("/doc.bak")).await;
    assert_at(fs, &younger, None).await;

    fs.dir_create("/old").await.unwrap();
    let old = mark(fs, "/old").await;
    fs.dir_create("/new").await.unwrap();
    let new = mark(fs, "/new").await;
    move_over(fs, "/new", "/old").await;
    assert_at(fs, &new, Some("/old")).await;
    assert_at(fs, &old, None).await;
}

async fn a_successor_can_inherit_it(fs: &Fs) {
    let original = new_file(fs, "/saved").await;
    fs.delete("/saved").await.unwrap();
    let heir = new_file(fs, "/saved").await;
    assert_at(fs, &original, None).await;
    let stale = Bookmark { id: mark(fs, "/f").await.id, ..heir.clone() };
    assert_fails(fs.inherit(&stale, original.id).await, ErrorKind::Conflict);
    let before = fs.get("/saved").await.unwrap().modified;
    fs.inherit(&heir, original.id).await.unwrap();
    assert_eq!(fs.get("/saved").await.unwrap().modified, before);
    fs.move_to("/saved", "/moved").await.unwrap();
    assert_at(fs, &original, Some("/moved")).await;
    assert_at(fs, &heir, None).await;
}
