//! History in a folder that other programs and processes use too.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::TryStreamExt;
use tempfile::TempDir;
use vfs_core::conformance::{self, noise};
use vfs_core::history::{
    Restore, RestoreReport, RestoreStep, Retention, TrashItem, View, When, put_back,
};
use vfs_core::{
    Assign, Bookmark, Capabilities, Durability, ErrorKind, Existing, Update, Vfs, VfsExt, VfsPath,
};
use vfs_local::LocalFs;

use crate::{eventually, names_on_disk, open};

pub fn path(text: &str) -> VfsPath {
    text.parse().unwrap()
}

pub async fn keeping_in(folder: &Path, retention: Option<Retention>) -> LocalFs {
    let fs = LocalFs::open(folder, Durability::Unsynced).unwrap();
    fs.keep_history(retention).await.unwrap();
    fs
}

pub async fn keeping(retention: Option<Retention>) -> (TempDir, LocalFs) {
    let folder = TempDir::new().unwrap();
    let fs = keeping_in(folder.path(), retention).await;
    (folder, fs)
}

pub async fn save(fs: &dyn Vfs, file: &str, contents: &[&str]) {
    for content in contents {
        fs.file_write(file, content.as_bytes()).await.unwrap();
    }
}

pub async fn text(fs: &dyn Vfs, file: &str) -> String {
    String::from_utf8(fs.file_read(file).await.unwrap()).unwrap()
}

/// The contents of a file's versions, newest first.
pub async fn versions(fs: &dyn Vfs, file: &str) -> Vec<String> {
    let mut contents = Vec::new();
    for version in fs.history().versions(&path(file)).await.unwrap() {
        contents.push(text(fs, version.path.as_str()).await);
    }
    contents
}

pub async fn trash(fs: &dyn Vfs) -> Vec<TrashItem> {
    fs.history().trash(&VfsPath::root()).await.unwrap().try_concat().await.unwrap()
}

/// The present time, once the kernel's coarse clock has passed it too.
pub fn moment() -> SystemTime {
    let (time, probe) = (SystemTime::now(), tempfile::tempfile().unwrap());
    while probe.metadata().unwrap().modified().unwrap() <= time {
        std::thread::sleep(Duration::from_millis(1));
        (&probe).write_all(b"x").unwrap();
    }
    time
}

pub async fn restore(fs: &dyn Vfs, time: SystemTime) -> RestoreReport {
    fs.history().restore(&VfsPath::root(), Restore::to(When::At(time))).await.unwrap()
}

