//! The embedded store, on real folders and on a simulated disk.

mod aliases;
mod backups;
mod cached;
mod checkpoints;
mod clock;
mod crashes;
mod damage;
mod damage_sweep;
mod downloads;
mod feed;
mod fixture;
mod folder;
mod history;
mod history_model;
mod identity;
mod journal;
mod large_copies;
mod layers;
mod listings;
mod long_uploads;
mod ourdb;
mod restored_versions;
mod simulated_disk;
mod space;
mod subtrees;
mod thinning;
mod undo;
mod upgrade;

use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;
use vfs_core::{Capabilities, ETag, ErrorKind, Position, Precondition, Vfs, VfsExt, conformance};
use vfs_db::{DbFs, Options};

use self::history_model::{assert_clean, path};

/// Nothing happens in the background, so a test decides when space is collected.
fn manual() -> Options {
    let mut options = Options::default();
    options.upkeep = false;
    options
}

async fn open(folder: &Path) -> DbFs {
    DbFs::open(folder, manual()).await.unwrap()
}

async fn empty() -> (TempDir, DbFs) {
    let folder = TempDir::new().unwrap();
    let fs = open(folder.path()).await;
    (folder, fs)
}

async fn names(fs: &DbFs, folder: &str) -> Vec<String> {
    fs.dir_list(folder).await.unwrap().into_iter().map(|entry| entry.name).collect()
}

async fn write_at(fs: &DbFs, name: &str, offset: usize, bytes: &[u8]) -> ETag {
    let mut writer = fs.write(&path(name), Position::At(offset as u64).into()).await.unwrap();
    writer.write(bytes.to_vec().into()).await.unwrap();
    writer.commit(Precondition::Any, None).await.unwrap().entry.etag
}

fn files_in(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
    folder.read_dir().unwrap().map(|member| member.unwrap().path())
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms_while_history_expires_in_the_background() {
    let folder = TempDir::new().unwrap();
    let fs = DbFs::open(folder.path(), Options::default()).await.unwrap();
    let mut retention = vfs_db::Retention::default();
    retention.versions = Some(2);
    fs.set_retention(retention).await.unwrap();
    conformance::run(Arc::new(fs.clone()), Capabilities::HISTORY_AND_CHANGES).await;
    assert_clean(&fs).await;
    fs.set_retention(vfs_db::Retention::OFF).await.unwrap();
    fs.collect().await.unwrap();
    let stats = fs.stats().await.unwrap();
    assert_eq!(
        (stats.chunks, stats.stored_bytes, stats.history_entries, stats.history_bytes),
        (0, 0, 0, 0)
    );
    assert_clean(&fs).await;
}

#[tokio::test]
async fn what_is_not_ours_to_open_is_refused() {
    let (folder, fs) = empty().await;
    let refusal = async || DbFs::open(folder.path(), manual()).await.err().unwrap();
    assert_eq!(refusal().await.kind(), ErrorKind::Unavailable);
    drop(fs);
    std::fs::write(folder.path().join("FORMAT"), "ourdav store, format 6\n").unwrap();
    assert!(refusal().await.to_string().contains("newer format 6"));
    std::fs::remove_file(folder.path().join("FORMAT")).unwrap();
    assert!(refusal().await.to_string().contains("neither empty nor a store"));
}
