//! Versions, trash, activity and restores. Each case works in a folder of its own, because the
//! history of the earlier ones stays.

use std::time::{Duration, SystemTime};

use futures_util::TryStreamExt;

use super::{Fs, assert_fails, path};
use crate::history::{
    Action, Actor, Restore, RestoreGuard, RestoreStep, TrashItem, When, empty_trash, put_back,
};
use crate::{Entry, ErrorKind, Extent, Update, VfsExt, VfsPath};

/// A time after every change so far and before every later one, also by a clock that counts in
/// microseconds.
pub(super) fn between_changes() -> SystemTime {
    let time = SystemTime::now() + Duration::from_micros(2);
    while SystemTime::now() < time + Duration::from_micros(2) {
        std::hint::spin_loop();
    }
    time
}

/// Makes each path: a folder if it ends with `/`, and otherwise a file that holds its own path.
async fn make(fs: &Fs, paths: &[&str]) {
    for path in paths {
        match path.ends_with('/') {
            true => fs.dir_create(path).await.unwrap(),
            false => fs.file_write(path, path.as_bytes()).await.unwrap(),
        };
    }
}

async fn save(fs: &Fs, file: &str, contents: &[&str]) {
    for content in contents {
        fs.file_write(file, content.as_bytes()).await.unwrap();
    }
}

async fn text(fs: &Fs, file: &str) -> String {
    String::from_utf8(fs.file_read(file).await.unwrap()).unwrap()
}

/// The contents of a file's own versions, or of those of earlier files of its name.
async fn versions(fs: &Fs, file: &str, of_earlier_files: bool) -> Vec<String> {
    let mut contents = Vec::new();
    for version in fs.history().versions(&path(file)).await.unwrap() {
        if version.is_of_earlier_file == of_earlier_files {
            contents.push(text(fs, version.path.as_str()).await);
        }
    }
    contents
}

async fn trash(fs: &Fs, folder: &str) -> Vec<TrashItem> {
    fs.history().trash(&path(folder)).await.unwrap().try_concat().await.unwrap()
}

async fn trashed(fs: &Fs, folder: &str) -> Vec<String> {
    trash(fs, folder).await.into_iter().map(|item| item.belongs_at.into()).collect()
}

async fn delete(fs: &Fs, name: &str) -> VfsPath {
    fs.remove_to_trash(&path(name)).await.unwrap().expect("it was not kept")
}

fn acting(fs: &Fs, actor: &Actor) -> Fs {
    fs.acting_as(actor).expect("a filesystem with history records who acts")
}

pub(super) async fn versions_go_with_their_file(fs: &Fs) {
    make(fs, &["/h1/", "/h1/in/"]).await;
    save(fs, "/h1/r.txt", &["one", "two", "three"]).await;
    fs.move_to("/h1/r.txt", "/h1/in/s.txt").await.unwrap();
    save(fs, "/h1/in/s.txt", &["four"]).await;
    fs.move_to("/h1/in", "/h1/out").await.unwrap();
    assert_eq!(versions(fs, "/h1/out/s.txt", false).await, ["three", "two", "one"]);
    assert_eq!(fs.dir_list("/h1/out/.ourdav/versions/s.txt").await.unwrap().len(), 3);
    let oldest = fs.history().versions(&path("/h1/out/s.txt")).await.unwrap().pop().unwrap().entry;
    assert_eq!(oldest.origin, Some(path("/h1/r.txt")));
    assert_eq!(oldest.moved_to, Some(path("/h1/out/s.txt")));

    save(fs, "/h1/r.txt", &["unrelated"]).await;
    assert_eq!(versions(fs, "/h1/r.txt", false).await, [""; 0]);
    assert_eq!(fs.dir_list("/h1/.ourdav/versions/r.txt").await.unwrap(), []);
    assert!(versions(fs, "/h1/r.txt", true).await.ends_with(&["two".into(), "one".into()]));

    // Many programs save by renaming a temporary file.
    save(fs, "/h1/r.tmp", &["saved"]).await;
    fs.move_to("/h1/r.tmp", "/h1/r.new").await.unwrap();
    fs.rename(&path("/h1/r.new"), &path("/h1/r.txt"), crate::Existing::Replace).await.unwrap();
    assert_eq!(versions(fs, "/h1/r.txt", false).await, ["unrelated"]);
}

