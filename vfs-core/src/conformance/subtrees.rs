use std::collections::HashSet;
use std::time::{Duration, UNIX_EPOCH};

use super::{Fs, assert_fails, path};
use crate::{ETag, ErrorKind, Subtree, Update, VfsExt};

/// The folders above the changes that are made here.
const ABOVE: [&str; 4] = ["/", "/top", "/top/mid", "/top/mid/low"];

async fn subtree(fs: &Fs, name: &str) -> Subtree {
    fs.subtree(&path(name)).await.unwrap()
}

/// A filesystem either has deep change markers, or says that it has none.
pub(super) async fn deep_markers_are_whole_or_absent(fs: &Fs) {
    if let Err(error) = fs.subtree(&path("/")).await {
        return assert_fails::<()>(Err(error), ErrorKind::Unsupported);
    }
    for folder in ABOVE[1..].iter().chain(&["/top/beside"]) {
        fs.dir_create(folder).await.unwrap();
    }
    fs.file_write("/top/beside/f", b"0123456789").await.unwrap();
    every_change_gives_new_tags_above_it(fs).await;
    members_are_answered_together(fs).await;
    assert_fails(fs.subtree(&path("/absent")).await, ErrorKind::NotFound);
    assert_fails(fs.subtree(&path("/top/beside/f")).await, ErrorKind::NotADirectory);
}

/// Checks that the folders above a change have tags which they never had, and `size` bytes of it.
async fn assert_new(fs: &Fs, seen: &mut HashSet<(&str, ETag)>, change: &str, size: u64) {
    for (folder, beside) in ABOVE.into_iter().zip([10, 10, 0, 0]) {
        let found = subtree(fs, folder).await;
        assert!(seen.insert((folder, found.tag)), "{folder} has an old tag after {change}");
        assert_eq!(found.size, size + beside, "{folder} after {change}");
        assert_eq!(subtree(fs, folder).await, found, "{folder} changes by itself after {change}");
    }
}

async fn every_change_gives_new_tags_above_it(fs: &Fs) {
    let (seen, beside) = (&mut HashSet::new(), subtree(fs, "/top/beside").await);
    let at = |name: &str| format!("/top/mid/low/{name}");
    assert_new(fs, seen, "nothing", 0).await;
    fs.file_write(&at("f"), b"AAAA").await.unwrap();
    assert_new(fs, seen, "a new file", 4).await;
    let time = fs.get(&at("f")).await.unwrap().modified;
    fs.file_write(&at("f"), b"BBBB").await.unwrap();
    fs.update(&path(&at("f")), Update::modified(time)).await.unwrap();
    assert_new(fs, seen, "other content of the same size and time", 4).await;
    fs.file_concatenate(&at("f"), b"C").await.unwrap();
    assert_new(fs, seen, "an append", 5).await;
    let long_ago = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    fs.update(&path(&at("f")), Update::modified(long_ago)).await.unwrap();
    assert_new(fs, seen, "a new time", 5).await;
    fs.move_to(&at("f"), &at("g")).await.unwrap();
    assert_new(fs, seen, "a rename", 5).await;
    fs.dir_create(&at("d")).await.unwrap();
    assert_new(fs, seen, "an empty folder", 5).await;
    fs.move_to(&at("g"), &at("d/g")).await.unwrap();
    assert_new(fs, seen, "a move", 5).await;
    fs.copy_to(&at("d"), &at("copy")).await.unwrap();
    assert_new(fs, seen, "a copy of a tree", 10).await;
    fs.move_to(&at("copy"), &at("moved")).await.unwrap();
    assert_new(fs, seen, "a move of a tree", 10).await;
    fs.file_write(&at("moved/g"), b"").await.unwrap();
    assert_new(fs, seen, "a write in a moved tree", 5).await;
    fs.link_create(&at("link"), "d").await.unwrap();
    assert_new(fs, seen, "a link", 5).await;
    fs.file_write(&at("link/g"), b"DD").await.unwrap();
    assert_new(fs, seen, "a write through a link", 2).await;
    fs.delete(&at("d")).await.unwrap();
    assert_new(fs, seen, "a removal", 0).await;
    assert_eq!(subtree(fs, "/top/beside").await, beside, "a change elsewhere shows");
}

async fn members_are_answered_together(fs: &Fs) {
    fs.link_create("/top/link", "beside").await.unwrap();
    fs.file_write("/top/file", b"").await.unwrap();
    let names = ["mid", "link", "beside", "absent", "file", ".ourdav", ".."].map(String::from);
    let mut found = fs.member_subtrees(&path("/top"), &names).await.unwrap().into_iter();
    assert_eq!(found.len(), names.len());
    for expected in ["/top/mid", "/top/beside", "/top/beside"] {
        assert_eq!(found.next().unwrap().unwrap(), subtree(fs, expected).await, "{expected}");
    }
    assert_fails(found.next().unwrap(), ErrorKind::NotFound);
    assert_fails(found.next().unwrap(), ErrorKind::NotADirectory);
    assert!(found.all(|answer| answer.is_err()));
}
