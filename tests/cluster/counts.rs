//! Counts that all writers change and none waits for, and commits that uploads share.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::join_all;
use ourdav::vfs_db::{DbFs, Options, Retention};
use vfs_core::{ErrorKind, Links, Precondition, Update, Vfs, VfsExt};

use super::history_model::{assert_clean, path};
use super::psql::{Psql, await_waiting};
use super::services::Services;
use super::store::follow;
use crate::support::{Client, eventually, noise};

/// What a client can learn of a folder without listing it.
async fn signs(fs: &DbFs, folder: &str) -> (u64, String, String) {
    let (entry, at) = (fs.get(folder).await.unwrap(), path(folder));
    let deep = fs.subtree(&at).await.unwrap();
    assert_eq!(deep.size, fs.usage(&at).await.unwrap());
    (deep.size, entry.etag.to_string(), deep.tag.to_string())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn counts_change_at_once_and_in_any_order_while_others_hold_their_rows() {
    let services = Services::start();
    let (one, other) = (services.open(false).await, services.open(false).await);
    one.dir_create("/d").await.and(one.file_write("/d/old", b"shared").await).unwrap();
    let mut seen = vec![signs(&other, "/d").await];
    let mut expect_news = async |size| {
        let now = signs(&other, "/d").await;
        assert!(seen.iter().all(|old| old.1 != now.1 && old.2 != now.2), "{now:?} in {seen:?}");
        assert_eq!((now.0, other.stats().await.unwrap().logical_bytes), (size, size));
        seen.push(now);
    };

    let counts = Psql::holding(
        &services,
        "SELECT FROM ourdav.stripes FOR UPDATE;
        SELECT FROM ourdav.catalog WHERE get_byte(key, 0) IN (0, 3) FOR UPDATE",
    );
    one.file_write("/d/new", &noise(1, 1000)).await.unwrap();
    expect_news(1006).await;
    one.move_to("/d/new", "/d/renamed").await.unwrap();
    expect_news(1006).await;
    drop(counts);

    // The copy draws the lower number, and commits later.
    let (chunk, copier) = (Psql::holding_chunk(&services, b"shared"), one.clone());
    let copy = tokio::spawn(async move { copier.copy_to("/d/old", "/d/copy").await });
    await_waiting(&services, 1, "FOR UPDATE");
    one.delete("/d/renamed").await.unwrap();
    expect_news(6).await;
    drop(chunk);
    copy.await.unwrap().unwrap();
    expect_news(12).await;

    let (mut update, time) = (Update::default(), UNIX_EPOCH - Duration::from_millis(1500));
    update.modified = Some(time);
    one.update(&path("/d"), update).await.unwrap();
    assert_eq!(other.get("/d").await.unwrap().modified, time);
    one.file_write("/d/empty", b"").await.unwrap();
    assert!(other.get("/d").await.unwrap().modified > UNIX_EPOCH);
    assert_clean(&other).await;

    // A repair replaces a count as a whole.
    services.sql("UPDATE ourdav.stripes SET sums[1] = sums[1] + 7");
    assert_eq!(other.check(|_| {}).await.unwrap().problems.len(), 2);
    assert!(other.repair(|_| {}).await.unwrap().is_clean());
    expect_news(12).await;

    one.delete("/d").await.and(one.set_retention(Retention::OFF).await).unwrap();
    one.collect().await.unwrap();
    assert_clean(&other).await;
    let striped = services.sql("SELECT count(DISTINCT key) FROM ourdav.stripes");
    assert_eq!(striped, "2", "only the root and the totals are left");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn small_uploads_share_packs_and_commits_but_not_their_fates() {
    let services = Services::start();
    let (fs, other) = (services.open(false).await, services.open(false).await);
    fs.dir_create("/d").await.and(fs.link_create("/link", "d").await).unwrap();
    fs.dir_create("/busy").await.and(fs.file_write("/busy/f", b"held").await).unwrap();
    let (mut token, mut seen) = (None, BTreeSet::new());
    follow(&other, &mut token, &mut seen).await;
    let (chunk, copier) = (Psql::holding_chunk(&services, b"held"), other.clone());
    let copy = tokio::spawn(async move { copier.copy_to("/busy", "/copy").await });
    await_waiting(&services, 1, "FOR UPDATE");

    // While no pack can get its row, the uploads queue up.
    let packs = Psql::holding(&services, "LOCK ourdav.packs IN SHARE MODE");
    let upload = |name: String, seed: u64, precondition| {
        let fs = fs.clone();
        tokio::spawn(async move {
            let mut writer = fs.write(&path(&name), Default::default()).await?;
            writer.write(noise(seed, 1000).into()).await?;
            writer.commit(precondition, None).await
        })
    };
    let plain = |n: u64| upload(format!("/d/{n}"), n % 40, Precondition::Absent);
    let mut uploads: Vec<_> = (0..24).map(plain).collect();
    let waiting = upload("/busy/new".into(), 50, Precondition::Any);
    let linked = upload("/link/linked".into(), 51, Precondition::Any);
    let rivals = [52, 53].map(|seed| upload("/d/rival".into(), seed, Precondition::Absent));
    uploads.extend((24..48).map(plain));
    await_waiting(&services, 4, "INSERT INTO ourdav.packs");
    drop(packs);

    for (number, written) in (0..).zip(join_all(uploads).await) {
        written.unwrap().unwrap();
        assert!(
            other.file_read(&format!("/d/{number}")).await.unwrap() == noise(number % 40, 1000)
        );
    }
    linked.await.unwrap().unwrap();
    assert!(other.file_read("/d/linked").await.unwrap() == noise(51, 1000));
    let [first, second] = rivals.map(async |rival| rival.await.unwrap().map_err(|it| it.kind()));
    let winner = match (first.await, second.await) {
        (Ok(_), Err(ErrorKind::PreconditionFailed)) => 52,
        (Err(ErrorKind::PreconditionFailed), Ok(_)) => 53,
        outcomes => panic!("{outcomes:?}"),
    };
    assert!(other.file_read("/d/rival").await.unwrap() == noise(winner, 1000));
    assert!(!waiting.is_finished());
    let commits = "SELECT count(DISTINCT xmin::text) FROM ourdav.catalog
        WHERE get_byte(key, 0) = 1 AND substr(key, 10, 1) BETWEEN '0' AND '9'";
    assert!(services.sql(commits).parse::<usize>().unwrap() < 48);
    assert!(services.packs().len() < 48);

    drop(chunk);
    copy.await.unwrap().unwrap();
    waiting.await.unwrap().unwrap();
    follow(&other, &mut token, &mut seen).await;
    assert_eq!(seen.iter().filter(|it| it.parent() == Some(path("/d"))).count(), 50);
    other.collect().await.unwrap();
    assert_eq!(other.stats().await.unwrap().chunks, 40 + 4);
    assert_clean(&other).await;
}

/// One round of changes in a folder of the writer's own, with content that all writers share. Gives
/// the file that it has left for good, if that was acknowledged.
pub fn churn(dav: &Client, folder: &str, round: u64) -> Option<String> {
    let (work, kept) = (format!("{folder}/work-{round}"), format!("{folder}/kept-{round}"));
    let steps = [
        dav.request("MKCOL", &work),
        dav.put(&format!("{work}/shared"), noise(round % 3, 700)),
        dav.put(&format!("{work}/own"), noise(fastrand::u64(..), 900)),
        dav.copy(&work, &format!("{work}-copy")),
        dav.rename(&format!("{work}-copy/own"), &kept),
        dav.delete(&work),
    ];
    let succeeds = |status: u16| {
        assert!(matches!(status, 201 | 204 | 503), "{status}");
        status != 503
    };
    steps.iter().all(|step| step.try_send().is_ok_and(|it| succeeds(it.status))).then_some(kept)
}

/// Tells the writers of a test to stop when it is dropped, also by a panic.
pub struct Finish<'a>(pub &'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

async fn listed_bytes(fs: &DbFs, folder: &str) -> u64 {
    let mut walk = vfs_core::Walk::new(fs, &path(folder), vfs_core::Detail::Basic);
    let mut bytes = 0;
    while let Some((_, entry)) = walk.next().await.unwrap() {
        bytes += entry.size;
    }
    bytes
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn counts_feed_expiry_and_backup_stay_right_among_writers_and_a_kill() {
    let (services, runtime) = (Services::start(), tokio::runtime::Runtime::new().unwrap());
    let mut nodes = services.nodes::<2>(&["--history", "off"]);
    let (fs, clients) =
        (runtime.block_on(services.open(false)), nodes.each_ref().map(|it| it.ann()));
    clients[0].make(&["/d/", "/d/0/", "/d/1/", "/d/2/", "/d/3/", "/d/4/", "/d/5/"]);
    let (mut token, mut seen) = (None, BTreeSet::new());
    let (rounds, is_over) = (AtomicU32::new(0), AtomicBool::new(false));
    let work = |number: usize| {
        let folder = format!("/d/{number}");
        let kept = (0..2000).take_while(|_| !is_over.load(SeqCst));
        let kept = kept.map_while(|round| churn(&clients[number % 2], &folder, round));
        kept.inspect(|_| _ = rounds.fetch_add(1, SeqCst)).collect::<Vec<_>>()
    };
    let kept = std::thread::scope(|scope| {
        let finish = Finish(&is_over);
        let writers = [0, 1, 2, 3, 4, 5].map(|number| scope.spawn(move || work(number)));
        let mut let_some_through = || {
            let goal = rounds.load(SeqCst) + 6;
            eventually("more rounds", || {
                runtime.block_on(follow(&fs, &mut token, &mut seen));
                rounds.load(SeqCst) >= goal
            });
        };
        let_some_through();
        runtime.block_on(async {
            fs.collect().await.unwrap();
            fs.backup(services.path("backup"), |_| {}).await.unwrap();
            assert_clean(&fs).await;
        });
        nodes[1].kill();
        let_some_through();
        drop(finish);
        writers.map(|writer| writer.join().unwrap()).concat()
    });
    // Spares the collector the wait for the dead node's lease. The others register again.
    services.sql("DELETE FROM ourdav.nodes");

    runtime.block_on(async {
        follow(&fs, &mut token, &mut seen).await;
        for file in kept.iter().map(|file| path(file)) {
            assert!(seen.contains(&file), "{file}");
            assert_eq!(fs.find(&file, Links::Keep).await.unwrap().map(|it| it.size), Some(900));
        }
        fs.collect().await.unwrap();
        assert_eq!(fs.stats().await.unwrap().history_bytes, 0);
        let backup = DbFs::open(services.path("backup"), Options::default()).await.unwrap();
        for store in [&fs, &backup] {
            assert_clean(store).await;
            for folder in ["/", "/d", "/d/0", "/d/1"] {
                let usage = store.usage(&path(folder)).await.unwrap();
                assert_eq!(usage, listed_bytes(store, folder).await, "{folder}");
            }
        }
    });
}
