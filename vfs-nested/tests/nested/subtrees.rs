//! Deep change markers across mounts.

use std::collections::HashSet;

use tempfile::TempDir;
use vfs_core::{Assign, ErrorKind, Vfs, VfsExt};
use vfs_nested::Access;

use crate::{db, local, memory, nested, path};

#[tokio::test]
async fn subtrees_span_mounts_and_tell_their_access() {
    let (store, folder) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let fs = nested([("/", db(&store).await), ("/a/b", local(&folder)), ("/a/b/c", memory())]);
    let mut seen = HashSet::from([fs.subtree(&path("/")).await.unwrap().tag]);
    for (name, size) in ["/f", "/a/f", "/a/b/f", "/a/b/c/f"].into_iter().zip(1..) {
        fs.file_write(name, b"1").await.unwrap();
        let top = fs.subtree(&path("/")).await.unwrap();
        assert!(seen.insert(top.tag) && top.size == size, "{name}");
    }
    let (names, before) = (["b".to_owned()], fs.subtree(&path("/a/b")).await.unwrap());
    let members = fs.member_subtrees(&path("/a"), &names).await.unwrap();
    assert_eq!(*members[0].as_ref().unwrap(), before);
    let ids = fs.member_ids(&path("/a"), &names, Assign::IfNeeded).await.unwrap();
    assert_eq!(*ids[0].as_ref().unwrap(), fs.identify(&path("/a/b"), Assign::Never).await.unwrap());

    let inner = fs.unmount(&path("/a/b/c")).unwrap();
    assert!(seen.insert(fs.subtree(&path("/")).await.unwrap().tag));
    fs.mount(&path("/a/b/c"), inner, Access::ReadOnly).unwrap();
    assert!(seen.insert(fs.subtree(&path("/")).await.unwrap().tag));
}

#[tokio::test]
async fn a_mount_that_fails_has_no_subtree_and_never_looks_unchanged() {
    let folder = TempDir::new().unwrap();
    let fs = nested([("/gone", local(&folder)), ("/here", memory())]);
    fs.file_write("/gone/f", b"1").await.unwrap();
    let mut seen = HashSet::from([fs.subtree(&path("/")).await.unwrap().tag]);
    drop(folder);
    assert_eq!(fs.subtree(&path("/gone")).await.unwrap_err().kind(), ErrorKind::Unavailable);
    for _ in 0..2 {
        assert!(seen.insert(fs.subtree(&path("/")).await.unwrap().tag));
    }
    let members = fs.member_subtrees(&path("/"), &["gone".into(), "here".into()]).await.unwrap();
    assert_eq!(members[0].as_ref().unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(members[1].is_ok());
    assert_eq!(fs.subtree(&path("/nothing")).await.unwrap_err().kind(), ErrorKind::NotFound);
}
