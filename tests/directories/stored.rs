//! What earlier servers have stored about a directory's accounts.

use serde_json::json;

use crate::support::{Server, shell};

#[test]
fn an_account_and_its_grant_from_state_2_are_read() {
    let mut server = Server::prepare(&["root", "--state", "kept"]);
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/state-2-directory");
    shell(server.home(), &format!("cp -r '{fixture}' kept"));
    server.start();
    let users = server.json(&["user", "list", "--store", "root", "--state", "kept"]);
    let found = ["name", "source", "paused", "directory_groups"].map(|key| users[1][key].clone());
    assert_eq!(found, [json!("olga"), json!("directory"), json!(false), json!(["staff"])]);
    server.stop();
    assert!(!server.log().contains("cannot be read"), "{}", server.log());
}
