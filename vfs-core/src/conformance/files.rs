use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Fs, assert_fails, assert_same, begin, noise, path};
use crate::Position::{Append, At, Whole};
use crate::Precondition::{Absent, Any, Matches};
use crate::{Bytes, Detail, ErrorKind, Links, MAX_PROPERTY_BYTES, Outcome, Update, VfsExt};

pub(super) fn long_ago() -> SystemTime {
    UNIX_EPOCH + Duration::new(1_500_000_000, 500_000_000)
}

pub(super) async fn content_round_trips(fs: &Fs) {
    for size in [0, 1, 511, 4096, 65_537, 131_072, 131_073, 3_000_001] {
        let content = noise(size as u64, size);
        let mut writer = fs.write(&path("/f"), Whole.into()).await.unwrap();
        for piece in content.chunks(70_001) {
            writer.write(Bytes::copy_from_slice(piece)).await.unwrap();
        }
        let written = writer.commit(Any, None).await.unwrap();
        assert_eq!(written.outcome, Outcome::of(size > 0));
        assert_eq!((written.entry.name.as_str(), written.entry.size), ("f", size as u64));
        assert_same(&fs.file_read("/f").await.unwrap(), &content);

        let mut reader = fs.open(&path("/f")).await.unwrap();
        assert_eq!(reader.entry().etag, written.entry.etag);
        for offset in [size / 2, size / 3, size.saturating_sub(1), size, size + 9] {
            let piece = reader.read(offset as u64, 1000).await.unwrap();
            assert!(piece.len() <= 1000 && piece.is_empty() == (offset >= size));
            assert!(content[offset.min(size)..].starts_with(&piece));
        }
    }
}

pub(super) async fn writes_show_only_when_committed(fs: &Fs) {
    fs.file_write("/f", b"old").await.unwrap();
    let mut writers = Vec::new();
    for (name, position) in [("/f", Whole), ("/f", Append), ("/f", At(1)), ("/new", Whole)] {
        writers.push(begin(fs, name, position, &noise(1, 2_000_000)).await);
    }
    assert_eq!(fs.tree("/").await.unwrap(), "/\n  f (3 bytes)\n");
    drop(writers);
    assert_eq!(fs.tree("/").await.unwrap(), "/\n  f (3 bytes)\n");
    assert_eq!(fs.file_read("/f").await.unwrap(), b"old");

    fs.dir_create("/d").await.unwrap();
    let orphaned = begin(fs, "/d/f", Whole, &noise(2, 2_000_000)).await;
    fs.move_to("/d", "/e").await.unwrap();
    assert_fails(orphaned.commit(Any, None).await, ErrorKind::ParentMissing);
    assert_eq!(fs.dir_list("/e").await.unwrap(), []);
}

pub(super) async fn small_writes_are_like_others(fs: &Fs) {
    let write = async |name: &str, content: &'static [u8], precondition| {
        let mut options = crate::WriteOptions::from(Whole);
        (options.is_small, options.length) = (true, Some(content.len() as u64));
        let mut writer = fs.write(&path(name), options).await?;
        writer.write(content.into()).await?;
        writer.commit(precondition, Some(long_ago())).await
    };
    let first = write("/f", b"first", Absent).await.unwrap();
    let found = fs.get("/f").await.unwrap();
    assert_eq!((first.outcome, first.entry.etag), (Outcome::Created, found.etag));
    assert_eq!((found.size, found.modified), (5, long_ago()));
    assert_fails(write("/f", b"late", Absent).await, ErrorKind::PreconditionFailed);
    assert_fails(write("/g", b"late", Matches(found.etag)).await, ErrorKind::PreconditionFailed);
    assert_fails(write("/d/f", b"lost", Any).await, ErrorKind::ParentMissing);
    assert_eq!(fs.file_read("/f").await.unwrap(), b"first");
    let second = write("/f", b"other", Matches(found.etag)).await.unwrap();
    assert!(second.outcome == Outcome::Replaced && second.entry.etag != found.etag);
    assert_eq!(fs.file_read("/f").await.unwrap(), b"other");
    assert_eq!(fs.tree("/").await.unwrap(), "/\n  f (5 bytes)\n");

    // The announced length is only a hint.
    let mut options = crate::WriteOptions::from(Whole);
    (options.is_small, options.length) = (true, Some(4));
    let mut writer = fs.write(&path("/f"), options).await.unwrap();
    for piece in ["some", "", " more"] {
        writer.write(piece.into()).await.unwrap();
    }
    writer.commit(Any, None).await.unwrap();
    assert_eq!(fs.file_read("/f").await.unwrap(), b"some more");
}

pub(super) async fn preconditions_are_checked_at_the_commit(fs: &Fs) {
    for position in [Whole, Append, At(0)] {
        let creator = begin(fs, "/f", position, b"late").await;
        let first = fs.file_write("/f", b"first").await.unwrap();
        assert_fails(creator.commit(Absent, None).await, ErrorKind::PreconditionFailed);

        let stale = begin(fs, "/f", position, b"stale").await;
        let second = fs.file_write("/f", b"second").await.unwrap();
        assert_fails(stale.commit(Matches(first.etag), None).await, ErrorKind::PreconditionFailed);
        assert_eq!(fs.file_read("/f").await.unwrap(), b"second");

        let bereft = begin(fs, "/f", position, b"gone").await;
        fs.delete("/f").await.unwrap();
        assert_fails(
            bereft.commit(Matches(second.etag), None).await,
            ErrorKind::PreconditionFailed,
        );
        assert!(!fs.exists("/f").await.unwrap());
    }
}

