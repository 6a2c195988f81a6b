//! What clients see of several nodes.

use std::sync::Barrier;

use super::services::Services;
use crate::programs::litmus;
use crate::programs::nginx::Nginx;
use crate::protocol::uploads::{is_sent_to, piece};
use crate::support::{eventually, noise};

#[test]
#[ignore = "needs PostgreSQL, S3, nginx and litmus"]
fn litmus_passes_through_nginx_alternating_between_two() {
    let services = Services::start();
    let nodes = services.nodes::<2>(&[]);
    let upstreams = nodes.each_ref().map(|node| format!("127.0.0.1:{}", node.port));
    let nginx =
        Nginx::start(nodes[0].home(), &upstreams, "location / { proxy_pass http://ourdav; }");
    litmus(nodes[0].home(), &format!("http://127.0.0.1:{}/", nginx.port));
    eventually("both to have served", || {
        nodes.iter().all(|node| node.log().matches("method=").count() > 100)
    });
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn locks_users_links_and_interruptions_are_shared() {
    let services = Services::start();
    let [one, other] = services.nodes(&[]);
    one.ann().make(&["/d/", "/d/f"]);
    let upload = other.bob().put("/d/f", "late").admitted();
    let token = one.ann().lock("/d/", "exclusive").with("Depth", "infinity").expect(200).token();
    assert_eq!(upload.finish().status, 423);
    other.bob().delete("/d/f").expect(423);
    other.bob().rename("/d/", "/e/").expect(423);
    other.ann().put("/d/f", "mine").token(&token).expect(204);
    other.ann().unlock("/d/", &token).expect(204);
    one.bob().lock("/d/f", "exclusive").with("Timeout", "Second-1").expect(200);
    eventually("the lock to expire", || other.ann().put("/d/f", "older file").send().status == 204);

    let password = one.run(&["user", "add", "carol", "--generate", "--store", &services.url()]);
    let carol = other.anonymous().login("carol", &password);
    let link = crate::web::shares::link(&carol, "/d/f", "read", serde_json::json!({})) + "f";
    one.anonymous().holds(&link, "older file");
    other.run(&["user", "remove", "carol", "--store", &services.url()]);
    carol.get("/d/f").expect(401);
    one.anonymous().get(&link).expect(404);

    let _stalled = one.ann().put("/d/f", "a newer and longer file").admitted();
    other
        .ann()
        .put("/d/f", "d longer file")
        .with("Content-Range", "bytes 10-22/23")
        .refused(409, "interrupted");
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn pieces_may_go_to_any_node() {
    let services = Services::start();
    let [mut one, other] = services.nodes(&[]);
    let new = noise(1, 900_000);
    one.ann().make(&["/f", "/g"]);
    piece(&one.ann(), "/g", &new, 0..300_000).expect(202);
    other.ann().delete("/g/.ourdav/upload").expect(204);
    is_sent_to(piece(&one.ann(), "/g", &new, 300_000..900_000), 0);

    piece(&other.ann(), "/f", &new, 0..300_000).expect(202);
    piece(&one.ann(), "/f", &new, 300_000..600_000).expect(202);
    one.kill();
    is_sent_to(piece(&other.ann(), "/f", &new, 2..900_000), 600_000);
    other.ann().holds("/f", "/f");
    piece(&other.ann(), "/f", &new, 600_000..900_000).expect(204);
    other.ann().holds("/f", &new);
    assert_eq!(other.ann().list("/.ourdav/versions/f/", "1").len(), 1);
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn nothing_commits_after_a_lock_is_granted_elsewhere() {
    let services = Services::start();
    let [one, other] = services.nodes(&[]);
    one.ann().make(&["/f"]);
    for round in 0..40 {
        let (upload, start) =
            (other.bob().put("/f", noise(round, 2000)).admitted(), Barrier::new(2));
        let (status, token, seen) = std::thread::scope(|scope| {
            let upload = scope.spawn(|| (start.wait(), upload.finish().status).1);
            start.wait();
            std::thread::sleep(std::time::Duration::from_micros(round * 300));
            let token = one.ann().lock("/f", "exclusive").expect(200).token();
            let seen = one.ann().get("/f").expect(200).body;
            (upload.join().unwrap(), token, seen)
        });
        assert_eq!(status, if seen == noise(round, 2000) { 204 } else { 423 });
        other.ann().holds("/f", seen);
        other.ann().unlock("/f", &token).expect(204);
    }
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_quota_holds_across_nodes() {
    let services = Services::start();
    std::fs::write(services.path("ourdav.toml"), "quota = '10000'").unwrap();
    let nodes = services.nodes::<2>(&["--config", services.path("ourdav.toml").to_str().unwrap()]);
    let uploads =
        [0, 1].map(|n| nodes[n].ann().put(&format!("/{n}"), noise(n as u64, 6000)).admitted());
    let mut statuses = std::thread::scope(|scope| {
        uploads
            .map(|upload| scope.spawn(|| upload.finish().status))
            .map(|thread| thread.join().unwrap())
    });
    statuses.sort();
    assert_eq!(statuses, [201, 507]);
}
