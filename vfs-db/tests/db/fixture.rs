//! Stores written by earlier releases open, whole, in this one.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use vfs_core::backend::to_unix;
use vfs_core::conformance::noise;
use vfs_core::{Assign, Bookmark, Vfs, VfsExt};

use crate::journal::flip_in_record;
use crate::{assert_clean, files_in, names, open, write_at};

pub fn copy_of(fixture: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in
        files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture))
    {
        std::fs::copy(&file, folder.path().join(file.file_name().unwrap())).unwrap();
    }
    folder
}

/// Its server was killed, after `/early` had been renamed to `/late`.
#[tokio::test]
async fn format_5() {
    let folder = copy_of("format-5");
    for _ in ["from the journal", "from the catalog"] {
        let fs = open(folder.path()).await;
        assert_clean(&fs).await;
        assert_eq!(fs.file_read("/late/journaled").await.unwrap(), b"indexed ".repeat(100));
        assert_eq!(fs.file_read("/late/moved").await.unwrap(), b"saved");
        let moved = crate::path("/late/moved");
        let id = fs.identify(&moved, Assign::Never).await.unwrap();
        let bookmark = Bookmark { id, path: crate::path("/early/first") };
        assert_eq!(fs.whereabouts(&[bookmark]).await.unwrap(), [Some(moved)]);
        drop(fs);
        std::fs::write(folder.path().join("journal"), b"").unwrap();
    }
}

/// Its server was killed. A checkpoint has covered the journal's first record, with the property.
#[tokio::test]
async fn format_4() {
    let folder = copy_of("format-4");
    flip_in_record(folder.path(), 0);
    for _ in ["from the journal", "from the catalog"] {
        let fs = open(folder.path()).await;
        assert_clean(&fs).await;
        assert_eq!(names(&fs, "/late").await, ["journaled", "moved"]);
        assert_eq!(fs.file_read("/late/journaled").await.unwrap(), b"numbered ".repeat(100));
        assert_eq!(fs.file_read("/late/moved").await.unwrap(), b"tiny");
        assert!(fs.get("/late").await.unwrap().properties["{urn:x}long"].len() >= 33_000);
        drop(fs);
        std::fs::write(folder.path().join("journal"), b"").unwrap();
    }
}

/// Its server lost power. The log ends within `/late/lost`, which is whole only in the journal.
#[tokio::test]
async fn format_3() {
    let folder = copy_of("format-3");
    for _ in ["from the journal", "from the log"] {
        let fs = open(folder.path()).await;
        assert_clean(&fs).await;
        assert_eq!(fs.file_read("/late/logged").await.unwrap(), b"carried ".repeat(100));
        assert_eq!(fs.file_read("/late/lost").await.unwrap(), b"unsynced ".repeat(600));
        assert_eq!(fs.file_read("/note.txt").await.unwrap(), b"second");
        drop(fs);
        std::fs::write(folder.path().join("journal"), b"").unwrap();
    }
}

/// Its server was killed, and only the journal knows what is in `/late`.
#[tokio::test]
async fn format_2() {
    let folder = copy_of("format-2");
    for _ in ["from the journal", "from the catalog"] {
        let fs = open(folder.path()).await;
        assert_clean(&fs).await;
        assert_eq!(names(&fs, "/late").await, ["chunked", "moved"]);
        assert_eq!(fs.file_read("/late/chunked").await.unwrap(), b"journaled ".repeat(100));
        assert_eq!(fs.file_read("/late/moved").await.unwrap(), b"tiny");
        assert_eq!(fs.file_read("/note.txt").await.unwrap(), b"second");
        drop(fs);
        std::fs::write(folder.path().join("journal"), b"").unwrap();
    }
}

#[tokio::test]
async fn an_older_format_is_marked_as_5_before_it_gets_a_new_journal() {
    for number in [1, 2, 3, 4] {
        let folder = copy_of(&format!("format-{number}"));
        let fs = open(folder.path()).await;
        let format = || std::fs::read_to_string(folder.path().join("FORMAT")).unwrap();
        assert_clean(&fs).await;
        assert_eq!(format(), format!("ourdav store, format {number}\n"));
        fs.dir_create("/new").await.unwrap();
        assert_eq!(format(), "ourdav store, format 5\n");
        assert!(folder.path().join("journal").exists());
        drop(fs);
        assert!(!folder.path().join("journal").exists());
    }
}

fn large() -> Vec<u8> {
    (0..300_000u32).map(|n| (n % 251) as u8).collect()
}

/// Its first chunk is longer than any that is cut now.
#[tokio::test]
async fn a_file_with_other_cuts_takes_partial_writes() {
    for at in [1, 200_000, 262_144, 299_999, 300_000] {
        let (folder, mut content) = (copy_of("format-1"), large());
        let fs = open(folder.path()).await;
        fs.set_retention(vfs_db::Retention::OFF).await.unwrap();
        write_at(&fs, "/caf\u{e9}/large", at, b"part").await;
        content.splice(at..content.len().min(at + 4), *b"part");
        fs.collect().await.unwrap();
        assert!(fs.file_read("/caf\u{e9}/large").await.unwrap() == content, "at {at}");
        assert_clean(&fs).await;
    }
}

#[tokio::test]
async fn format_1() {
    let folder = copy_of("format-1");
    for _ in ["as committed", "with the lookup table rebuilt"] {
        let fs = open(folder.path()).await;
        assert_clean(&fs).await;
        let tree = "/\n  cafe\u{301}/\n    empty (0 bytes)\n    large (300000 bytes)\n    link -> ../note.txt\n  note.txt (6 bytes)\n";
        assert_eq!(fs.tree("/").await.unwrap(), tree);
        assert!(fs.file_read("/caf\u{e9}/large").await.unwrap() == large());
        let note = fs.get("/caf\u{e9}/link").await.unwrap();
        assert_eq!(
            (note.mode, note.modified),
            (0o640, UNIX_EPOCH + Duration::new(1_500_000_000, 5))
        );
        assert_eq!(
            (note.author.as_deref(), &note.properties["{urn:x}p"][..]),
            (Some("ann"), &b"value"[..])
        );
        assert_eq!(note.etag.to_string(), blake3::hash(b"second").to_hex()[..32]);

        let [version] = &names(&fs, "/.ourdav/versions/note.txt").await[..] else { panic!() };
        let [deleted] = &names(&fs, "/.ourdav/trash").await[..] else { panic!() };
        for (view, content) in [
            (format!("versions/note.txt/{version}"), "first"),
            ("snapshots/before/note.txt".into(), "first"),
            (format!("trash/{deleted}/inside"), "deleted"),
        ] {
            assert_eq!(
                fs.file_read(&format!("/.ourdav/{view}")).await.unwrap(),
                content.as_bytes()
            );
        }
        let stats = fs.stats().await.unwrap();
        assert_eq!(
            (stats.retention, to_unix(stats.history_since).0 / 86_400),
            (vfs_db::Retention::FOREVER, 20_807)
        );
        fs.file_write("/new", &noise(1, 5000)).await.unwrap();
        fs.purge(&crate::path("/caf\u{e9}"))
            .await
            .and(fs.delete("/new").await)
            .and(fs.purge(&crate::path("/new")).await)
            .unwrap();
        drop(fs);
        std::fs::remove_file(folder.path().join("lookup")).unwrap();
    }
}
