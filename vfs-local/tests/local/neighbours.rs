//! What other programs do to the folder.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};

use rustix::fs::{FileType, Mode, XattrFlags};
use vfs_core::conformance::noise;
use vfs_core::{ErrorKind, Existing, Kind, MemoryFs, Transfer, Update, Vfs, VfsExt};

use crate::{empty, names_on_disk, open};

#[tokio::test]
async fn an_edit_that_keeps_size_and_time_changes_the_etag() {
    let (folder, fs) = empty();
    for with_properties in [false, true] {
        fs.file_write("/f", b"aaa").await.unwrap();
        if with_properties {
            fs.update(&"/f".parse().unwrap(), Update::property("p", Some(b"v"))).await.unwrap();
        }
        let before = fs.get("/f").await.unwrap();
        assert_eq!(open(folder.path()).get("/f").await.unwrap().etag, before.etag, "on restart");
        // Kernels before 6.13 cannot tell two changes within one clock tick apart.
        std::thread::sleep(std::time::Duration::from_millis(20));
        let file = File::options().write(true).open(folder.path().join("f")).unwrap();
        file.write_all_at(b"bbb", 0).unwrap();
        file.set_modified(before.modified).unwrap();
        let after = fs.get("/f").await.unwrap();
        assert_eq!((after.size, after.modified), (before.size, before.modified));
        assert_ne!(after.etag, before.etag);
        assert_eq!(fs.file_read("/f").await.unwrap(), b"bbb");
    }
}

#[tokio::test]
async fn a_file_rewritten_or_cut_during_a_read_is_an_error() {
    let (folder, fs) = empty();
    for change in ["patched", "cut", "replaced by more"] {
        fs.file_write("/f", &noise(1, 1_000_000)).await.unwrap();
        let mut reader = fs.open(&"/f".parse().unwrap()).await.unwrap();
        reader.read(0, 1000).await.unwrap();
        let file = File::options().write(true).open(folder.path().join("f")).unwrap();
        match change {
            "patched" => file.write_all_at(b"x", 2000).unwrap(),
            "cut" => file.set_len(500).unwrap(),
            _ => file.write_all_at(&noise(2, 1_100_000), 0).unwrap(),
        }
        assert_eq!(reader.read(1000, 5000).await.unwrap_err().kind(), ErrorKind::Conflict);
    }
}

#[tokio::test]
async fn a_file_that_is_read_in_one_piece_may_grow_but_not_be_rewritten() {
    let (folder, fs) = empty();
    let (old, path) = (noise(1, 10_000), "/f".parse().unwrap());
    let edited = [&old[..9000], b"inserted", &old[9000..]].concat();
    let grown = [&old[..], b"a line"].concat();
    for is_cached in [false, true] {
        for new in [&noise(2, 10_000), &noise(2, 9000), &edited, &grown] {
            fs::write(folder.path().join("f"), &old).unwrap();
            // Kernels before 6.13 cannot tell two changes within one clock tick apart.
            std::thread::sleep(std::time::Duration::from_millis(20));
            if is_cached {
                fs.file_read("/f").await.unwrap();
            }
            let mut reader = fs.open(&path).await.unwrap();
            fs::write(folder.path().join("f"), new).unwrap();
            let read = reader.read(0, 1 << 20).await.map(|bytes| bytes == old);
            let expected = if *new == grown { Ok(true) } else { Err(ErrorKind::Conflict) };
            assert_eq!(read.map_err(|error| error.kind()), expected, "{}", new.len());
        }
    }
}

#[tokio::test]
async fn a_users_data_under_the_reserved_name_does_not_die_with_its_folder() {
    let (folder, fs) = empty();
    for (top, name) in [("a", "a/.ourdav"), ("b", "b/c/.ourdav/notes.txt")] {
        let file = folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(&file, "x")).unwrap();
        assert_eq!(fs.delete(top).await.unwrap_err().kind(), ErrorKind::Forbidden);
        fs::remove_file(file).unwrap();
        fs.delete(top).await.unwrap();
    }
}

