//! A store whose history has filled its disk.

use std::time::SystemTime;

use ourdav::vfs_db::{DbFs, Options};
use vfs_core::history::empty_trash;
use vfs_core::{ErrorKind, VfsExt, VfsPath};

use crate::support::{Mounted, assert_contains, noise, shell};

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn the_refusal_says_what_to_do_and_emptying_the_trash_makes_room() {
    let folder = tempfile::tempdir().unwrap();
    let _mounted = Mounted::tmpfs(folder.path(), "24m");
    let mut options = Options::default();
    options.upkeep = false;
    let fs = DbFs::open(folder.path(), options).await.unwrap();
    let mut seed = 0;
    let refusal = loop {
        seed += 1;
        match fs.file_write("/f", &noise(seed, 2 << 20)).await {
            Ok(_) => fs.delete("/f").await.unwrap(),
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::NoSpace);
    for advice in ["history", "empty the trash", "ourdav purge"] {
        assert_contains(&refusal.to_string(), advice);
    }
    // Another program takes the last byte as well.
    shell(folder.path(), "cat /dev/zero > .filler || true");
    let erased = empty_trash(&fs, &VfsPath::root(), SystemTime::now()).await.unwrap();
    assert_eq!(erased.items, seed - 1);
    fs.collect().await.unwrap();
    fs.file_write("/f", &noise(0, 6 << 20)).await.unwrap();
    assert!(fs.check(|_| {}).await.unwrap().is_clean());
}
