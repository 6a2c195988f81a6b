//! What a crash leaves behind, written byte by byte as format 1 has it.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use rustix::fs::XattrFlags;
use tempfile::TempDir;
use vfs_core::{ErrorKind, VfsExt};

use crate::{eventually, names_on_disk, open};

const LEFTOVER: &str = ".ourdav-0123456789abcdef0123456789abcdef.tmp";

#[tokio::test]
async fn leftovers_are_hidden_and_swept_unless_in_use() {
    let folder = TempDir::new().unwrap();
    let (deep, busy) = (folder.path().join("a/b"), folder.path().join("busy"));
    fs::create_dir_all(deep.join(LEFTOVER).join("half")).unwrap();
    fs::create_dir(&busy).unwrap();
    fs::write(folder.path().join(LEFTOVER), "half").unwrap();
    fs::write(folder.path().join(".ourdav-notes.tmp"), "a user's").unwrap();
    let in_use = File::create(busy.join(LEFTOVER)).unwrap();
    in_use.lock().unwrap();

    let fs = open(folder.path());
    assert_eq!(fs.dir_list("/busy").await.unwrap(), []);
    assert_eq!(fs.file_create(LEFTOVER).await.unwrap_err().kind(), ErrorKind::Forbidden);
    eventually(|| names_on_disk(&deep).is_empty()).await;
    eventually(|| names_on_disk(folder.path()) == [".ourdav-notes.tmp", "a", "busy"]).await;
    assert_eq!(names_on_disk(&busy), [LEFTOVER]);
}

#[tokio::test]
async fn only_an_unfinished_append_of_ours_is_undone() {
    let undone = ["old-pi", "old-\0\0e"].map(|left| (left, "old"));
    let kept = ["old-piece", "old!!", "old\0!"].map(|left| (left, left));
    for (left, expected) in undone.into_iter().chain(kept) {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("f"), left).unwrap();
        fs::create_dir(folder.path().join(".ourdav")).unwrap();
        let inode = fs::metadata(folder.path().join("f")).unwrap().ino();
        let fields = [inode, 3, 1_500_000_000, 0, 6, 1].map(u64::to_le_bytes);
        let note = [b"-piece/f", fields.as_flattened()].concat();
        fs::write(folder.path().join(".ourdav/append-1"), note).unwrap();

        assert_eq!(open(folder.path()).file_read("/f").await.unwrap(), expected.as_bytes());
        assert_eq!(names_on_disk(&folder.path().join(".ourdav")), [""; 0]);
    }
}

#[tokio::test]
#[cfg_attr(ourdav_portable, ignore = "needs extended attributes")]
async fn records_of_format_1_are_read_and_newer_ones_left_alone() {
    let folder = TempDir::new().unwrap();
    let record = b"\x01\x00\x01\0\0\0p\x05\0\0\0value";
    fs::create_dir(folder.path().join(".ourdav")).unwrap();
    let sidecar = ".ourdav/9d7d36e540b87dea9c3ac094ebe9dcc7.props";
    fs::write(folder.path().join(sidecar), record).unwrap();
    for (name, attribute) in [("inline", &record[..]), ("spilled", b"\x01\x02"), ("new", b"\x09?")]
    {
        let file = File::create(folder.path().join(name)).unwrap();
        rustix::fs::fsetxattr(file, "user.ourdav", attribute, XattrFlags::empty()).unwrap();
    }
    let fs = open(folder.path());
    for name in ["inline", "spilled"] {
        assert_eq!(fs.get(name).await.unwrap().properties["p"], b"value");
    }
    assert_eq!(fs.dir_list("/").await.unwrap().len(), 3);
    assert_eq!(fs.file_write("new", b"x").await.unwrap_err().kind(), ErrorKind::Corrupt);
}