#[tokio::test]
async fn absolute_links_work_only_inside_the_root() {
    let (outside, _) = empty();
    let (folder, fs) = empty();
    fs::write(outside.path().join("secret"), "secret").unwrap();
    fs.file_write("/f", b"inside").await.unwrap();
    symlink(folder.path().canonicalize().unwrap().join("f"), folder.path().join("in")).unwrap();
    symlink(outside.path(), folder.path().join("out")).unwrap();
    assert_eq!(fs.file_read("/in").await.unwrap(), b"inside");
    for refused in [
        fs.file_read("/out/secret").await.map(drop),
        fs.file_write("/out/new", b"x").await.map(drop),
        fs.dir_list("/out").await.map(drop),
        fs.move_to("/f", "/out/f").await,
        fs.copy_to("/out/secret", "/stolen").await,
        fs.delete("/out/secret").await,
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Forbidden);
    }
    fs.delete("/out").await.unwrap();
    assert_eq!(names_on_disk(outside.path()), ["secret"]);
}

#[tokio::test]
async fn odd_members_neither_hang_nor_break_their_folder() {
    let (folder, fs) = empty();
    let odd = folder.path().join("odd");
    fs::create_dir(&odd).unwrap();
    fs::write(odd.join(OsStr::from_bytes(b"latin\xe9")), "x").unwrap();
    fs::write(odd.join("plain"), "x").unwrap();
    symlink("nowhere", odd.join("dangling")).unwrap();
    rustix::fs::mknodat(rustix::fs::CWD, odd.join("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();

    let kinds: Vec<_> = fs.dir_list("/odd").await.unwrap().iter().map(|e| e.kind).collect();
    assert_eq!(kinds, [Kind::Symlink, Kind::Other, Kind::File, Kind::File]);
    assert_eq!(fs.file_read("/odd/fifo").await.unwrap_err().kind(), ErrorKind::Forbidden);
    assert_eq!(fs.file_write("/odd/fifo", b"").await.unwrap_err().kind(), ErrorKind::Forbidden);
    fs.copy_to("/odd", "/copy").await.unwrap();
    assert_eq!(names_on_disk(&folder.path().join("copy")), ["dangling", "latin\u{fffd}", "plain"]);

    let (elsewhere, path) = (MemoryFs::new(), "/odd".parse().unwrap());
    let moved = Transfer::new(&fs, &elsewhere).rename(&path, &path, Existing::Keep).await;
    assert_eq!(moved.unwrap_err().kind(), ErrorKind::Forbidden, "the FIFO would have been lost");
    assert_eq!(elsewhere.dir_list("/").await.unwrap(), []);
    fs.destroy().await.unwrap();
    assert_eq!(names_on_disk(folder.path()), [""; 0]);
}

#[tokio::test]
#[cfg_attr(ourdav_portable, ignore = "needs extended attributes")]
async fn overwriting_keeps_foreign_attributes_but_not_setuid() {
    let (folder, fs) = empty();
    let file = folder.path().join("f");
    fs::write(&file, "old").unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o4750)).unwrap();
    rustix::fs::setxattr(&file, "user.tag", b"red", XattrFlags::empty()).unwrap();
    assert_eq!(fs.file_write("/f", b"new").await.unwrap().mode, 0o750);
    let mut value = [0; 3];
    rustix::fs::getxattr(&file, "user.tag", &mut value[..]).unwrap();
    assert_eq!(&value, b"red");
}

#[tokio::test]
async fn appending_rewrites_nothing_unless_the_file_has_another_name() {
    let (folder, fs) = empty();
    let inode = fs.file_write("/f", &noise(2, 2 << 20)).await.unwrap().id;
    assert_eq!(fs.file_concatenate("/f", b"tail").await.unwrap().id, inode);
    fs::hard_link(folder.path().join("f"), folder.path().join("backup")).unwrap();
    assert_eq!(fs.file_concatenate("/f", b"more").await.unwrap().size, (2 << 20) + 8);
    assert_eq!(fs::metadata(folder.path().join("backup")).unwrap().size(), (2 << 20) + 4);
}

#[tokio::test]
async fn both_spellings_on_disk_stay_two_files() {
    let (folder, fs) = empty();
    for name in ["\u{e9}", "e\u{301}"] {
        fs::write(folder.path().join(name), name).unwrap();
    }
    for name in ["\u{e9}", "e\u{301}"] {
        assert_eq!(fs.file_read(name).await.unwrap(), name.as_bytes());
    }
}
