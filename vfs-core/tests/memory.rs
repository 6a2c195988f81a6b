//! The in-memory backend, and transfers between two of them.

use std::sync::Arc;

use futures_util::FutureExt;
use vfs_core::conformance::{self, Model};
use vfs_core::{Capabilities, ErrorKind, Existing, MemoryFs, Transfer, Vfs, VfsExt, VfsPath};

fn path(text: &str) -> VfsPath {
    text.parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms() {
    assert!(MemoryFs::new().identify(&path("/"), vfs_core::Assign::IfNeeded).await.is_ok());
    conformance::run(Arc::new(MemoryFs::new()), Capabilities::NONE).await;
}

#[tokio::test]
async fn a_transfer_carries_a_random_tree() {
    let (source, destination) = (MemoryFs::new(), MemoryFs::new());
    let mut model = Model::default();
    for seed in 0..200 {
        let operation = model.random_operation(seed);
        assert_eq!(operation.run(&source).await.is_ok(), model.apply(&operation).is_ok());
    }
    let transfer = Transfer::new(&source, &destination);
    transfer.copy(&path("/"), &path("/to"), Existing::Keep, vfs_core::Extent::Tree).await.unwrap();
    assert_eq!(Model::read(&destination, &path("/to")).await.unwrap(), model);
}

#[tokio::test]
async fn a_source_that_changes_during_a_move_is_kept() {
    let (source, destination) = (MemoryFs::new(), MemoryFs::new());
    source.dir_create("/d").await.unwrap();
    source.file_write("/d/f", b"x").await.unwrap();
    let meddle = |_| drop(source.file_write("/d/late", b"new").now_or_never());
    let transfer = Transfer::new(&source, &destination).with_progress(&meddle);
    let error = transfer.rename(&path("/d"), &path("/d"), Existing::Keep).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Conflict);
    assert_eq!(source.file_read("/d/late").await.unwrap(), b"new");
}
