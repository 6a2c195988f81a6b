use futures_util::TryStreamExt;
use futures_util::future::try_join_all;

use super::files::long_ago;
use super::{Fs, assert_fails, noise, path};
use crate::ErrorKind::*;
use crate::Existing::{Keep, Replace};
use crate::{Detail, Extent, Kind, Links, Outcome, Update, VfsExt};

pub(super) async fn refusals_name_their_cause(fs: &Fs) {
    fs.file_create("/f").await.unwrap();
    fs.dir_create("/d").await.unwrap();
    assert_fails(fs.get("/missing").await, NotFound);
    assert_fails(fs.get("/f/below").await, NotFound);
    assert_fails(fs.delete("/missing/too").await, NotFound);
    assert_fails(fs.update(&path("/missing"), Update::default()).await, NotFound);
    assert_fails(fs.file_read("/d").await, IsADirectory);
    assert_fails(fs.file_write("/d", b"x").await, IsADirectory);
    assert_fails(fs.dir_list("/f").await, NotADirectory);
    assert_fails(fs.delete("/").await, Forbidden);
    for name in ["/f", "/d", "/"] {
        assert_fails(fs.dir_create(name).await, AlreadyExists);
    }
    for name in ["/missing/x", "/f/x"] {
        assert_fails(fs.dir_create(name).await, ParentMissing);
        assert_fails(fs.file_write(name, b"x").await, ParentMissing);
    }
}

pub(super) async fn long_listings_are_whole(fs: &Fs) {
    let names: Vec<_> = (0..1100).map(|n| format!("file-{n:04}")).collect();
    for batch in names.chunks(100) {
        try_join_all(batch.iter().map(|name| fs.file_write(name, b"xy"))).await.unwrap();
    }
    fs.update(&path("/file-0700"), Update::property("p", Some(b"v"))).await.unwrap();
    assert!(fs.dir_list("/").await.unwrap().iter().map(|entry| &entry.name).eq(&names));
    let listing = fs.list(&path("/"), Detail::Properties).await.unwrap();
    let mut entries = listing.try_concat().await.unwrap();
    entries.retain(|entry| !entry.properties.is_empty());
    assert_eq!(entries, [fs.get("/file-0700").await.unwrap()]);
    assert_eq!(fs.usage(&path("/")).await.unwrap(), 2200);
    let space = fs.space(&path("/")).await.unwrap();
    assert!(space.available.is_none() || space.used >= 2200, "{space:?}");
}

pub(super) async fn transfers_keep_metadata(fs: &Fs) {
    let value = noise(5, 10_000);
    fs.dir_create("/a").await.unwrap();
    fs.dir_create("/a/d").await.unwrap();
    fs.file_write("/a/d/f", b"content").await.unwrap();
    fs.link_create("/a/link", "d/f").await.unwrap();
    for name in ["/a/d/f", "/a/d", "/a"] {
        let mut update = Update::property("p", Some(&value));
        update.modified = Some(long_ago());
        fs.update(&path(name), update).await.unwrap();
    }
    fs.dir_create("/b").await.unwrap();
    fs.file_create("/b/replaced").await.unwrap();
    fs.file_create("/c").await.unwrap();
    let copied = fs.copy(&path("/a"), &path("/b"), Replace, Extent::Tree).await;
    let moved = fs.rename(&path("/b"), &path("/c"), Replace).await;
    assert_eq!((copied.unwrap(), moved.unwrap()), (Outcome::Replaced, Outcome::Replaced));
    let alone = fs.copy(&path("/a"), &path("/alone"), Keep, Extent::Alone).await;
    assert_eq!(alone.unwrap(), Outcome::Created);
    fs.copy_to("/a/d/f", "/copied").await.unwrap();
    fs.move_to("/a/d/f", "/moved").await.unwrap();
    fs.delete("/a").await.unwrap();

    let expected = "/\n  alone/\n  c/\n    d/\n      f (7 bytes)\n    link -> d/f\n  \
                    copied (7 bytes)\n  moved (7 bytes)\n";
    assert_eq!(fs.tree("/").await.unwrap(), expected);
    for name in ["/c", "/c/d", "/c/d/f", "/alone", "/copied", "/moved"] {
        let entry = fs.get(name).await.unwrap();
        assert!(entry.properties.get("p") == Some(&value), "{name} lost its property");
        assert_eq!(entry.modified, long_ago(), "{name}");
    }
    fs.file_create("/plain").await.unwrap();
    fs.rename(&path("/plain"), &path("/moved"), Replace).await.unwrap();
    assert!(fs.get("/moved").await.unwrap().properties.is_empty(), "replaced, yet its properties");
}