pub(super) async fn trash_goes_with_its_folder(fs: &Fs) {
    make(fs, &["/h2/", "/h2/Projects/", "/h2/Projects/Invoices/", "/h2/Projects/Invoices/1"]).await;
    let undo = delete(fs, "/h2/Projects/Invoices").await;
    fs.move_to("/h2/Projects", "/h2/Work").await.unwrap();
    for folder in ["/h2", "/h2/Work"] {
        assert_eq!(trashed(fs, folder).await, ["/h2/Work/Invoices"]);
        assert_eq!(fs.dir_list(&format!("{folder}/.ourdav/trash")).await.unwrap().len(), 1);
    }
    let item = trash(fs, "/h2/Work").await.remove(0);
    assert_eq!(item.entry.origin, Some(path("/h2/Projects/Invoices")));
    assert_eq!(item.size, "/h2/Projects/Invoices/1".len() as u64);
    assert!(item.expires.unwrap() > item.deleted + Duration::from_secs(29 * 24 * 3600));

    assert_eq!(put_back(&**fs, &undo).await.unwrap(), path("/h2/Work/Invoices"));
    assert_eq!(text(fs, "/h2/Work/Invoices/1").await, "/h2/Projects/Invoices/1");
    assert!(!fs.exists("/h2/Projects").await.unwrap());
    assert_eq!(trashed(fs, "/h2").await, [""; 0]);
    assert_fails(put_back(&**fs, &undo).await, ErrorKind::NotFound);
}

pub(super) async fn a_tree_deleted_file_by_file_is_one_item(fs: &Fs) {
    let tree = ["/h3/t/", "/h3/t/a", "/h3/t/sub/", "/h3/t/sub/b", "/h3/t/sub/empty/", "/h3/t/z"];
    make(fs, &["/h3/"]).await;
    make(fs, &tree).await;
    let before = fs.tree("/h3").await.unwrap();
    make(fs, &["/h3/t/bobs"]).await;
    acting(fs, &Actor::user("bob")).delete("/h3/t/bobs").await.unwrap();
    let ann = acting(fs, &Actor::user("ann"));
    for name in tree.iter().rev() {
        ann.delete(name).await.unwrap();
    }
    assert_eq!(trashed(fs, "/h3").await, ["/h3/t", "/h3/t/bobs"]);
    let item = trash(fs, "/h3").await.remove(0);
    assert_eq!(item.size, (tree[1].len() + tree[3].len() + tree[5].len()) as u64);
    fs.copy_to(item.path.as_str(), "/h3/copy").await.unwrap();
    assert_eq!(text(fs, "/h3/copy/sub/b").await, "/h3/t/sub/b");
    fs.delete("/h3/copy").await.unwrap();

    put_back(&**fs, &item.path).await.unwrap();
    assert_eq!(fs.tree("/h3").await.unwrap(), before);
    assert_eq!(trashed(fs, "/h3").await, ["/h3/copy", "/h3/t/bobs"]);
}

pub(super) async fn undo_brings_back_what_was_deleted(fs: &Fs) {
    let (ann, guest) = (Actor::user("ann"), Actor::guest_of("bob"));
    make(fs, &["/h4/"]).await;
    save(fs, "/h4/f.txt", &["draft", "ann's"]).await;
    let anns = delete(&acting(fs, &ann), "/h4/f.txt").await;
    save(fs, "/h4/f.txt", &["bob's"]).await;
    let bobs = delete(&acting(fs, &guest), "/h4/f.txt").await;
    let actors: Vec<_> = trash(fs, "/h4").await.into_iter().map(|item| item.deleted_by).collect();
    assert_eq!(actors, [Some(guest), Some(ann)]);

    assert_eq!(put_back(&**fs, &anns).await.unwrap(), path("/h4/f.txt"));
    assert_eq!(text(fs, "/h4/f.txt").await, "ann's");
    assert_eq!(versions(fs, "/h4/f.txt", false).await, ["draft"]);
    assert_eq!(put_back(&**fs, &bobs).await.unwrap(), path("/h4/f (restored).txt"));
    assert_eq!(text(fs, "/h4/f (restored).txt").await, "bob's");
}

pub(super) async fn erasing_is_for_good(fs: &Fs) {
    make(fs, &["/h5/", "/h5/d/", "/h5/other"]).await;
    save(fs, "/h5/first", &["secret 1", "secret 2"]).await;
    fs.move_to("/h5/first", "/h5/d/secret").await.unwrap();
    save(fs, "/h5/d/leaves", &["old", "new"]).await;
    fs.move_to("/h5/d/leaves", "/h5/left").await.unwrap();
    let (_, item) = (delete(fs, "/h5/other").await, delete(fs, "/h5/d").await);
    assert!(fs.history().size(&path("/h5")).await.unwrap().by_folder[&path("/h5/d")] >= 8);

    let erased = fs.history().erase(std::slice::from_ref(&item)).await.unwrap();
    assert_eq!((erased.items, erased.bytes, erased.snapshots.len()), (1, 16, 0));
    assert_fails(fs.get(item.as_str()).await, ErrorKind::NotFound);
    for name in ["/h5/first", "/h5/d/secret"] {
        let left = fs.history().versions(&path(name)).await.unwrap_or_default();
        assert!(left.is_empty(), "{left:?}");
    }
    assert_eq!(versions(fs, "/h5/left", false).await, ["old"], "a live file keeps its versions");
    assert_eq!(fs.history().erase(&[item]).await.unwrap().items, 0);
    assert_eq!(trashed(fs, "/h5").await, ["/h5/other"]);
    assert_eq!(empty_trash(&**fs, &path("/h5"), between_changes()).await.unwrap().items, 1);
    assert_eq!(trashed(fs, "/h5").await, [""; 0]);
}

