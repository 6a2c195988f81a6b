//! Content that is on its way is open to nobody who may not read it once it has arrived.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use vfs_core::conformance::noise;
use vfs_core::{
    Existing, Precondition, StageId, StageOffset, Transfer, Vfs, VfsExt, WriteOptions, Writer,
};
use vfs_local::LocalFs;

use crate::{empty, names_on_disk, open};

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// A write of one byte to a staged upload.
async fn piece(fs: &LocalFs, path: &str, offset: u64) -> Box<dyn Writer> {
    let mut options = WriteOptions::default();
    options.stage = Some(StageOffset { id: StageId(1), offset });
    let mut writer = fs.write(&path.parse().unwrap(), options).await.unwrap();
    writer.write("x".into()).await.unwrap();
    writer
}

#[tokio::test]
async fn what_is_private_stays_so_while_it_moves_to_other_storage() {
    for (name, file, mode) in [("f", "f", 0o600), ("d", "d/f", 0o700)] {
        let ((source_folder, source), (folder, destination)) = (empty(), empty());
        source.dir_create("/d").await.unwrap();
        source.file_write(file, &noise(1, 2 << 20)).await.unwrap();
        chmod(&source_folder.path().join(name), mode);
        let looks = AtomicUsize::new(0);
        let look = |_| {
            for member in folder.path().read_dir().unwrap() {
                assert_eq!(member.unwrap().metadata().unwrap().mode() & 0o777, mode, "{name}");
                looks.fetch_add(1, Relaxed);
            }
        };
        let (transfer, path) = (Transfer::new(&source, &destination), name.parse().unwrap());
        transfer.with_progress(&look).rename(&path, &path, Existing::Keep).await.unwrap();
        assert!(looks.into_inner() > 0);
    }
}

#[tokio::test]
async fn a_staged_upload_takes_its_mode_from_the_time_of_its_last_piece() {
    let (folder, fs) = empty();
    let usual = fs.file_write("/f", b"old").await.unwrap().mode;
    chmod(&folder.path().join("f"), 0o600);
    piece(&fs, "/f", 0).await.suspend().await.unwrap();
    fs.delete("/f").await.unwrap();
    let written = piece(&fs, "/f", 1).await.commit(Precondition::Any, None).await.unwrap();
    assert_eq!((written.entry.size, written.entry.mode), (2, usual));
}

#[tokio::test]
async fn a_copy_of_a_folder_leaves_its_staged_uploads_behind() {
    let (folder, fs) = empty();
    fs.dir_create("/d").await.unwrap();
    // The spool lies in `d` as it would beneath a root that the server may not write to.
    piece(&open(&folder.path().join("d")), "/f", 0).await.suspend().await.unwrap();
    fs.copy_to("/d", "/e").await.unwrap();
    assert_eq!(names_on_disk(&folder.path().join("d/.ourdav")), ["uploads"]);
    assert_eq!(names_on_disk(&folder.path().join("e/.ourdav")), [""; 0]);
}
