use std::sync::Arc;
use std::time::SystemTime;

use futures_util::TryStreamExt;
use tempfile::TempDir;
use vfs_core::history::{Restore, RestoreStep, When, empty_trash, put_back};
use vfs_core::{ErrorKind, Vfs, VfsExt, VfsPath};
use vfs_db::DbFs;

use crate::access::ruleset::Ruleset;
use crate::access::{AclFs, Configured, Limits, QuotaFs};
use crate::auth::Identity;
use crate::config::{Rule, Rules};

fn path(text: &str) -> VfsPath {
    text.parse().unwrap()
}

/// A store with a quota of 100 bytes, and the views of ann and of an anonymous caller. All may write
/// there, but only read `/read`, and `/closed` and `/was/closed` are bob's.
async fn views() -> (TempDir, DbFs, [AclFs; 2]) {
    let folder = TempDir::new().unwrap();
    let db = DbFs::open(folder.path(), Default::default()).await.unwrap();
    for name in ["/read", "/closed", "/open"] {
        db.dir_create(name).await.unwrap();
    }
    let limits = Limits::Whole { mount: VfsPath::root(), bytes: 100 };
    let mounts = vec![(VfsPath::root(), Some(crate::stores::Backend::Store(db.clone())))];
    let tree = Arc::new(QuotaFs::new(Arc::new(db.clone()), mounts, limits, &Default::default()));
    let rule = |at: &str, read: &str, write: &str| Rule {
        path: path(at),
        none: vec![],
        read: vec![read.into()],
        write: vec![write.into()],
    };
    let rules = vec![
        rule("/", "*", "anonymous"),
        rule("/read", "*", "bob"),
        rule("/closed", "bob", "bob"),
        rule("/was/closed", "bob", "bob"),
    ];
    let configured =
        Configured { rules: Rules { rules, ..Rules::default() }, ..Default::default() };
    let rules = Arc::new(Ruleset::new(configured.into(), Arc::default()));
    let view = |user: Option<Identity>| {
        AclFs::new(tree.clone(), rules.rights_of(user.as_ref()).into(), rules.clone())
    };
    (folder, db, [Some(Identity::new("ann")), None].map(view))
}

#[tokio::test]
async fn the_trash_shows_what_may_be_read_and_erases_what_may_be_written() {
    let (_folder, db, [ann, anonymous]) = views().await;
    let (root, mut items) = (VfsPath::root(), Vec::new());
    for name in ["/open/f", "/read/f", "/closed/f"] {
        db.file_write(name, b"x").await.unwrap();
        items.extend(db.remove_to_trash(&path(name)).await.unwrap());
    }
    let shown = ann.history().trash(&root).await.unwrap().try_concat().await.unwrap();
    let shown: Vec<_> = shown.iter().map(|it| (it.belongs_at.as_str(), it.is_writable)).collect();
    assert_eq!(shown, [("/read/f", false), ("/open/f", true)]);
    let activity = ann.history().activity(&root, None).await.unwrap().try_concat().await.unwrap();
    assert!(
        !activity.is_empty() && activity.iter().all(|it| !it.path.starts_with(&path("/closed")))
    );
    assert_eq!(ann.history().size(&root).await.unwrap().bytes, 2);

    let by_way_of_the_root = path(&format!("/.ourdav/trash/{}", items[2].name()));
    assert_eq!(ann.history().erase(&[by_way_of_the_root]).await.unwrap().items, 0);
    for item in &items[1..] {
        let erased = ann.history().erase(std::slice::from_ref(item)).await;
        assert_eq!(erased.unwrap_err().kind(), ErrorKind::Forbidden);
        assert_eq!(put_back(&ann, item).await.unwrap_err().kind(), ErrorKind::Forbidden);
    }
    assert_eq!(ann.history().purge(&root, true).await.unwrap_err().kind(), ErrorKind::Forbidden);
    assert!(anonymous.history().trash(&root).await.is_err());
    assert!(anonymous.history().erase(&items[..1]).await.is_err());
    assert_eq!(empty_trash(&ann, &root, SystemTime::now()).await.unwrap().items, 1);
    assert_eq!(db.dir_list("/.ourdav/trash").await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_restore_keeps_to_the_callers_rights() {
    let (_folder, db, [ann, _]) = views().await;
    db.dir_create("/open/d").await.unwrap();
    for name in ["/open/d/kept", "/open/d/secret", "/open/private", "/read/f", "/closed/f"] {
        db.file_write(name, b"then").await.unwrap();
    }
    let then = Restore::to(When::At(SystemTime::now()));
    db.move_to("/open/d/secret", "/closed/secret").await.unwrap();
    db.move_to("/open/private", "/closed/private").await.unwrap();
    for name in ["/open/d", "/read/f", "/closed/f"] {
        db.delete(name).await.unwrap();
    }
    let report = ann.history().restore(&VfsPath::root(), then).await.unwrap();
    let steps = [(path("/open/d"), RestoreStep::Create), (path("/read/f"), RestoreStep::Refused)];
    assert_eq!((report.steps, report.count), (steps.into(), 2));
    assert_eq!(db.tree("/open").await.unwrap(), "open/\n  d/\n    kept (4 bytes)\n");
    assert_eq!(db.dir_list("/closed").await.unwrap().len(), 2);
    assert_eq!(db.dir_list("/read").await.unwrap(), []);
}

#[tokio::test]
async fn nothing_comes_back_from_under_its_rule() {
    let (_folder, db, [ann, _]) = views().await;
    let rights = ann.rules.rights_of(Some(&Identity::new("bob")));
    let bob = AclFs::new(ann.inner.clone(), rights.into(), ann.rules.clone());
    let item = db.remove_to_trash(&path("/closed")).await.unwrap().unwrap();
    db.dir_create("/closed").await.unwrap();
    assert_eq!(put_back(&bob, &item).await.unwrap_err().kind(), ErrorKind::Forbidden);
    db.delete("/closed").await.unwrap();
    assert_eq!(put_back(&bob, &item).await.unwrap(), path("/closed"));

    for name in ["/was", "/was/closed"] {
        db.dir_create(name).await.unwrap();
    }
    let then = Restore::to(When::At(SystemTime::now()));
    let item = db.remove_to_trash(&path("/was/closed")).await.unwrap().unwrap();
    db.move_to("/was", "/now").await.unwrap();
    assert_eq!(put_back(&bob, &item).await.unwrap_err().kind(), ErrorKind::Forbidden);
    let restored = bob.history().restore(&path("/now"), then.clone()).await;
    assert_eq!(restored.unwrap_err().kind(), ErrorKind::Forbidden);
    ann.history().restore(&path("/now"), then).await.unwrap();
    assert_eq!(db.dir_list("/now").await.unwrap(), []);
}

#[tokio::test]
async fn what_comes_back_must_fit_the_quota() {
    let (_folder, _db, [ann, _]) = views().await;
    ann.file_write("/open/f", &[1; 60]).await.unwrap();
    let then = Restore::to(When::At(SystemTime::now()));
    let item = ann.remove_to_trash(&path("/open/f")).await.unwrap().unwrap();
    ann.file_write("/other", &[2; 60]).await.unwrap();
    assert!(put_back(&ann, &item).await.unwrap_err().is_over_quota());
    assert!(ann.history().restore(&path("/open"), then.clone()).await.unwrap_err().is_over_quota());
    // Here the other file goes.
    ann.history().restore(&VfsPath::root(), then).await.unwrap();
    assert!(ann.file_write("/other", &[2; 60]).await.unwrap_err().is_over_quota());
}
