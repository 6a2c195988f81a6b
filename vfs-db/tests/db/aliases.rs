//! Paths are resolved from memory unless they may pass a link or be spelled otherwise.

use std::time::Duration;

use futures_util::FutureExt;
use vfs_core::{Links, Vfs, VfsExt};
use vfs_db::{DbFs, Options};

use crate::{empty, path};

async fn assert_resolves(fs: &DbFs) {
    for (typed, stored) in [
        ("/d/new", "/d/new"),
        ("/link/new", "/d/new"),
        ("/d/moved/new", "/d/new"),
        ("/caf\u{e9}/new", "/cafe\u{301}/new"),
        ("/the\u{301}/new", "/th\u{e9}/new"),
        ("/K/new", "/\u{212a}/new"),
    ] {
        assert_eq!(fs.resolve(&path(typed), Links::Follow).await.unwrap(), path(stored));
    }
}

fn resolves_at_once(fs: &DbFs) -> bool {
    fs.resolve(&path("/d/new"), Links::Follow).now_or_never().is_some()
}

#[tokio::test]
async fn links_and_spellings_are_known_at_once_and_after_a_restart() {
    let (folder, fs) = empty().await;
    for name in ["/d", "/cafe\u{301}", "/th\u{e9}", "/\u{212a}"] {
        fs.dir_create(name).await.unwrap();
    }
    fs.symlink(&path("/link"), "/d").await.and(fs.symlink(&path("/old"), "/d").await).unwrap();
    fs.move_to("/old", "/d/moved").await.unwrap();
    assert!(resolves_at_once(&fs));
    assert_resolves(&fs).await;
    drop(fs);

    let fs = DbFs::open(folder.path(), Options::default()).await.unwrap();
    for _ in 0..600 {
        let has_learnt = resolves_at_once(&fs);
        assert_resolves(&fs).await;
        if has_learnt {
            return;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("it still asks the catalog");
}
