//! The fast paths that Linux allows hide nothing from other programs, and nothing of theirs.

use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use vfs_core::{Durability, ErrorKind, VfsExt};
use vfs_local::LocalFs;

use crate::empty;

#[tokio::test]
async fn any_change_to_a_file_that_was_just_read_shows_at_once() {
    type Change = fn(&Path, &Path) -> std::io::Result<()>;
    fn link_out(moved: &Path, outside: &Path) -> std::io::Result<()> {
        fs::rename(moved, outside).and_then(|()| symlink(outside, moved))
    }
    let changes: [(Change, Result<&[u8], ErrorKind>); 8] = [
        (|a, _| File::options().write(true).open(a.join("b/f"))?.write_all_at(b"n", 0), Ok(b"nld")),
        (|a, _| fs::write(a.join("b/f"), "longer"), Ok(b"longer")),
        (|a, out| fs::write(out, "new").and_then(|()| fs::rename(out, a.join("b/f"))), Ok(b"new")),
        (|a, _| fs::remove_file(a.join("b/f")), Err(ErrorKind::NotFound)),
        (|a, out| fs::rename(a, out), Err(ErrorKind::NotFound)),
        (link_out, Err(ErrorKind::Forbidden)),
        (|a, out| link_out(&a.join("b"), out), Err(ErrorKind::Forbidden)),
        (|a, out| link_out(&a.join("b/f"), out), Err(ErrorKind::Forbidden)),
    ];
    for (number, (change, expected)) in changes.into_iter().enumerate() {
        let ((folder, fs), (outside, _)) = (empty(), empty());
        fs::create_dir_all(folder.path().join("a/b")).unwrap();
        fs::write(folder.path().join("a/b/f"), "old").unwrap();
        // A file is served from the kernel's caches only once its last change is a clock tick old.
        tokio::time::sleep(Duration::from_millis(20)).await;
        for _ in 0..2 {
            assert_eq!(fs.file_read("/a/b/f").await.unwrap(), b"old");
        }
        let before = fs.get("/a/b/f").await.unwrap().etag;
        change(&folder.path().join("a"), &outside.path().join("out")).unwrap();
        let is_changed = fs.get("/a/b/f").await.map(|entry| entry.etag != before);
        assert_eq!(is_changed.map_err(|e| e.kind()), expected.map(|_| true), "{number}");
        let content = fs.file_read("/a/b/f").await;
        assert_eq!(content.as_deref().map_err(|e| e.kind()), expected, "{number}");
    }
}

#[tokio::test]
async fn a_watcher_learns_when_a_new_file_is_whole() {
    for durability in [Durability::Synced, Durability::Unsynced] {
        let folder = tempfile::tempdir().unwrap();
        let watcher = inotify::init(CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&watcher, folder.path(), WatchFlags::CLOSE_WRITE).unwrap();
        LocalFs::open(folder.path(), durability).unwrap().file_write("/new", b"x").await.unwrap();
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(&watcher, &mut buffer);
        while events.next().expect("no event names the file").file_name() != Some(c"new") {}
    }
}