pub(super) async fn bad_transfers_change_nothing(fs: &Fs) {
    fs.dir_create("/a").await.unwrap();
    fs.file_write("/a/f", b"keep").await.unwrap();
    fs.file_write("/g", b"too").await.unwrap();
    fs.link_create("/alias", "a").await.unwrap();
    let before = fs.tree("/").await.unwrap();
    for (from, to, existing, kind) in [
        ("/a/f", "/a/f", Replace, Overlap),
        ("/a/f", "/a", Replace, Overlap),
        ("/a", "/a/b", Replace, Overlap),
        ("/a", "/alias/b", Replace, Overlap),
        ("/alias/f", "/a/f", Replace, Overlap),
        ("/alias", "/a", Replace, Overlap),
        ("/missing", "/g", Replace, NotFound),
        ("/a", "/missing/a", Replace, ParentMissing),
        ("/a", "/g", Keep, AlreadyExists),
    ] {
        assert_fails(fs.rename(&path(from), &path(to), existing).await, kind);
        assert_fails(fs.copy(&path(from), &path(to), existing, Extent::Tree).await, kind);
        assert_eq!(fs.tree("/").await.unwrap(), before);
    }
}

pub(super) async fn links_resolve_and_stay_inside(fs: &Fs) {
    fs.dir_create("/d").await.unwrap();
    fs.file_write("/f", b"old").await.unwrap();
    let links = [("/d/up", "../f"), ("/dir", "./d/"), ("/loop", "loop"), ("/dangling", "none")];
    for (link, target) in links.into_iter().chain([("/out", "../../etc"), ("/in", ".ourdav")]) {
        fs.link_create(link, target).await.unwrap();
        assert_eq!(fs.link_read(link).await.unwrap(), target);
    }
    assert_eq!(fs.resolve(&path("/dir/up"), Links::Follow).await.unwrap(), path("/f"));
    assert_eq!(fs.resolve(&path("/dir/up"), Links::Keep).await.unwrap(), path("/d/up"));
    assert_eq!(fs.resolve(&path("/dir/x/y"), Links::Follow).await.unwrap(), path("/d/x/y"));
    fs.file_write("/dir/up", b"new").await.unwrap();
    assert_eq!(fs.file_read("/f").await.unwrap(), b"new");
    assert_eq!(fs.dir_list("/dir").await.unwrap()[0].kind, Kind::Symlink);
    assert_fails(fs.get("/loop").await, LinkLoop);
    assert_fails(fs.get("/dangling").await, NotFound);
    assert_fails(fs.get("/out/passwd").await, Forbidden);
    assert_fails(fs.file_write("/out/x", b"x").await, Forbidden);
    assert_fails(fs.get("/in").await, Forbidden);
    fs.link_delete("/dir").await.unwrap();
    fs.delete("/d").await.unwrap();
    assert_eq!(fs.file_read("/f").await.unwrap(), b"new");
}

