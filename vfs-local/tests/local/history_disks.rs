//! History on small disks, on disks inside the folder, and without hard links. Mounting needs root.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;
use vfs_core::conformance::{self, noise};
use vfs_core::history::{Actor, Retention, put_back};
use vfs_core::{ErrorKind, Precondition, Vfs, VfsExt, WriteOptions};

use crate::history::{
    keeping, keeping_in, kept, moment, path, restore, save, text, trash, versions,
};
use crate::mounts::Mounted;
use crate::{eventually, open};

const MIB: usize = 1 << 20;

fn small_disk() -> (TempDir, Mounted) {
    let folder = TempDir::new().unwrap();
    let mounted = Mounted::new(folder.path(), "tmpfs", "size=20m");
    (folder, mounted)
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn a_disk_inside_the_folder_keeps_its_own_history() {
    let (folder, fs) = keeping(None).await;
    // This one has no extended attributes either.
    let _mounted = Mounted::new(&folder.path().join("above/disk"), "ramfs", "rw");
    for file in ["/above/disk/f", "/above/disk/gone", "/leaves"] {
        save(&fs, file, &["then"]).await;
    }
    let (tree, then) = (fs.tree("/").await.unwrap(), moment());
    save(&fs, "/above/disk/f", &["later"]).await;
    fs.delete("/above/disk/gone").await.unwrap();
    fs.move_to("/leaves", "/above/disk/came").await.unwrap();
    assert_eq!(kept(&folder.path().join("above/disk")).len(), 2);
    fs.move_to("/above", "/renamed").await.unwrap();

    // Another process knows of that disk without a walk.
    let fs = open(folder.path());
    let trashed: Vec<_> =
        trash(&fs).await.into_iter().map(|it| String::from(it.belongs_at)).collect();
    assert_eq!(trashed, ["/leaves", "/renamed/disk/gone"]);
    assert_eq!(versions(&fs, "/renamed/disk/f").await, ["then"]);
    assert_eq!(restore(&fs, then).await.left_alone, 0);
    assert_eq!(fs.tree("/").await.unwrap(), tree);
    assert_eq!(text(&fs, "/above/disk/f").await, "then");

    crate::history::check_that_no_identity_comes_back(&fs, "/above/disk/d").await;
    let item = fs.remove_to_trash(&path("/above/disk/f")).await.unwrap().unwrap();
    fs.history().restore_item(&item, &path("/f"), vfs_core::Existing::Keep).await.unwrap();
    assert_eq!(text(&fs, "/f").await, "then");
    assert_eq!(put_back(&fs, &item).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs exfat-fuse, exfatprogs, and root to mount"]
async fn history_needs_no_hard_links() {
    let home = TempDir::new().unwrap();
    let script =
        "mkdir fat; truncate -s 64M disk; mkfs.exfat disk; mount -t exfat-fuse -o loop disk fat";
    let made = Command::new("sh").args(["-ec", script]).current_dir(&home).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    let mounted = Mounted(home.path().join("fat"));
    let fs = keeping_in(&mounted.0, None).await;
    conformance::run_history(Arc::new(fs.clone())).await;

    // The name is vacant between two renames, which no reader may see.
    save(&fs, "/f", &["first"]).await;
    let writer = fs.clone();
    let writing = tokio::spawn(async move {
        for round in 0..40 {
            save(&writer, "/f", &[&round.to_string()]).await;
        }
    });
    while !writing.is_finished() {
        assert_eq!(fs.dir_list("/").await.unwrap().len(), 1);
        assert!(fs.exists("/f").await.unwrap());
    }
    writing.await.unwrap();
    let then = moment();
    fs.move_to("/f", "/F").await.unwrap();
    restore(&fs, then).await;
    assert_eq!(fs.dir_list("/").await.unwrap()[0].name, "f");
    let view = vfs_core::history::View::Moment(then).of(&path("/")).unwrap();
    assert!(fs.dir_list(&format!("{view}/.OURDAV/history")).await.is_err());
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn history_takes_at_most_a_tenth_of_the_disk() {
    let (folder, _mounted) = small_disk();
    let fs = keeping_in(folder.path(), None).await;
    for seed in 0..40 {
        fs.file_write("/f", &noise(seed, 300_000)).await.unwrap();
    }
    fs.collect().await.unwrap();
    let held = fs.space(&path("/")).await.unwrap().used - 300_000;
    assert!((MIB..=2 * MIB).contains(&(held as usize)), "{held}");
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn history_gives_way_before_the_disk_is_full() {
    let (folder, _mounted) = small_disk();
    let mut retention = Retention::default();
    retention.bytes = Some(1 << 30);
    let fs = keeping_in(folder.path(), Some(retention)).await;
    let fill = async || {
        for seed in 0..14 {
            fs.file_write("/f", &noise(seed, MIB)).await.unwrap();
        }
        assert!(kept(folder.path()).len() >= 12);
    };
    fill().await;
    let mut hopeless = WriteOptions::default();
    hopeless.length = Some(30 * MIB as u64);
    assert_eq!(fs.write(&path("/huge"), hopeless).await.err().unwrap().kind(), ErrorKind::NoSpace);
    assert_eq!(kept(folder.path()).len(), 13, "it would not have fitted anyway");

    fs.file_write("/large", &noise(1, 8 * MIB)).await.unwrap();
    fs.copy_to("/large", "/copy").await.unwrap();
    for name in ["/large", "/copy"] {
        fs.discard(&path(name)).await.unwrap();
    }
    fill().await;
    // Another program takes all the rest.
    assert!(
        std::fs::write(folder.path().join("theirs"), noise(1, 20 * MIB)).is_err()
            || kept(folder.path()).is_empty()
    );
    eventually(|| {
        rustix::fs::statvfs(folder.path())
            .is_ok_and(|it| it.f_bavail * it.f_frsize >= MIB as u64 / 2)
    })
    .await;
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn a_file_with_other_links_is_not_copied_into_the_last_of_the_room() {
    for deleted in ["/d/f", "/d"] {
        let (folder, _mounted) = small_disk();
        let (fs, other) = (keeping_in(folder.path(), None).await, folder.path().join("other"));
        fs.dir_create("/d").await.unwrap();
        fs.file_write("/d/f", &noise(1, MIB)).await.unwrap();
        std::fs::hard_link(folder.path().join("d/f"), &other).unwrap();
        // This leaves a MiB and a half, of which one is the reserve.
        std::fs::write(folder.path().join("theirs"), vec![1; 35 * MIB / 2]).unwrap();
        fs.delete(deleted).await.unwrap();
        assert_eq!(other.metadata().unwrap().nlink(), 2, "{deleted}");
    }
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn deleting_and_erasing_work_on_a_full_disk() {
    let (folder, _mounted) = small_disk();
    let server = keeping_in(folder.path(), None).await;
    server.file_write("/kept", &noise(1, 100_000)).await.unwrap();
    server.file_write("/f", &noise(1, MIB)).await.unwrap();
    let item = server.remove_to_trash(&path("/kept")).await.unwrap().unwrap();
    drop(server);

    let fs = open(folder.path());
    let fill = |name| std::fs::write(folder.path().join(name), noise(1, 20 * MIB)).unwrap_err();
    fill("one");
    fs.history().erase(&[item]).await.unwrap();
    assert!(kept(folder.path()).is_empty());
    fill("two");
    fs.delete("/f").await.unwrap();
    fs.file_write("/new", b"there is room again").await.unwrap();
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn many_new_files_cost_the_earliest_moments_but_no_trash() {
    let (folder, _mounted) = small_disk();
    let fs = keeping_in(folder.path(), None).await;
    save(&fs, "/f", &["deleted"]).await;
    fs.delete("/f").await.unwrap();
    for number in 0..1200 {
        fs.dir_create(&format!("/{number:0200}")).await.unwrap();
    }
    fs.collect().await.unwrap();
    assert!(folder.path().join(".ourdav/history/journal").metadata().unwrap().len() <= 256 << 10);
    assert_eq!(text(&fs, trash(&fs).await[0].path.as_str()).await, "deleted");
}

#[tokio::test]
#[ignore = "needs root, to give a folder away"]
async fn root_uses_another_accounts_archive_only_in_that_accounts_folder() {
    let (folder, fs) = keeping(None).await;
    save(&fs, "/f", &["one", "two"]).await;
    drop(fs);
    std::os::unix::fs::chown(folder.path().join(".ourdav/history"), Some(1234), None).unwrap();
    let fs = open(folder.path());
    assert_eq!(fs.history().summary(&path("/")).await.unwrap_err().kind(), ErrorKind::Forbidden);
    assert!(fs.check_history().unwrap_err().to_string().contains("another account"));

    std::os::unix::fs::chown(folder.path(), Some(1234), None).unwrap();
    assert_eq!(versions(&open(folder.path()), "/f").await, ["one"]);
}

#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn an_upload_of_unknown_length_takes_only_its_senders_recent_history() {
    let (folder, _mounted) = small_disk();
    let mut retention = Retention::default();
    retention.bytes = Some(1 << 30);
    let fs = keeping_in(folder.path(), Some(retention)).await;
    let [ann, bob] = ["ann", "bob"].map(|name| fs.acting_as(&Actor::user(name)).unwrap());
    for (user, name) in [(&ann, "/old"), (&ann, "/recent"), (&bob, "/bobs")] {
        user.file_write(name, &noise(1, 3 * MIB)).await.unwrap();
        if name == "/old" {
            crate::history_limits::make_old(&folder.path().join("old"));
        }
        user.delete(name).await.unwrap();
    }
    let upload = async |pieces: usize, is_announced: bool| {
        let mut options = WriteOptions::default();
        options.length = is_announced.then_some((pieces * MIB) as u64);
        let mut writer = ann.write(&path("/new"), options).await?;
        for _ in 0..pieces {
            writer.write(vec![1; MIB].into()).await?;
            // As the upkeep may at any time.
            fs.collect().await?;
        }
        writer.commit(Precondition::Any, None).await.map(drop)
    };
    assert_eq!(upload(30, false).await.unwrap_err().kind(), ErrorKind::NoSpace);
    let left: Vec<_> = trash(&fs).await.into_iter().map(|it| String::from(it.belongs_at)).collect();
    assert_eq!(left, ["/bobs", "/old"]);

    upload(17, true).await.unwrap();
    assert!(trash(&fs).await.is_empty());
}

/// Makes a folder one that not even root may write to, or undoes that.
#[cfg(target_os = "linux")]
fn freeze(folder: &std::path::Path, is_frozen: bool) {
    use rustix::fs::{IFlags, ioctl_setflags};
    let flags = if is_frozen { IFlags::IMMUTABLE } else { IFlags::empty() };
    ioctl_setflags(std::fs::File::open(folder).unwrap(), flags).unwrap();
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "mounts a filesystem"]
async fn an_inner_archive_stays_in_use_once_the_top_can_be_written_to() {
    let (folder, _mounted) = small_disk();
    let [mine, idle, theirs] = ["mine", "idle", "theirs"].map(|name| folder.path().join(name));
    [&mine, &idle, &theirs].iter().for_each(|inner| std::fs::create_dir(inner).unwrap());
    freeze(folder.path(), true);
    let fs = keeping_in(folder.path(), None).await;
    assert!(fs.check_history().unwrap_err().to_string().contains("may not write"));
    for file in ["/mine/f", "/idle/f"] {
        save(&fs, file, &["one", "two"]).await;
    }
    freeze(folder.path(), false);
    fs.check_history().unwrap();
    save(&fs, "/mine/f", &["three"]).await;
    drop(fs);
    save(&keeping_in(&theirs, None).await, "/f", &["one", "two"]).await;

    let fs = keeping_in(folder.path(), None).await;
    save(&fs, "/top", &["one", "two"]).await;
    save(&fs, "/mine/f", &["four"]).await;
    assert_eq!(versions(&fs, "/mine/f").await, ["three", "two", "one"]);
    let item = fs.remove_to_trash(&path("/mine")).await.unwrap().unwrap();
    assert_eq!(text(&fs, &format!("{item}/f")).await, "four");
    put_back(&fs, &item).await.unwrap();
    assert_eq!(versions(&fs, "/mine/f").await, ["three", "two", "one"]);

    fs.keep_history(Some(Retention::OFF)).await.unwrap();
    eventually(|| [&mine, &idle].iter().all(|it| !it.join(".ourdav/history").exists())).await;
    assert_eq!(kept(&theirs).len(), 1, "that is another server's");
}