/// The files and folders that an archive keeps.
pub fn kept(folder: &Path) -> Vec<PathBuf> {
    let members =
        |path: PathBuf| path.read_dir().into_iter().flatten().map(|it| it.unwrap().path());
    members(folder.join(".ourdav/history")).flat_map(members).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms_with_history() {
    let (_folder, fs) = keeping(None).await;
    conformance::run(Arc::new(fs), Capabilities::HISTORY).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_moment_matches_the_model() {
    for seed in 2..8 {
        let (_folder, fs) = keeping(None).await;
        conformance::run_history_model(&(Arc::new(fs) as Arc<dyn Vfs>), seed).await;
    }
}

#[tokio::test]
async fn a_program_gets_history_by_asking_or_by_joining() {
    let (folder, plain) = crate::empty();
    save(&plain, "/f", &["one", "two"]).await;
    assert_eq!(names_on_disk(folder.path()), ["f"]);
    assert_eq!(
        plain.history().summary(&path("/")).await.unwrap_err().kind(),
        ErrorKind::Unsupported
    );

    let server = keeping_in(folder.path(), Some(Retention::FOREVER)).await;
    assert_eq!(names_on_disk(folder.path()), ["f"], "looking makes nothing");
    save(&server, "/f", &["three", "three", "", "four"]).await;
    let joined = open(folder.path());
    save(&joined, "/f", &["five"]).await;
    assert_eq!(joined.retention(), Some(Retention::FOREVER));
    assert_eq!(versions(&server, "/f").await, ["four", "three", "two"]);

    server.keep_history(Some(Retention::OFF)).await.unwrap();
    assert_eq!(server.dir_list("/.ourdav/trash").await.unwrap_err().kind(), ErrorKind::NotFound);
    eventually(|| names_on_disk(&folder.path().join(".ourdav")).is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn several_processes_share_one_journal() {
    let (folder, fs) = keeping(None).await;
    let writers = [0, 1, 2].map(|number| {
        let folder = folder.path().to_owned();
        tokio::spawn(async move {
            let fs = keeping_in(&folder, None).await;
            for round in 0..30 {
                save(&fs, &format!("/{number}"), &[&round.to_string()]).await;
                // This rewrites the journal beneath the others.
                if round % 10 == 5 {
                    fs.history().purge(&path("/other"), false).await.unwrap();
                }
            }
        })
    });
    for (number, writer) in writers.into_iter().enumerate() {
        writer.await.unwrap();
        let expected: Vec<_> = (0..29).rev().map(|round| round.to_string()).collect();
        assert_eq!(versions(&open(folder.path()), &format!("/{number}")).await, expected);
    }
    drop(fs);
}

#[tokio::test]
async fn a_journal_that_a_power_loss_has_emptied_begins_again() {
    let (folder, fs) = keeping(None).await;
    save(&fs, "/f", &["one"]).await;
    drop(fs);
    std::fs::write(folder.path().join(".ourdav/history/journal"), "").unwrap();
    let fs = keeping_in(folder.path(), None).await;
    save(&fs, "/f", &["two"]).await;
    assert_eq!(versions(&fs, "/f").await, ["one"]);
}

#[tokio::test]
async fn what_is_kept_is_the_file_itself_in_a_private_place() {
    let (folder, fs) = keeping(None).await;
    let large = noise(1, 100_000);
    save(&fs, "/report.txt", &["first"]).await;
    let mut update = Update::property("large", Some(&large));
    update.mode = Some(0o640);
    fs.update(&path("/report.txt"), update).await.unwrap();
    let inode = folder.path().join("report.txt").metadata().unwrap().ino();
    let item = fs.remove_to_trash(&path("/report.txt")).await.unwrap().unwrap();

    let mode = folder.path().join(".ourdav/history").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
    let file = kept(folder.path()).into_iter().find(|it| it.is_file()).unwrap();
    let name = file.file_name().unwrap().to_str().unwrap();
    assert!(name.starts_with("report (") && name.ends_with(").txt"), "{name}");
    assert_eq!(
        (file.metadata().unwrap().ino(), std::fs::read(&file).unwrap()),
        (inode, b"first".into())
    );
    for hidden in [
        "/.ourdav/history",
        &format!("{}/.ourdav/history", View::Moment(moment()).of(&path("/")).unwrap()),
    ] {
        assert_eq!(fs.dir_list(hidden).await.unwrap_err().kind(), ErrorKind::NotFound);
    }

    fs.copy_to(item.as_str(), "/copy").await.unwrap();
    put_back(&fs, &item).await.unwrap();
    for name in ["/copy", "/report.txt"] {
        let entry = fs.get(name).await.unwrap();
        assert!(entry.mode == 0o640 && entry.properties["large"] == large, "{name}");
    }
}

#[tokio::test]
async fn a_kept_file_that_another_program_alters_is_not_served() {
    let (folder, fs) = keeping(None).await;
    fs.dir_create("/d").await.unwrap();
    for file in ["/f", "/d/open", "/d/good"] {
        save(&fs, file, &["good"]).await;
    }
    let then = moment();
    let open = |name| std::fs::File::options().write(true).open(folder.path().join(name)).unwrap();
    let files = [open("f"), open("d/open")];
    save(&fs, "/f", &["newer"]).await;
    let item = fs.remove_to_trash(&path("/d")).await.unwrap().unwrap();
    files.iter().for_each(|mut file| file.write_all(b"evil").unwrap());

    let version = fs.history().versions(&path("/f")).await.unwrap().remove(0).path;
    for altered in [version.as_str(), &format!("{item}/open")] {
        let error = fs.file_read(altered).await.unwrap_err();
        assert!(error.to_string().contains("another program has changed"), "{error}");
        assert_eq!(fs.copy_to(altered, "/copy").await.unwrap_err().kind(), ErrorKind::Corrupt);
    }
    let report = restore(&fs, then).await;
    for name in ["/f", "/d/open"] {
        assert!(report.steps.contains(&(path(name), RestoreStep::Unknown)), "{report:?}");
    }
    assert_eq!([text(&fs, "/f").await, text(&fs, "/d/good").await], ["newer", "good"]);
}

#[tokio::test]
async fn a_file_with_other_links_is_kept_as_a_copy() {
    let ((folder, fs), names) = (keeping(None).await, ["replaced", "deleted", "d/member"]);
    fs.dir_create("/d").await.unwrap();
    for (number, name) in names.iter().enumerate() {
        save(&fs, &format!("/{name}"), &["good"]).await;
        std::fs::hard_link(folder.path().join(name), folder.path().join(number.to_string()))
            .unwrap();
    }
    save(&fs, "/replaced", &["newer"]).await;
    fs.delete("/deleted").await.and(fs.delete("/d").await).unwrap();
    for (number, name) in names.iter().enumerate() {
        std::fs::write(folder.path().join(number.to_string()), "changed").unwrap();
        assert_eq!(versions(&fs, &format!("/{name}")).await, ["good"], "{name}");
    }
}

#[tokio::test]
async fn a_restore_says_what_other_programs_have_changed() {
    let (folder, fs) = keeping(None).await;
    for file in ["/ours", "/theirs", "/both"] {
        save(&fs, file, &["then"]).await;
    }
    let then = moment();
    for file in ["/ours", "/both"] {
        save(&fs, file, &["server"]).await;
    }
    moment();
    for name in ["theirs", "both", "new"] {
        std::fs::write(folder.path().join(name), "other").unwrap();
    }
    let mut steps = restore(&fs, then).await.steps;
    steps.sort_by(|one, other| one.0.cmp(&other.0));
    let (unknown, replace) = (RestoreStep::Unknown, RestoreStep::Replace);
    let expected =
        [("/both", unknown), ("/new", unknown), ("/ours", replace), ("/theirs", unknown)];
    assert_eq!(steps, expected.map(|(name, step)| (path(name), step)));
    assert_eq!([text(&fs, "/ours").await, text(&fs, "/both").await], ["then", "other"]);
}

#[tokio::test]
async fn a_restore_leaves_a_new_folder_that_holds_another_programs_file() {
    let (folder, fs) = keeping(None).await;
    let then = moment();
    for name in ["/scans", "/scans/in", "/junk", "/junk/in"] {
        fs.dir_create(name).await.unwrap();
    }
    save(&fs, "/junk/in/f", &["server"]).await;
    fs.copy_to("/junk", "/copy").await.unwrap();
    fs.move_to("/copy/in", "/moved").await.unwrap();
    moment();
    std::fs::write(folder.path().join("scans/in/f"), "other").unwrap();

    let report = restore(&fs, then).await;
    assert!(report.steps.contains(&(path("/scans"), RestoreStep::Unknown)), "{report:?}");
    assert_eq!(names_on_disk(folder.path()), [".ourdav", "scans"]);
    assert_eq!(text(&fs, "/scans/in/f").await, "other");
}

#[tokio::test]
async fn a_restore_moves_back_what_was_moved() {
    let (_folder, fs) = keeping(None).await;
    fs.dir_create("/a").await.and(fs.dir_create("/a/in").await).unwrap();
    for file in ["/a/in/f", "/x", "/y", "/doc"] {
        save(&fs, file, &[file]).await;
    }
    let identities = async || {
        let mut all = Vec::new();
        for name in ["/a", "/a/in/f", "/x", "/y", "/doc"] {
            all.push(fs.identify(&path(name), Assign::IfNeeded).await.unwrap());
        }
        all
    };
    let (before, tree, then) = (identities().await, fs.tree("/").await.unwrap(), moment());
    // Two files swap names, a folder goes into its own member, and a file is encrypted and renamed.
    save(&fs, "/doc", &["junk"]).await;
    let moves =
        [("/x", "/t"), ("/y", "/x"), ("/t", "/y"), ("/a/in", "/t"), ("/a", "/t/a"), ("/t", "/a")];
    for (from, to) in moves.into_iter().chain([("/doc", "/doc.locked")]) {
        fs.move_to(from, to).await.unwrap();
    }
    assert_eq!(restore(&fs, then).await.left_alone, 0);
    assert_eq!((identities().await, fs.tree("/").await.unwrap()), (before, tree));
    assert_eq!([text(&fs, "/x").await, text(&fs, "/doc").await], ["/x", "/doc"]);
    assert!(trash(&fs).await.is_empty());
}

#[tokio::test]
async fn content_with_the_same_size_and_time_is_restored_too() {
    let (_folder, fs) = keeping(None).await;
    let time = fs.file_write("/f", b"good").await.unwrap().modified;
    let then = moment();
    save(&fs, "/f", &["evil"]).await;
    fs.update(&path("/f"), Update::modified(time)).await.unwrap();
    restore(&fs, then).await;
    assert_eq!(text(&fs, "/f").await, "good");
}

#[tokio::test]
async fn an_append_in_place_can_be_undone() {
    let ((folder, fs), content) = (keeping(None).await, noise(1, 1 << 20));
    fs.file_write("/log", &content).await.unwrap();
    let then = moment();
    fs.file_concatenate("/log", b"more").await.unwrap();
    assert!(kept(folder.path()).is_empty());
    let view = View::Moment(then).of(&path("/")).unwrap();
    assert!(fs.file_read(&format!("{view}/log")).await.unwrap() == content);
    restore(&fs, then).await;
    assert!(fs.file_read("/log").await.unwrap() == content);
}

#[tokio::test]
async fn versions_follow_a_save_in_several_steps() {
    let (_folder, fs) = keeping(None).await;
    fs.dir_create("/aside").await.unwrap();
    save(&fs, "/doc", &["one", "two"]).await;
    for (content, aside, deleted) in [("three", "/~old", "/~old"), ("four", "/aside/doc", "/aside")]
    {
        let original = fs.identify(&path("/doc"), Assign::IfNeeded).await.unwrap();
        save(&fs, "/~new", &[content]).await;
        fs.move_to("/doc", aside).await.and(fs.move_to("/~new", "/doc").await).unwrap();
        fs.delete(deleted).await.unwrap();
        let id = fs.identify(&path("/doc"), Assign::IfNeeded).await.unwrap();
        fs.inherit(&Bookmark { id, path: path("/doc") }, original).await.unwrap();
    }
    fs.rename(&path("/doc"), &path("/final"), Existing::Keep).await.unwrap();
    assert_eq!(versions(&fs, "/final").await, ["three", "two", "one"]);
    let all = fs.history().versions(&path("/final")).await.unwrap();
    assert!(all.iter().all(|version| !version.is_of_earlier_file));

    // The original comes back as a file of its own.
    let back = put_back(&fs, &trash(&fs).await.pop().unwrap().path).await.unwrap();
    let ids = [
        fs.identify(&back, Assign::IfNeeded).await,
        fs.identify(&path("/final"), Assign::IfNeeded).await,
    ];
    assert_ne!(ids[0].as_ref().unwrap(), ids[1].as_ref().unwrap());
}

pub async fn check_that_no_identity_comes_back(fs: &dyn Vfs, top: &str) {
    let names = ["", "/in", "/in/f", "/part"].map(|name| format!("{top}{name}"));
    fs.dir_create(&names[0]).await.and(fs.dir_create(&names[1]).await).unwrap();
    let mut bookmarks = Vec::new();
    for (index, name) in names.iter().enumerate() {
        if index > 1 {
            save(fs, name, &["shared"]).await;
        }
        let id = fs.identify(&path(name), Assign::IfNeeded).await.unwrap();
        bookmarks.push(Bookmark { id, path: path(name) });
    }
    fs.delete(&names[3]).await.and(fs.delete(&names[1]).await).unwrap();
    put_back(fs, &fs.remove_to_trash(&path(top)).await.unwrap().unwrap()).await.unwrap();
    assert_eq!(text(fs, &names[2]).await, "shared");
    assert_eq!(fs.whereabouts(&bookmarks).await.unwrap(), [None, None, None, None]);
}

#[tokio::test]
async fn what_is_put_back_revives_no_link() {
    let (_folder, fs) = keeping(None).await;
    check_that_no_identity_comes_back(&fs, "/d").await;
}

#[tokio::test]
async fn a_purge_leaves_neither_content_nor_name() {
    let (folder, fs) = keeping(None).await;
    fs.dir_create("/d").await.unwrap();
    save(&fs, "/draft", &["secret 1"]).await;
    fs.move_to("/draft", "/d/secret").await.unwrap();
    save(&fs, "/d/secret", &["secret 2"]).await;
    save(&fs, "/d/other", &["old", "new"]).await;
    fs.delete("/d").await.unwrap();
    let grep =
        || std::process::Command::new("grep").args(["-rq", "secret"]).arg(folder.path()).status();

    let planned = fs.history().purge(&path("/d/secret"), true).await.unwrap();
    assert!(
        (planned.entries, planned.bytes) == (2, 16) && grep().unwrap().success(),
        "{planned:?}"
    );
    assert_eq!(fs.history().purge(&path("/d/secret"), false).await.unwrap().entries, 2);
    assert_eq!(grep().unwrap().code(), Some(1));
    assert_eq!(versions(&fs, "/d/other").await, ["new", "old"]);
}
