//! Other filesystems: without attributes, full, or mounted inside the root. Mounting needs root.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use vfs_core::conformance::{self, noise};
use vfs_core::{Capabilities, ErrorKind, Existing, Update, Vfs, VfsExt};

use crate::{empty, eventually, names_on_disk, open};

pub struct Mounted(pub PathBuf);

impl Mounted {
    pub fn new(point: &Path, kind: &str, options: &str) -> Self {
        std::fs::create_dir_all(point).unwrap();
        let mount =
            Command::new("mount").args(["-t", kind, "-o", options, kind]).arg(point).status();
        assert!(mount.unwrap().success());
        Self(point.to_owned())
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "mounts a filesystem"]
async fn conforms_without_extended_attributes() {
    let (folder, _) = empty();
    let _mounted = Mounted::new(folder.path(), "ramfs", "rw");
    conformance::run(Arc::new(open(folder.path())), Capabilities::NONE).await;

    let fs = open(folder.path());
    fs.file_write("/f", b"ours").await.unwrap();
    let file = crate::identity::mark(&fs, "/f").await;
    std::fs::write(folder.path().join("f"), "another program's").unwrap();
    assert_eq!(crate::identity::found(&fs, &file).await, None);
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn moves_cross_devices_with_times_and_properties() {
    let (folder, fs) = empty();
    let _mounted = Mounted::new(&folder.path().join("top/other"), "ramfs", "rw");
    fs.dir_create("/d").await.unwrap();
    fs.file_write("/d/f", b"content").await.unwrap();
    fs.update(&"/d/f".parse().unwrap(), Update::property("p", Some(b"v"))).await.unwrap();
    let before = fs.get("/d/f").await.unwrap();
    fs.file_create("/top/other/d").await.unwrap();
    let (from, to) = ("/d".parse().unwrap(), "/top/other/d".parse().unwrap());
    fs.rename(&from, &to, Existing::Replace).await.unwrap();
    assert_eq!(fs.delete("/top").await.unwrap_err().kind(), ErrorKind::Forbidden);
    fs.move_to("/top/other/d/f", "/back").await.unwrap();

    let after = fs.get("/back").await.unwrap();
    assert_eq!((after.modified, after.properties), (before.modified, before.properties));
    assert_eq!(fs.tree("/").await.unwrap(), "/\n  back (7 bytes)\n  top/\n    other/\n      d/\n");
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn a_full_disk_keeps_the_old_file() {
    let (folder, _) = empty();
    let _mounted = Mounted::new(folder.path(), "tmpfs", "size=8m");
    let fs = open(folder.path());
    let old = noise(1, 5 << 20);
    fs.file_write("/f", &old).await.unwrap();
    for refused in [
        fs.file_write("/f", &noise(2, 4 << 20)).await.map(drop),
        // The piece fits once, so this one fails half way through the file itself.
        fs.file_concatenate("/f", &noise(3, 2 << 20)).await.map(drop),
        fs.copy_to("/f", "/g").await,
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::NoSpace);
    }
    assert!(fs.file_read("/f").await.unwrap() == old);
    eventually(|| names_on_disk(folder.path()) == [".ourdav", "f"]).await;
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn folders_of_an_image_layer_can_be_moved_and_deleted() {
    let (layers, _) = empty();
    let base = layers.path().display();
    for folder in ["lower/a/inner", "lower/b/inner", "upper", "work"] {
        std::fs::create_dir_all(layers.path().join(folder)).unwrap();
    }
    let options = format!("lowerdir={base}/lower,upperdir={base}/upper,workdir={base}/work");
    let mounted = Mounted::new(&layers.path().join("merged"), "overlay", &options);
    let fs = open(&mounted.0);
    fs.move_to("/a", "/c").await.and(fs.delete("/b").await).unwrap();
    assert_eq!(fs.tree("/").await.unwrap(), "/\n  c/\n    inner/\n");
}
