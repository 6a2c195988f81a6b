//! A physical clone of the database, which nothing in the database tells from the original.

use vfs_core::VfsExt;

use super::services::Services;
use crate::support::{Server, assert_contains, eventually, noise};

/// A node without history, whose deletions wait as `query` says.
fn node_of(services: &Services, query: &str) -> Server {
    let mut node = services.prepare_node(&["--history", "off", "--config", "ourdav.toml"]);
    node.write("ourdav.toml", "admins = ['ann']");
    node.arguments[0] = services.url() + query;
    node.started()
}

fn let_pass(services: &Services, hours: u32) {
    services.sql(&format!("UPDATE ourdav.packs SET doomed_at = doomed_at - interval '{hours}h'"));
}

fn is_fenced(node: &Server) -> bool {
    let mut metrics = String::new();
    // A store that is slow to answer is left out of them.
    eventually("the gauge", || {
        metrics = node.ann().get("/.ourdav/metrics").expect(200).text();
        metrics.contains("ourdav_bucket_fenced{")
    });
    metrics.contains("ourdav_bucket_fenced{mount=\"/\"} 1")
}

#[track_caller]
fn is_refused_deletion(node: &Server, url: &str) {
    let (code, output) = node.command(&["gc", url], "");
    assert_contains(&output, "Nothing is deleted from the bucket");
    assert_contains(&output, "take_over=true");
    assert_eq!(code, Some(3), "{output}");
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn neither_a_clone_nor_its_original_deletes_until_one_takes_over() {
    let original = Services::start();
    let (mut node, url) = (node_of(&original, ""), original.url());
    for (seed, name) in [(1, "/kept"), (2, "/gone"), (3, "/later")] {
        node.ann().put(name, noise(seed, 5000)).expect(201);
    }
    node.ann().delete("/gone").expect(204);
    assert!(!is_fenced(&node));
    node.stop();
    for (hours, packs) in [(0, 3), (23, 3), (1, 2)] {
        let_pass(&original, hours);
        let waiting = node.json(&["gc", &url])["bucket"]["waiting_bytes"].as_u64();
        assert_eq!((original.packs().len(), waiting > Some(5000)), (packs, packs == 3));
    }
    assert_eq!(original.s3.list("our/prefix/marks").len(), 1);

    // The worst case: the original is stopped, so only the wait protects it.
    let clone = original.clone_database();
    let mut staging = node_of(&clone, "");
    staging.ann().delete("/kept").expect(204);
    staging.ann().put("/staged", noise(4, 5000)).expect(201);
    staging.stop();
    assert_contains(&staging.run(&["gc", &clone.url()]), "is still in the bucket");

    node.start();
    assert!(is_fenced(&node));
    node.anonymous().get("/.ourdav/health").expect(200);
    node.ann().delete("/later").expect(204);
    node.stop();
    assert_contains(&node.log(), "another copy of this database");
    is_refused_deletion(&node, &original.prompt_url());
    let_pass(&clone, 48);
    is_refused_deletion(&staging, &clone.url());
    assert_eq!(original.packs().len(), 3);
    staging.run(&["check", &clone.url()]);

    // Taking over on the wrong side begins the wait anew, and holds only until the other is used.
    staging.run(&["gc", &format!("{}?take_over=true", clone.url())]);
    is_refused_deletion(&node, &url);
    let_pass(&clone, 48);
    is_refused_deletion(&staging, &clone.url());
    assert_eq!(original.packs().len(), 3);

    node.run(&["gc", &format!("{}&take_over=true", original.prompt_url())]);
    assert_eq!(original.packs().len(), 1);
    node.run(&["check", &url]);

    // A node that runs finds the other's mark by itself.
    let node = node_of(&original, "?delete_after=4s");
    node.ann().holds("/kept", noise(1, 5000));
    assert!(!is_fenced(&node));
    is_refused_deletion(&staging, &clone.prompt_url());
    eventually("the node to see the mark", || is_fenced(&node));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and S3"]
async fn a_repair_finds_what_has_moved_since_an_old_recovery_point() {
    let original = Services::start();
    let fs = original.open(false).await;
    for number in 0..64 {
        fs.file_write(&format!("/{number}"), &noise(number, 1000)).await.unwrap();
    }
    let recovered = original.clone_database();
    fs.collect().await.unwrap();
    assert_eq!(original.packs().len(), 1, "all that the recovered database knows of are gone");
    drop(fs);

    // To it, the merged pack is garbage.
    let (mut node, url) = (recovered.prepare_node(&[]), recovered.url());
    let collected = node.json(&["gc", &format!("{url}?take_over=true")]);
    assert!(collected["bucket"]["waiting_bytes"].as_u64() > Some(64_000), "{collected}");
    node.run(&["check", "--repair", &url]);
    node.run(&["gc", &recovered.prompt_url()]);
    node.run(&["check", &url]);
    assert_eq!(original.packs().len(), 1);
    node.start();
    (0..64).for_each(|number| node.ann().holds(&format!("/{number}"), noise(number, 1000)));
}
