//! Nodes and services that go away.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use super::services::Services;
use crate::support::{Client, Request, assert_contains, eventually, noise};

/// Appends a line of its own to `/count`, unless somebody else came first. True if acknowledged.
fn increment(dav: &Client, line: &str) -> bool {
    let Ok(read) = dav.get("/count").try_send() else { return false };
    assert!(matches!(read.status, 200 | 503), "{}", read.text());
    if read.status != 200 {
        return false;
    }
    let write = dav.put("/count", read.text() + line + "\n").with("If-Match", read.header("ETag"));
    let status = write.try_send().map_or(503, |reply| reply.status);
    assert!(matches!(status, 204 | 412 | 503), "{status}");
    status == 204
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn no_acknowledged_increment_is_lost_to_a_kill_and_a_restart() {
    let mut services = Services::start();
    let mut nodes = services.nodes::<3>(&[]);
    nodes[0].ann().put("/count", "").expect(201);
    let (count, is_over, clients) =
        (AtomicU32::new(0), AtomicBool::new(false), nodes.each_ref().map(|node| node.ann()));
    let work = |number: usize| {
        let lines = (0..20_000)
            .take_while(|_| !is_over.load(SeqCst))
            .map(|n| format!("client {number}, attempt {n}"));
        let acknowledged = lines.filter(|line| {
            std::thread::sleep(std::time::Duration::from_millis(5));
            increment(&clients[number % 3], line)
        });
        acknowledged.inspect(|_| _ = count.fetch_add(1, SeqCst)).collect::<Vec<_>>()
    };
    let acknowledged = std::thread::scope(|scope| {
        let threads = [0, 1, 2, 3, 4, 5].map(|number| scope.spawn(move || work(number)));
        let let_some_through = || {
            let goal = count.load(SeqCst) + 30;
            eventually("more increments", || count.load(SeqCst) >= goal);
        };
        let_some_through();
        nodes[2].kill();
        let_some_through();
        services.stop_postgres();
        services.start_postgres();
        let_some_through();
        is_over.store(true, SeqCst);
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    let text = nodes[1].ann().get("/count").expect(200).text();
    for line in &acknowledged {
        assert_eq!(text.lines().filter(|other| other == line).count(), 1, "{line}");
    }
    nodes[0].run(&["check", &services.url()]);
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn an_outage_is_503_until_it_ends() {
    let mut services = Services::start();
    let [node] = services.nodes(&[]);
    let (dav, health) = (node.ann(), node.anonymous().get("/.ourdav/health"));
    dav.make(&["/d/"]);
    dav.put("/d/f", noise(1, 5000)).expect(201);
    let expect_away = |requests: &[&Request]| {
        for request in requests.iter().chain([&&health]) {
            assert_eq!(request.expect(503).header("Retry-After"), "5");
        }
    };
    let (get, put, list) =
        (dav.get("/d/f"), dav.put("/d/f", noise(2, 5000)), dav.propfind("/d/", "1", ""));

    services.stop_postgres();
    let others = [dav.get("/none"), dav.delete("/d/f"), dav.lock("/d/f", "shared"), dav.get("/d/")];
    expect_away(&[vec![&get, &put, &list], others.iter().collect()].concat());
    services.start_postgres();
    health.expect(200);

    services.stop_s3();
    expect_away(&[&get, &put]);
    assert_eq!(list.expect(207).hrefs().len(), 2);
    services.start_s3();
    // S3 says of a missing bucket what it says of a missing object.
    services.s3.without_bucket(|| expect_away(&[&get]));

    health.expect(200);
    dav.holds("/d/f", noise(1, 5000));
    put.expect(204);
    assert!(!(node.log() + &node.read("out")).contains("s3cret"), "{}", node.log());
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn collection_goes_on_when_the_collector_dies() {
    let services = Services::start();
    let [mut silent, survivor] = services.nodes(&["--history", "off"]);
    survivor.ann().put("/kept", noise(1, 5000)).expect(201);
    // The collector must wait for this node's lease, and is killed while it does.
    silent.kill();
    survivor.ann().put("/gone", noise(2, 500_000)).expect(201);
    survivor.ann().delete("/gone").expect(204);
    let calls = || services.sql("SELECT is_called FROM ourdav.roll_calls");
    eventually("the roll call", || calls() == "t");
    drop(survivor);

    silent.start();
    eventually("the space", || services.packs().len() == 1);
    silent.ann().holds("/kept", noise(1, 5000));
    assert_contains(&silent.run(&["check", &services.url()]), "is clean");
}
