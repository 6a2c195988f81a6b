//! Sync clients whose requests go to several nodes.

use super::services::Services;
use crate::cloud::login::the_flow_ends_in_a_device_password;
use crate::cloud::uploads::chunks_arrive_together;
use crate::cloud::{ask, file};
use crate::support::{Server, eventually, run};

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn sync_clients_may_use_any_node_and_are_told_when_the_database_is_away() {
    let mut services = Services::start();
    let nodes = services.nodes::<2>(&[]);
    the_flow_ends_in_a_device_password(&nodes.each_ref().map(|node| node.anonymous()));
    let clients = nodes.each_ref().map(|node| node.ann());
    chunks_arrive_together(&clients);
    let needed = ["id", "permissions", "size", "data-fingerprint"];
    let listings = clients.each_ref().map(|ann| ask(ann, &file("/"), "1", &needed).expect(207));
    assert_eq!(listings[0].text(), listings[1].text());

    services.stop_postgres();
    for path in ["/", "/large", "/never"] {
        ask(&clients[0], &file(path), "1", &needed).expect(503);
    }
}

/// Waits for the node to reach its database again.
fn fingerprint(node: &Server) -> String {
    let request = ask(&node.ann(), &file("/"), "0", &["data-fingerprint"]);
    eventually("the database", || request.send().status == 207);
    request.expect(207).texts("data-fingerprint").remove(0)
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn sync_clients_are_told_of_a_restored_database_and_not_of_a_restarted_one() {
    let mut services = Services::start();
    let [mut node] = services.nodes::<1>(&[]);
    let first = fingerprint(&node);
    services.sql("ALTER SYSTEM SET restore_command = 'false'");
    services.stop_postgres();
    services.start_postgres();
    assert_eq!(fingerprint(&node), first);

    services.stop_postgres();
    std::fs::write(services.path("pg/data/recovery.signal"), "").unwrap();
    services.start_postgres();
    eventually("the recovery's end", || services.sql("SELECT pg_is_in_recovery()") == "f");
    let recovered = fingerprint(&node);
    assert_ne!(recovered, first);
    services.sql("CHECKPOINT");
    assert_eq!(fingerprint(&node), recovered);

    // Restored into the same database, a dump is not refused as a copy.
    node.stop();
    run(services.program("pg_dump").args(["--clean", "--file=dump", &services.url()]));
    run(services.psql().arg("--file=dump"));
    node.start();
    assert_ne!(fingerprint(&node), recovered);
}
