//! Deep change markers follow other programs through inotify.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use vfs_core::VfsExt;

use crate::mounts::Mounted;
use crate::open;
use crate::subtrees::{deep, subtree};

fn is_watched(folder: &Path) -> bool {
    let status = folder.metadata().unwrap();
    let device = rustix::fs::major(status.dev()) << 20 | rustix::fs::minor(status.dev());
    let wanted = format!(" ino:{:x} sdev:{device:x} ", status.ino());
    let descriptors = fs::read_dir("/proc/self/fdinfo").unwrap().flatten();
    descriptors.filter_map(|it| fs::read_to_string(it.path()).ok()).any(|it| it.contains(&wanted))
}

#[tokio::test]
async fn other_programs_changes_reach_subtrees_at_once() {
    let folder = deep();
    let fs = open(folder.path());
    let mut seen = HashSet::from([subtree(&fs, "/").await.tag]);
    for (script, size) in [
        ("touch -r a/b/c/f z/time; printf BBBB > a/b/c/f; touch -r z/time a/b/c/f", 4),
        ("printf C >> a/b/c/f", 5),
        ("mkdir -p a/b/new/er; printf 12 > a/b/new/er/g", 7),
        ("printf 3 >> a/b/new/er/g", 8),
        ("mv a/b z/moved", 8),
        ("printf 4 >> z/moved/new/er/g", 9),
        ("mv z/moved a/b; mv z y; mv a z", 9),
        ("printf 5 >> z/b/new/er/g", 10),
        ("rm -r z/b/new; mkdir -p z/b/new/er", 5),
        ("printf 1 > z/b/new/er/g", 6),
        ("chmod 700 z/b/new/er", 6),
        ("rm z/b/c/f", 1),
    ] {
        // Two changes within one tick of the kernel's clock can leave a file the same status.
        std::thread::sleep(std::time::Duration::from_millis(20));
        let done = Command::new("sh").args(["-ec", script]).current_dir(&folder).status();
        assert!(done.unwrap().success());
        let now = subtree(&fs, "/").await;
        assert!(seen.insert(now.tag) && now.size == size, "{script}: {now:?}");
        assert_eq!(subtree(&open(folder.path()), "/").await, now, "{script}");
    }
}

#[tokio::test]
async fn a_subtree_is_right_after_an_unwatched_folder_above_it_is_swapped() {
    let folder = deep();
    let fs = open(folder.path());
    assert_eq!(subtree(&fs, "/a/b").await.size, 4);
    fs::rename(folder.path().join("a"), folder.path().join("old")).unwrap();
    fs::create_dir_all(folder.path().join("a/b/c")).unwrap();
    assert_eq!(subtree(&fs, "/old/b").await.size, 4);
    assert_eq!(subtree(&fs, "/a/b").await.size, 0);
    fs::write(folder.path().join("old/b/c/g"), "5").unwrap();
    assert_eq!(subtree(&fs, "/old/b").await.size, 5);
}

#[tokio::test]
async fn subtrees_lose_no_change_when_the_kernels_queue_overflows() {
    let folder = deep();
    let fs = open(folder.path());
    let mut noisy = ["z/one", "z/two"].map(|it| File::create(folder.path().join(it)).unwrap());
    subtree(&fs, "/").await;
    let room = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    // The kernel merges equal notices that follow each other, so the files take turns.
    for _ in 0..room.trim().parse::<usize>().unwrap().min(100_000) {
        noisy.iter_mut().for_each(|file| file.write_all(b".").unwrap());
    }
    for content in ["BBBBB", "CCCCCC"] {
        fs::write(folder.path().join("a/b/c/f"), content).unwrap();
        assert_eq!(subtree(&fs, "/a").await.size, content.len() as u64);
    }
}

#[tokio::test]
async fn only_subtrees_that_were_asked_for_are_watched_and_idle_ones_are_not_read() {
    let folder = deep();
    let (fs, low) = (open(folder.path()), folder.path().join("a/b/c"));
    fs.file_write("/a/b/c/g", b"").await.and(fs.dir_list("/a/b/c").await).unwrap();
    assert!(!is_watched(&low));
    subtree(&fs, "/a").await;
    assert!(is_watched(&low) && !is_watched(&folder.path().join("z")));

    let spy = inotify::init(CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&spy, &low, WatchFlags::ACCESS).unwrap();
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reads = inotify::Reader::new(&spy, &mut buffer);
    // The sweep after the start may still pass through the folder, but only once.
    for attempt in 0.. {
        assert!(attempt < 20, "it is read every time");
        let before = subtree(&fs, "/a").await;
        fs.file_concatenate("/a/beside", b"1").await.unwrap();
        fs.dir_create("/a/b").await.unwrap_err();
        vfs_core::Vfs::identify(&fs, &"/a".parse().unwrap(), vfs_core::Assign::IfNeeded)
            .await
            .unwrap();
        assert_eq!(subtree(&fs, "/a").await.size, before.size + 1);
        if std::iter::from_fn(|| reads.next().ok().map(drop)).count() == 0 {
            break;
        }
    }
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn subtrees_follow_mounts_inside_the_folder() {
    let folder = deep();
    let fs = open(folder.path());
    assert_eq!(subtree(&fs, "/").await.size, 4);
    let mounted = Mounted::new(&folder.path().join("a/b"), "tmpfs", "rw");
    assert_eq!(subtree(&fs, "/").await.size, 0);
    fs::write(folder.path().join("a/b/g"), "1").unwrap();
    assert_eq!(subtree(&fs, "/").await.size, 1);
    drop(mounted);
    assert_eq!(subtree(&fs, "/").await.size, 4);
}
