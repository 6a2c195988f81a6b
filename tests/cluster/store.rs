//! The store itself, through the library.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use ourdav::vfs_db::{DbFs, Retention};
use vfs_core::{Capabilities, ErrorKind, Precondition, Reach, Vfs, VfsExt, VfsPath, conformance};

use super::history_model::{self, assert_clean, path};
use super::psql::Psql;
use super::services::Services;
use crate::support::noise;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn conforms_and_gives_all_its_space_back() {
    let services = Services::start();
    let fs = services.open(true).await;
    conformance::run(Arc::new(fs.clone()), Capabilities::HISTORY_AND_CHANGES).await;
    assert_clean(&fs).await;
    fs.set_retention(Retention::OFF).await.and(fs.collect().await).unwrap();
    assert_eq!((fs.stats().await.unwrap().chunks, services.packs().len()), (0, 0));
    assert_clean(&fs).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and S3"]
async fn every_past_moment_equals_the_model() {
    let services = Services::start();
    history_model::run(1, async || services.open(false).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn collection_racing_uploads_of_the_same_content_loses_nothing() {
    let services = Services::start();
    let (collector, writers) =
        (services.open(false).await, [services.open(true).await, services.open(true).await]);
    collector.set_retention(Retention::OFF).await.unwrap();
    let contents =
        [noise(1, 5000), noise(2, 300_000), [noise(2, 200_000), noise(3, 100_000)].concat()];
    let rounds = std::sync::atomic::AtomicUsize::new(0);
    let goes_on = || rounds.load(std::sync::atomic::Ordering::SeqCst) < 6;
    let write = async |number: usize| {
        let (name, mut rng) = (format!("/{number}"), fastrand::Rng::with_seed(number as u64));
        while goes_on() {
            let content = &contents[rng.usize(..3)];
            writers[number % 2].file_write(&name, content).await.unwrap();
            let mut reader = writers[1 - number % 2].open(&path(&name)).await.unwrap();
            writers[number % 2].delete(&name).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(rng.u64(..400))).await;
            let last = content.len() - 9;
            assert_eq!(reader.read(last as u64, 9).await.unwrap(), content[last..]);
        }
        writers[number % 2].file_write(&name, &contents[number % 3]).await.unwrap();
    };
    let collect = async {
        while goes_on() {
            collector.collect().await.unwrap();
            rounds.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        }
    };
    tokio::join!(join_all((0..3).map(write)), collect);
    collector.collect().await.unwrap();
    for (number, content) in contents.iter().enumerate() {
        assert!(collector.file_read(&format!("/{number}")).await.unwrap() == *content);
    }
    assert_clean(&collector).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn an_upload_is_spared_while_its_node_answers_and_refused_once_it_has_not() {
    let services = Services::start();
    let (uploader, collector) = (services.open(false).await, services.open(false).await);
    let begin = async |seed| {
        let before = services.packs().len();
        let mut writer = uploader.write(&path("/f"), Default::default()).await.unwrap();
        writer.write(noise(seed, 9 << 20).into()).await.unwrap();
        crate::support::eventually("the first pack", || services.packs().len() > before);
        writer
    };
    let writer = begin(1).await;
    collector.collect().await.unwrap();
    writer.commit(Precondition::Any, None).await.unwrap();

    // What others see of a node that has stalled: its pins are gone.
    let writer = begin(2).await;
    services.sql("CREATE FUNCTION forget() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.pins = ''; RETURN NEW; END $$;
        CREATE TRIGGER forget BEFORE UPDATE ON ourdav.nodes FOR EACH ROW EXECUTE FUNCTION forget();");
    collector.collect().await.unwrap();
    assert_eq!(
        writer.commit(Precondition::Any, None).await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    assert!(collector.file_read("/f").await.unwrap() == noise(1, 9 << 20));
    assert_clean(&collector).await;
}

/// The catalog takes the first index while the upload goes on.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn an_upload_of_several_indexes_is_spared_by_another_node() {
    let (services, content) = (Services::start(), noise(1, 120 << 20));
    let (uploader, collector) = (services.open(false).await, services.open(false).await);
    let mut writer = uploader.write(&path("/f"), Default::default()).await.unwrap();
    for piece in content.chunks(55 << 20) {
        writer.write(piece.to_vec().into()).await.and(collector.collect().await).unwrap();
    }
    writer.commit(Precondition::Any, None).await.unwrap();
    assert!(collector.stats().await.unwrap().chunks > 1024);
    assert!(collector.file_read("/f").await.unwrap() == content);
    assert_clean(&collector).await;
}

pub async fn follow(fs: &DbFs, token: &mut Option<String>, seen: &mut BTreeSet<VfsPath>) {
    let page =
        fs.changes(&VfsPath::root(), token.as_deref(), Reach::Descendants, 10_000).await.unwrap();
    seen.extend(page.changes.into_iter().map(|change| change.path));
    *token = Some(page.token);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn a_slow_commit_holds_up_no_other_folder_and_the_feed_waits_for_it() {
    let services = Services::start();
    let (one, other) = (services.open(false).await, services.open(false).await);
    let (mut token, mut seen) = (None, BTreeSet::new());
    one.dir_create("/slow").await.and(one.dir_create("/quick").await).unwrap();
    one.file_write("/slow/old", b"shared").await.unwrap();
    follow(&other, &mut token, &mut seen).await;

    // Holding its chunk's row stops the copy after it has drawn its number.
    let psql = Psql::holding_chunk(&services, b"shared");
    let slow = tokio::spawn(async move { one.copy_to("/slow/old", "/slow/new").await });
    crate::support::eventually("the wait", || {
        services.sql("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1"
    });

    other.file_write("/quick/new", b"own").await.unwrap();
    follow(&other, &mut token, &mut seen).await;
    assert!(seen.contains(&path("/quick/new")) && !slow.is_finished());
    let early = token.clone();
    drop(psql);
    slow.await.unwrap().unwrap();
    follow(&other, &mut token, &mut seen).await;
    assert!(seen.contains(&path("/slow/new")), "{seen:?}");

    // The early token cannot tell what of the old folder its holder knows, and must not pretend to.
    other.delete("/quick").await.and(other.dir_create("/quick").await).unwrap();
    let stale = other.changes(&VfsPath::root(), early.as_deref(), Reach::Descendants, 99).await;
    assert_eq!(stale.unwrap_err().kind(), ErrorKind::ExpiredToken);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn opposing_moves_make_no_cycle() {
    let services = Services::start();
    let (one, other) = (services.open(false).await, services.open(false).await);
    for _ in 0..20 {
        one.dir_create("/a").await.and(one.dir_create("/b").await).unwrap();
        let moves = tokio::join!(one.move_to("/a", "/b/a"), other.move_to("/b", "/a/b"));
        assert!(moves.0.is_ok() != moves.1.is_ok(), "{moves:?}");
        assert_eq!(one.tree("/").await.unwrap().lines().count(), 3);
        one.destroy().await.unwrap();
    }
    assert_clean(&one).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn chunks_are_packed_and_damage_is_named() {
    let services = Services::start();
    let fs = services.open(false).await;
    // They are merged first, since the order within a pack follows the random ids of those merged.
    for number in 1..=70 {
        fs.file_write(&format!("/{number}"), &noise(number, 1000)).await.unwrap();
    }
    fs.collect().await.unwrap();
    let [small] = &services.packs()[..] else { panic!("{:?}", services.packs()) };

    // A damaged header costs nothing.
    let mut bytes = services.s3.read(small);
    bytes[20] ^= 1;
    services.s3.write(small, bytes);
    assert!(fs.check(|_| {}).await.unwrap().problems[0].contains("header is damaged"));
    assert!(fs.repair(|_| {}).await.unwrap().is_clean());

    fs.file_write("/large", &noise(0, 20 << 20)).await.unwrap();
    fs.file_write("/twin", &noise(0, 20 << 20)).await.unwrap();
    // Three for the content, and one for the twin's index.
    let [index, small, _, _, _] = &services.packs()[..] else { panic!("{:?}", services.packs()) };

    // Damaged content costs only the files that it belongs to.
    let (bytes, index_bytes) = (services.s3.read(small), services.s3.read(index));
    let last = (1..=70).find(|&number| bytes.ends_with(&noise(number, 1000))).unwrap();
    services.s3.write(small, bytes[..bytes.len() - 1].to_vec());
    services.s3.write(index, index_bytes[..index_bytes.len() - 1].to_vec());
    let (report, fresh) = (fs.check(|_| {}).await.unwrap(), services.open(false).await);
    let affected: Vec<_> = report.affected.iter().map(|path| path.name()).collect();
    assert_eq!(affected.join(" "), format!("{last} large twin"));
    for number in 1..=70 {
        let expected =
            if last == number { Err(ErrorKind::Corrupt) } else { Ok(noise(number, 1000)) };
        assert!(
            fresh.file_read(&format!("/{number}")).await.map_err(|error| error.kind()) == expected
        );
    }
    services.s3.write(small, bytes[..10_000].to_vec());
    assert!(fs.check(|_| {}).await.unwrap().affected.len() > 60);
}
