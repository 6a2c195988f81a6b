//! Accounts of a directory across nodes.

use serde_json::Value;

use super::services::Services;
use crate::directories::provider::{Provider, Return};
use crate::directories::slapd::{CAROL, Slapd};
use crate::directories::{OFFICE, comes_to};
use crate::support::eventually;

#[test]
#[ignore = "needs PostgreSQL, S3, Node.js and slapd"]
fn a_sign_in_may_end_on_another_node_and_no_refresh_token_is_used_twice() {
    let (services, slapd, provider) = (Services::start(), Slapd::start(), Provider::start());
    let (ldap, oidc) =
        (slapd.table("recheck = '1s'"), provider.table("allow = '*'\nrecheck = '1s'"));
    let settings = services.path("ourdav.toml");
    std::fs::write(&settings, format!("{OFFICE}{ldap}{oidc}")).unwrap();
    let nodes = services.nodes::<2>(&["--config", settings.to_str().unwrap()]);

    let Return { browser, callback } = provider.visit(&nodes[0].anonymous(), "", "olga-id");
    let olga = Return { browser: browser.on(nodes[1].port), callback }.finish();
    olga.make(&["/home/olga/f"]);
    let carol = nodes[0].anonymous().login("carol", "carol-s3cret");
    eventually("several refreshes", || {
        let requests = [&olga, &olga, &carol].map(|client| {
            nodes.each_ref().map(|node| client.on(node.port).get("/home/").begin(0).unwrap())
        });
        requests.into_iter().flatten().for_each(|it| assert_eq!(it.finish().status, 200));
        provider.log().matches("granted refresh_token").count() >= 5
    });
    assert!(!provider.log().contains("refused"), "{}", provider.log());
    assert_eq!(carol.list("/home/", "1"), ["/home/carol/"]);

    let session = nodes[0].anonymous().signed_in("carol", "carol-s3cret");
    provider.set("olga-id", Value::Null);
    slapd.change(CAROL, "delete");
    for client in [&olga, &session] {
        nodes.iter().for_each(|node| comes_to(401, &client.on(node.port), "/home/"));
    }
}
