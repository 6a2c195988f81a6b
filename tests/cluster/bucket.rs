//! Providers of S3 that are slow, busy, strict or frugal.

use std::time::Duration;

use super::provider::{DENY, Provider, Treatment};
use super::services::{BLOBS, Services};
use crate::support::{Server, assert_contains, noise};

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_slow_silent_or_throttled_request_is_seen_through() {
    let services = Services::start();
    let provider = Provider::before(services.s3.port);
    let mut node = provider.lead(services.prepare_node(&[]));
    node.variables.push(("AWS_TIMEOUT", "2s".into()));
    node.start();
    let dav = node.ann();

    // Every try takes longer than the time limit.
    provider.follow(|request| match request.contains("/packs/") {
        true => Treatment::Trickle(Duration::from_millis(2200)),
        false => Treatment::Pass,
    });
    dav.put("/slow", noise(1, 30_000)).expect(201);
    dav.holds("/slow", noise(1, 30_000));

    let (busy, many) = (Treatment::Refuse(503, "SlowDown"), Treatment::Refuse(429, "TooMany"));
    let mut script = [Treatment::Ignore, busy, busy, many, busy].into_iter();
    provider.follow(move |request| match request.starts_with("PUT") {
        true => script.next().unwrap_or(Treatment::Pass),
        false => Treatment::Pass,
    });
    dav.put("/patient", noise(2, 5000)).expect(201);
    dav.holds("/patient", noise(2, 5000));
}

fn fails(node: &Server, arguments: &[&str], cause: &str) {
    let (code, output) = node.command(arguments, "");
    assert_contains(&output, cause);
    assert!(code == Some(1) && !output.contains("s3cret"), "{output}");
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_missing_right_is_named_and_purge_says_what_the_bucket_keeps() {
    let services = Services::start();
    let provider = Provider::before(services.s3.port);
    let (node, url) = (provider.lead(services.prepare_node(&[])), services.url());
    node.write("root/secret", noise(1, 5000));
    let first_start = ["copy", "root", &url, "--blobs", BLOBS];
    provider.follow(|request| match request.contains("list-type=") {
        true => DENY,
        false => Treatment::HideMissing,
    });
    fails(&node, &first_start, "needs the right s3:ListBucket");
    for (start, right) in [
        ("PUT", "s3:PutObject"),
        ("GET /bucket/our", "s3:GetObject"),
        ("DELETE", "s3:DeleteObject"),
    ] {
        provider.follow(move |line| if line.starts_with(start) { DENY } else { Treatment::Pass });
        fails(&node, &first_start, &format!("needs the right {right}"));
    }
    provider.follow(|_| Treatment::Pass);
    node.run(&first_start);

    // A key that only reads is enough for a backup.
    provider.follow(|request| if request.starts_with("GET") { Treatment::Pass } else { DENY });
    assert_eq!(node.json(&["backup", &url, "copy"])["copied_bytes"], 5000);

    // Bulk delete is the only POST that a client might send.
    provider.follow(|request| match request.starts_with("POST") {
        true => Treatment::Refuse(501, "NotImplemented"),
        false => Treatment::Pass,
    });
    let mut node = node.started();
    node.ann().delete("/secret").expect(204);
    node.stop();
    let purged = node.run(&["purge", &url, "/secret"]);
    assert_contains(&purged, "is still in the bucket");
    assert!(purged.contains("24h") && !purged.contains("versions"), "{purged}");
    assert_eq!(services.packs().len(), 1);
    node.run(&["gc", &services.prompt_url()]);
    assert_eq!(services.packs().len(), 0);

    provider.follow(|_| Treatment::Version);
    assert_contains(&node.run(&["purge", &url, "/secret"]), "The bucket keeps versions");
    let (code, output) = node.command(&["gc", &format!("{url}?delete_after=-1h")], "");
    assert!(code == Some(2) && output.contains("delete_after is a time"), "{output}");
}
