//! Each node's cache of checksums.

use super::services::Services;
use crate::protocol::checksums::{as_rclone, is_cached, listed, sums};
use crate::support::eventually;

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn checksums_follow_other_nodes_writes_and_purges() {
    let services = Services::start();
    let [one, other] = services.nodes(&[]);
    for content in [b"AAAA", b"BBBB"] {
        one.ann().put("/f", content).send();
        assert_eq!(listed(&as_rclone(other.ann()), "/"), [sums(content)]);
    }
    let mut folders = other.path("state/ourdav").read_dir().unwrap().map(|it| it.unwrap().path());
    let cache = folders.find(|path| path.join("checksums.redb").exists()).unwrap();
    eventually("the cache to be written", || is_cached(&cache, b"AAAA"));
    one.run(&["purge", &services.url(), "/f"]);
    eventually("the other node to erase it", || !is_cached(&cache, b"AAAA"));
}