pub(super) async fn activity_says_who_did_what(fs: &Fs) {
    make(fs, &["/h6/"]).await;
    let (actor, start) = (Actor::user("ann"), between_changes());
    let ann = acting(fs, &actor);
    make(&ann, &["/h6/d/", "/h6/d/f"]).await;
    save(&ann, "/h6/d/f", &["changed"]).await;
    ann.update(&path("/h6/d/f"), Update::property("p", Some(b"v"))).await.unwrap();
    ann.copy_to("/h6/d/f", "/h6/d/copy").await.unwrap();
    ann.move_to("/h6/d/copy", "/h6/d/moved").await.unwrap();
    put_back(&*ann, &delete(&ann, "/h6/d/moved").await).await.unwrap();
    ann.move_to("/h6/d", "/h6/e").await.unwrap();

    let list = async |before| {
        let pages = fs.history().activity(&path("/h6/e"), before).await.unwrap();
        let mut all = pages.try_concat().await.unwrap();
        all.retain(|it| it.time > start && !it.entry.is_dir());
        all
    };
    let all = list(None).await;
    let told: Vec<_> = all.iter().rev().map(|it| (it.action, it.path.name())).collect();
    let expected = [
        (Action::Created, "f"),
        (Action::Changed, "f"),
        (Action::Updated, "f"),
        (Action::Copied, "copy"),
        (Action::Moved, "moved"),
        (Action::Deleted, "moved"),
        (Action::Restored, "moved"),
    ];
    assert_eq!(told, expected);
    assert!(all.iter().all(|it| it.actor.as_ref() == Some(&actor)), "{all:?}");
    assert_eq!(all[2].from, Some(path("/h6/d/copy")));
    assert_eq!(list(Some(all[2].time)).await.len(), 4);
}

/// Forbids changing `closed`, and bringing back `hidden`.
struct Guard;

impl RestoreGuard for Guard {
    fn may_change(&self, path: &VfsPath, _: Extent) -> bool {
        path.name() != "closed"
    }

    fn may_bring_back(&self, entry: &Entry) -> bool {
        entry.origin.as_ref().unwrap().name() != "hidden"
    }
}

pub(super) async fn a_folder_goes_back_in_one_step(fs: &Fs) {
    make(fs, &["/h7/", "/h7/a/", "/h7/a/f", "/h7/a/closed", "/h7/a/d/"]).await;
    make(fs, &["/h7/a/d/g", "/h7/a/d/hidden"]).await;
    let then = between_changes();
    save(fs, "/h7/a/f", &["encrypted"]).await;
    save(fs, "/h7/a/closed", &["later"]).await;
    make(fs, &["/h7/a/junk"]).await;
    fs.delete("/h7/a/d").await.unwrap();
    fs.move_to("/h7/a", "/h7/b").await.unwrap();
    let (folder, damaged) = (path("/h7/b"), fs.tree("/h7").await.unwrap());

    let mut restore = Restore::to(When::At(then));
    restore.guards.push(std::sync::Arc::new(Guard));
    let plan = fs.history().restore(&folder, restore.clone().dry_run()).await.unwrap();
    assert_eq!((fs.tree("/h7").await.unwrap(), plan.undo), (damaged.clone(), None));
    for (name, step) in [
        ("/h7/b/f", RestoreStep::Replace),
        ("/h7/b/junk", RestoreStep::Remove),
        ("/h7/b/d", RestoreStep::Create),
        ("/h7/b/closed", RestoreStep::Refused),
    ] {
        assert!(plan.steps.contains(&(path(name), step)), "{name}: {plan:?}");
    }
    assert_eq!((plan.added_bytes, plan.removed_bytes), (7 + 9, 9 + 10));

    let done = fs.history().restore(&folder, restore).await.unwrap();
    assert_eq!(text(fs, "/h7/b/f").await, "/h7/a/f");
    assert_eq!(text(fs, "/h7/b/d/g").await, "/h7/a/d/g");
    assert_eq!(text(fs, "/h7/b/closed").await, "later");
    for gone in ["/h7/a", "/h7/b/junk", "/h7/b/d/hidden"] {
        assert!(!fs.exists(gone).await.unwrap(), "{gone}");
    }
    let all = fs.history().activity(&folder, None).await.unwrap().try_concat().await.unwrap();
    assert_eq!((all[0].action, &all[0].path), (Action::Restored, &folder));
    assert_ne!(all[1].action, Action::Restored);

    fs.history().restore(&folder, Restore::to(When::At(done.undo.unwrap()))).await.unwrap();
    assert_eq!(fs.tree("/h7").await.unwrap(), damaged);
}