pub(super) async fn readers_keep_their_version(fs: &Fs) {
    let content = noise(3, 2_500_000);
    fs.file_write("/f", &content).await.unwrap();
    let mut reader = fs.open(&path("/f")).await.unwrap();
    fs.update(&path("/f"), Update::modified(long_ago())).await.unwrap();
    let mut seen = reader.read(0, 10).await.unwrap().to_vec();
    fs.file_concatenate("/f", b"more").await.unwrap();
    begin(fs, "/f", At(100), b"patch").await.commit(Any, None).await.unwrap();
    fs.file_write("/f", b"other").await.unwrap();
    fs.delete("/f").await.unwrap();
    while let piece = reader.read(seen.len() as u64, 1 << 20).await.unwrap()
        && !piece.is_empty()
    {
        seen.extend_from_slice(&piece);
    }
    assert_same(&seen, &content);
}

pub(super) async fn partial_writes(fs: &Fs) {
    for size in [10, 3_000_000] {
        let mut expected = Vec::new();
        let steps = [(At(0), size), (Append, 5), (At(3), 4), (At(size as u64), size), (Append, 0)];
        for (step, (position, length)) in steps.into_iter().enumerate() {
            let data = noise(step as u64, length);
            let start = position.offset(expected.len() as u64).unwrap().unwrap() as usize;
            expected.splice(start..(start + length).min(expected.len()), data.iter().copied());
            let written = begin(fs, "/f", position, &data).await.commit(Any, None).await.unwrap();
            assert_eq!(written.entry.size, expected.len() as u64);
            assert_eq!(written.entry.etag, fs.get("/f").await.unwrap().etag);
            assert_same(&fs.file_read("/f").await.unwrap(), &expected);
        }
        let gap = async {
            let beyond = At(expected.len() as u64 + 1);
            fs.write(&path("/f"), beyond.into()).await?.commit(Any, None).await
        };
        assert_fails(gap.await, ErrorKind::InvalidOffset);
        fs.delete("/f").await.unwrap();
    }
}

pub(super) async fn etags_follow_content(fs: &Fs) {
    let mut seen = std::collections::HashSet::new();
    for round in 0..20u8 {
        let writer = begin(fs, "/f", Whole, &[round]).await;
        let entry = writer.commit(Any, Some(long_ago())).await.unwrap().entry;
        assert_eq!(entry.modified, long_ago());
        assert!(seen.insert(entry.etag), "an ETag came back with other content");
    }
    let etag = fs.get("/f").await.unwrap().etag;
    for update in [Update::property("p", Some(b"v")), Update::modified(UNIX_EPOCH)] {
        fs.update(&path("/f"), update).await.unwrap();
        assert_eq!(fs.get("/f").await.unwrap().etag, etag, "metadata changed the ETag");
        assert_eq!(fs.dir_list("/").await.unwrap()[0].etag, etag);
    }
}

pub(super) async fn metadata_survives_overwriting(fs: &Fs) {
    fs.file_write("/f", b"one").await.unwrap();
    let mut update = Update::property("{urn:test}p", Some(b"value"));
    (update.mode, update.modified) = (Some(0o640), Some(long_ago()));
    fs.update(&path("/f"), update).await.unwrap();
    let before = fs.get("/f").await.unwrap();
    assert_eq!((before.mode, before.modified), (0o640, long_ago()));
    for position in [Whole, Append, At(1)] {
        begin(fs, "/f", position, b"two").await.commit(Any, None).await.unwrap();
        let after = fs.get("/f").await.unwrap();
        assert_eq!((after.mode, after.owner), (0o640, before.owner));
        assert_eq!(after.properties, before.properties);
        assert!(after.modified > long_ago());
    }
    fs.delete("/f").await.unwrap();
    fs.file_create("/f").await.unwrap();
    assert!(fs.get("/f").await.unwrap().properties.is_empty(), "properties outlived their file");
}

pub(super) async fn properties_change_together(fs: &Fs) {
    fs.file_create("/f").await.unwrap();
    fs.dir_create("/d").await.unwrap();
    let large = noise(4, 200_000);
    for name in ["/f", "/d", "/"] {
        let at = path(name);
        fs.update(&at, Update::property("small", Some(b""))).await.unwrap();
        fs.update(&at, Update::property("large", Some(&large))).await.unwrap();
        let before = fs.get(name).await.unwrap();
        assert_same(&before.properties["large"], &large);
        assert!(fs.stat(&at, Links::Follow, Detail::Basic).await.unwrap().properties.is_empty());

        let mut too_much = Update::property("small", None);
        too_much.modified = Some(long_ago());
        too_much.properties.push(("huge".into(), Some(vec![0; MAX_PROPERTY_BYTES])));
        assert_fails(fs.update(&at, too_much).await, ErrorKind::NoSpace);
        let after = fs.get(name).await.unwrap();
        assert!(after.properties == before.properties && after.modified == before.modified);

        fs.update(&at, Update::property("large", None)).await.unwrap();
        assert!(fs.get(name).await.unwrap().properties.keys().eq(["small"]));
        fs.update(&at, Update::property("small", None)).await.unwrap();
        assert!(fs.get(name).await.unwrap().properties.is_empty());
    }
}
