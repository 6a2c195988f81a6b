//! Mount tables over the real backends.

mod history;
mod subtrees;

use std::sync::Arc;

use tempfile::TempDir;
use vfs_core::conformance::{self, Model, noise};
use vfs_core::{
    Capabilities, Durability, ErrorKind, Existing, MemoryFs, Update, Vfs, VfsExt, VfsPath,
};
use vfs_db::{DbFs, Options};
use vfs_local::LocalFs;
use vfs_nested::{Access, NestedFs};

fn path(text: &str) -> VfsPath {
    text.parse().unwrap()
}

fn memory() -> Arc<dyn Vfs> {
    Arc::new(MemoryFs::new())
}

async fn db(folder: &TempDir) -> Arc<dyn Vfs> {
    Arc::new(DbFs::open(folder, Options::default()).await.unwrap())
}

fn local(folder: &TempDir) -> Arc<dyn Vfs> {
    Arc::new(LocalFs::open(folder, Durability::Synced).unwrap())
}

fn nested<const N: usize>(mounts: [(&str, Arc<dyn Vfs>); N]) -> Arc<NestedFs> {
    let fs = NestedFs::new();
    mounts
        .into_iter()
        .for_each(|(prefix, inner)| fs.mount(&path(prefix), inner, Access::ReadWrite).unwrap());
    fs.into()
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms_and_forwards_capabilities() {
    assert!(
        nested([("/m", memory())])
            .identify(&"/m".parse().unwrap(), vfs_core::Assign::IfNeeded)
            .await
            .is_ok()
    );
    conformance::run(nested([("/", memory())]), Capabilities::NONE).await;
    let folder = TempDir::new().unwrap();
    conformance::run(
        nested([("/", nested([("/", db(&folder).await)]))]),
        Capabilities::HISTORY_AND_CHANGES,
    )
    .await;
}

#[tokio::test]
async fn the_longest_prefix_wins_and_parents_are_made_up() {
    let (top, deep) = (memory(), memory());
    top.file_write("/a", b"hidden").await.and(top.file_write("/ab", b"top").await).unwrap();
    let fs = nested([
        ("/", top.clone()),
        ("/a/b/caf\u{e9}", deep.clone()),
        ("/x/y", nested([("/z", memory())])),
    ]);
    fs.file_write("/a/b/cafe\u{301}/f", b"deep")
        .await
        .and(fs.file_write("/x/f", b"").await)
        .unwrap();
    assert_eq!(
        (deep.file_read("/f").await.unwrap(), top.exists("/x/f").await.unwrap()),
        (b"deep".into(), true)
    );
    let tree = "/\n  a/\n    b/\n      caf\u{e9}/\n        f (4 bytes)\n  ab (3 bytes)\n  x/\n    f (0 bytes)\n    y/\n      z/\n";
    assert_eq!(fs.tree("/").await.unwrap(), tree);
    assert_eq!(
        fs.get("/a/b/caf\u{e9}/none").await.unwrap_err().path(),
        Some(&path("/a/b/caf\u{e9}/none"))
    );

    for fixed in ["/a", "/a/b/caf\u{e9}", "/x", "/x/y/z"] {
        let replaced = fs.rename(&path("/ab"), &path(fixed), Existing::Replace).await.map(drop);
        for refused in [fs.delete(fixed).await, fs.move_to(fixed, "/new").await, replaced] {
            assert_eq!(refused.unwrap_err().kind(), ErrorKind::Forbidden, "{fixed}");
        }
    }
    assert_eq!(fs.tree("/").await.unwrap(), tree);
    fs.unmount(&path("/a/b/caf\u{e9}")).unwrap();
    assert_eq!(fs.file_read("/a").await.unwrap(), b"hidden");
}

#[tokio::test]
async fn trees_cross_mounts_with_times_links_and_properties() {
    let (store, folder) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let fs = nested([("/db", db(&store).await), ("/disk", local(&folder))]);
    fs.dir_create("/db/d").await.and(fs.file_write("/db/d/f", &noise(1, 3_000_000)).await).unwrap();
    fs.link_create("/db/d/link", "f").await.unwrap();
    let mut update = Update::property("p", Some(&noise(2, 9000)));
    update.modified = Some(std::time::UNIX_EPOCH);
    fs.update(&path("/db/d/f"), update.clone())
        .await
        .and(fs.update(&path("/db/d"), update).await)
        .unwrap();
    let before = Model::read(&*fs, &path("/db")).await.unwrap();

    fs.move_to("/db/d", "/disk/d").await.unwrap();
    let [deleted] = &fs.dir_list("/db/.ourdav/trash").await.unwrap()[..] else { panic!() };
    assert_eq!(deleted.origin, Some(path("/db/d")));
    fs.copy_to("/disk/d", "/db/d").await.unwrap();
    for top in ["/db", "/disk"] {
        assert_eq!(Model::read(&*fs, &path(top)).await.unwrap(), before);
        assert_eq!(fs.link_read(&format!("{top}/d/link")).await.unwrap(), "f");
        for name in ["d", "d/f"] {
            assert_eq!(
                fs.get(&format!("{top}/{name}")).await.unwrap().modified,
                std::time::UNIX_EPOCH
            );
        }
    }
}

#[tokio::test]
async fn links_stay_in_their_mount_and_read_only_means_it() {
    let (top, other) = (memory(), memory());
    top.dir_create("/other").await.and(top.file_write("/other/f", b"hidden").await).unwrap();
    other
        .file_write("/f", b"mounted")
        .await
        .and(other.link_create("/up", "../other/f").await)
        .unwrap();
    top.link_create("/alias", "other").await.and(top.link_create("/self", ".").await).unwrap();
    let fs = nested([("/", top)]);
    fs.mount(&path("/other"), other, Access::ReadOnly).unwrap();
    assert!(!fs.is_writable(&path("/other/f")));
    for refused in [
        fs.file_read("/alias/f").await.map(drop),
        fs.file_read("/other/up").await.map(drop),
        fs.delete("/self/other").await,
        fs.file_write("/other/f", b"").await.map(drop),
        fs.dir_create("/other/d").await.map(drop),
        fs.update(&path("/other/f"), Update::default()).await,
        fs.move_to("/other/f", "/f").await,
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Forbidden);
    }
    fs.copy_to("/other/f", "/f").await.unwrap();
}

#[tokio::test]
async fn a_dead_mount_fails_alone_and_takes_no_source_with_it() {
    let folder = TempDir::new().unwrap();
    let fs = nested([("/dead", local(&folder)), ("/alive", memory())]);
    drop(folder);
    fs.file_write("/alive/f", b"x").await.unwrap();
    assert_eq!(fs.dir_list("/").await.unwrap().len(), 2);
    assert_eq!(fs.dir_list("/dead").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(fs.move_to("/alive/f", "/dead/f").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(fs.file_read("/alive/f").await.unwrap(), b"x");
}