pub(super) async fn pinned_paths_follow_no_link(fs: &Fs) {
    let pinned = |text| path(text).pinned();
    fs.dir_create("/closed").await.and(fs.dir_create("/open").await).unwrap();
    fs.file_write("/closed/f", b"closed").await.unwrap();
    let writer = fs.write(&pinned("/open/f"), Default::default()).await.unwrap();
    fs.delete("/open").await.and(fs.link_create("/open", "closed").await).unwrap();
    assert_fails(writer.commit(crate::Precondition::Any, None).await, Conflict);

    let (file, new) = (pinned("/open/f"), pinned("/open/new"));
    assert_fails(fs.stat(&file, Links::Keep, Detail::Basic).await, Conflict);
    assert_fails(fs.list(&pinned("/open"), Detail::Basic).await, Conflict);
    assert_fails(fs.open(&file).await, Conflict);
    assert_fails(fs.create_dir(&new).await, Conflict);
    assert_fails(fs.symlink(&new, "f").await, Conflict);
    assert_fails(fs.update(&file, Update::modified(long_ago())).await, Conflict);
    assert_fails(fs.remove(&file).await, Conflict);
    assert_fails(fs.rename(&file, &pinned("/out"), Keep).await, Conflict);
    assert_fails(fs.copy(&file, &pinned("/out"), Keep, Extent::Tree).await, Conflict);
    assert_fails(fs.copy(&pinned("/closed/f"), &new, Keep, Extent::Tree).await, Conflict);
    assert_fails(fs.rename(&pinned("/open"), &pinned("/closed"), Replace).await, Overlap);
    fs.remove(&pinned("/open")).await.unwrap();
    assert_eq!(fs.file_read("/closed/f").await.unwrap(), b"closed");
}

pub(super) async fn unicode_spellings_are_one_name(fs: &Fs) {
    let spellings = ["r\u{e9}sum\u{e9}", "re\u{301}sume\u{301}", "r\u{e9}sume\u{301}"];
    for stored in spellings {
        fs.dir_create(stored).await.unwrap();
        fs.file_create(&format!("{stored}/{stored}")).await.unwrap();
        for typed in spellings {
            assert_fails(fs.dir_create(typed).await, AlreadyExists);
            fs.file_write(&format!("{typed}/{typed}"), typed.as_bytes()).await.unwrap();
            let members = fs.dir_list(typed).await.unwrap();
            let members: Vec<_> = members.iter().map(|e| (e.name.as_str(), e.size)).collect();
            assert_eq!(members, [(stored, typed.len() as u64)]);
            assert_eq!(fs.resolve(&path(typed), Links::Keep).await.unwrap(), path(stored));
        }
        fs.delete(spellings[0]).await.unwrap();
    }
}

pub(super) async fn the_reserved_name_cannot_be_made(fs: &Fs) {
    fs.file_create("/f").await.unwrap();
    assert!(fs.is_writable(&path("/f")));
    for name in ["/.ourdav", "/.ourdav/x"] {
        assert!(!fs.is_writable(&path(name)));
        assert_fails(fs.dir_create(name).await, Forbidden);
        assert_fails(fs.file_write(name, b"x").await, Forbidden);
        assert_fails(fs.link_create(name, "f").await, Forbidden);
        assert_fails(fs.move_to("/f", name).await, Forbidden);
        assert_fails(fs.copy_to("/f", name).await, Forbidden);
    }
    assert_eq!(fs.tree("/").await.unwrap(), "/\n  f (0 bytes)\n");
}

pub(super) async fn short_forms(fs: &Fs) {
    assert!(fs.root_get().await.unwrap().is_dir());
    fs.file_concatenate("/f", b"a").await.unwrap();
    fs.file_concatenate("/f", b"b").await.unwrap();
    fs.dir_create("/d").await.unwrap();
    assert_fails(fs.file_create("/f").await, AlreadyExists);
    assert_fails(fs.file_delete("/d").await, IsADirectory);
    assert_fails(fs.dir_delete("/f").await, NotADirectory);
    assert_fails(fs.link_delete("/f").await, Forbidden);
    assert_eq!(fs.file_read("/f").await.unwrap(), b"ab");
    fs.file_delete("/f").await.unwrap();
    fs.dir_delete("/d").await.unwrap();
    assert_eq!(fs.tree("/").await.unwrap(), "/\n");
}
