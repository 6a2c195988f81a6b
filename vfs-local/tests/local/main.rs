//! The local backend on real filesystems.

mod history;
mod history_disks;
mod history_format;
mod history_limits;
mod history_views;
mod identity;
#[cfg(all(target_os = "linux", not(ourdav_portable)))]
mod linux;
mod mounts;
mod neighbours;
mod privacy;
mod recovery;
mod subtrees;
#[cfg(all(target_os = "linux", not(ourdav_portable)))]
mod watches;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use vfs_core::{Capabilities, Durability, conformance};
use vfs_local::LocalFs;

fn open(folder: &Path) -> LocalFs {
    LocalFs::open(folder, Durability::Synced).unwrap()
}

fn empty() -> (TempDir, LocalFs) {
    let folder = TempDir::new().unwrap();
    let fs = open(folder.path());
    (folder, fs)
}

fn names_on_disk(folder: &Path) -> Vec<String> {
    let names = folder.read_dir().unwrap().map(|m| m.unwrap().file_name().display().to_string());
    let mut names: Vec<_> = names.collect();
    names.sort();
    names
}

/// Waits for background work, for far longer than it needs.
async fn eventually(condition: impl Fn() -> bool) {
    for _ in 0..3000 {
        if condition() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("it never happened");
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms() {
    for durability in [Durability::Synced, Durability::Unsynced] {
        let folder = TempDir::new().unwrap();
        let fs = LocalFs::open(folder.path(), durability).unwrap();
        conformance::run(Arc::new(fs), Capabilities::NONE).await;
        eventually(|| names_on_disk(folder.path()) == [".ourdav"]).await;
        // Without birth times, the root's identity takes a file.
        let kept: &[&str] = if cfg!(ourdav_portable) { &["self.id"] } else { &[] };
        assert_eq!(names_on_disk(&folder.path().join(".ourdav")), kept);
    }
}
