//! Sync clients whose requests go to several nodes.

use super::services::Services;
use crate::cloud::login::the_flow_ends_in_a_device_password;
use crate::cloud::uploads::chunks_arrive_together;
use crate::cloud::{ask, file};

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
