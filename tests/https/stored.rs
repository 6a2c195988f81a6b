//! The certificates that version 2 of the state has stored stay in use.

use serde_json::{Value, json};

use super::{edit, fetch, in_days, served, wait_for_log};
use crate::support::{Server, shell};

const FIXTURE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/state-2-certificates");

/// A server whose state is this one document of the fixture, and that document.
fn with_fixture(name: &str, tls: &str) -> (Server, Value) {
    let server = Server::configured(&format!("state = 'kept'\n[tls]\n{tls}")).with_users();
    shell(server.home(), &format!("mkdir kept; cp {FIXTURE}/{name} kept"));
    let document = serde_json::from_str(&server.read(&format!("kept/{name}"))).unwrap();
    (server.started(), document)
}

#[test]
#[ignore = "needs curl and openssl"]
fn an_ordered_certificate_and_its_account_are_kept() {
    let tls = "acme = 'dav.test'\nacme_directory = 'https://127.0.0.1:1/dir'";
    let (server, document) = with_fixture("acme.json", tls);
    wait_for_log(&server, "ordering a certificate");
    assert!(document["issued"]["chain"].as_str().unwrap().starts_with(&served(&server)));
    let now: Value = serde_json::from_str(&server.read("kept/acme.json")).unwrap();
    assert_eq!(
        (&now["account_key"], &now["issued"]),
        (&document["account_key"], &document["issued"])
    );
}

#[test]
#[ignore = "needs curl and openssl"]
fn an_authority_goes_on_issuing() {
    let (mut server, document) =
        with_fixture("certificate.json", "self_signed = true\nnames = 'dav.test'");
    // So that the test outlives the fixture's authority.
    edit(&mut server, "kept/certificate.json", |record| {
        record["authority"] = document["authority"].clone();
        record["renew_at"] = json!(0);
        record["authority"]["expires"] = json!(in_days(3000));
    });
    let authority = fetch(&server, "/.ourdav/authority.crt");
    assert_eq!(authority, document["authority"]["certificate"]);
    assert_ne!(served(&server), document["certificate"]);
    server.write("installed", authority);
    shell(server.home(), "openssl verify -no_check_time -CAfile installed served");
}
