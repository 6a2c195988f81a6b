//! What a client asks before it syncs, and at which addresses.

use serde_json::json;

use super::{CLOUD, DESKTOP, ask, file, json_of};
use crate::support::{Server, assert_contains};

#[test]
fn the_bare_address_is_for_sync_clients_alone() {
    let server = Server::with(&["db:store", "--prefix", "/dav"]);
    let (ann, desktop) = (server.ann(), server.anonymous().with("User-Agent", DESKTOP));
    ann.make(&["/dav/status.php", "/dav/remote.php/", "/dav/remote.php/webdav"]);
    ann.holds("/dav/status.php", "/dav/status.php");
    ann.holds("/dav/remote.php/webdav", "/dav/remote.php/webdav");
    server.anonymous().get("/dav/status.php").expect(401);

    for request in
        [desktop.get("/dav/status.php"), server.anonymous().get("/dav/.ourdav/cloud/status.php")]
    {
        let status = json_of(request.expect(200));
        assert_eq!(
            (&status["installed"], &status["productname"]),
            (&json!(true), &json!("ourdav"))
        );
    }
    // A 401 to these would keep the clients from their login flows.
    desktop.get("/dav/").expect(200);
    desktop.get("/dav/.well-known/openid-configuration").expect(404);
    desktop.get("/dav/index.php/204").expect(204);
    let opened = server.anonymous().navigating().get("/dav/.ourdav/cloud/").expect(303);
    assert_eq!(opened.header("Location"), "/dav/");

    let desktop = ann.clone().with("User-Agent", DESKTOP);
    for top in ["/dav/remote.php/webdav", "/dav/.ourdav/cloud/remote.php/dav/files/ANN"] {
        desktop.holds(&format!("{top}/status.php"), "/dav/status.php");
        let members = [format!("{top}/remote.php/"), format!("{top}/status.php")];
        assert_eq!(desktop.list(top, "1"), members);
    }
    desktop.rename("/dav/remote.php/webdav/status.php", "/dav/remote.php/webdav/moved").expect(201);
    ann.holds("/dav/moved", "/dav/status.php");
}

#[test]
fn a_client_learns_of_its_user_and_of_what_works() {
    let settings = "store = 'db:store'\nhomes = '/home'\nhome_quota = '1MB'\n\
                    rules = [{ path = '/', read = 'anonymous', write = '*' }]";
    let server = Server::configured(settings).with_users().started();
    let ann = server.ann();
    ann.put("/home/ann/f", [0; 250_000]).expect(201);
    let ocs = |route: &str| ann.get(&format!("{CLOUD}/ocs/{route}"));

    let user = json_of(ocs("v1.php/cloud/user?format=json").expect(200));
    assert_eq!(user["ocs"]["meta"]["statuscode"], 100);
    assert_eq!(user["ocs"]["data"]["id"], "ann");
    let quota = json!({
        "used": 250_000, "free": 750_000, "total": 1_000_000, "quota": 1_000_000, "relative": 25.0
    });
    assert_eq!(user["ocs"]["data"]["quota"], quota);
    let in_xml = ocs("v2.php/cloud/users/ann").expect(200);
    assert_eq!([in_xml.texts("statuscode"), in_xml.texts("free")], [["200"], ["750000"]]);
    ocs("v2.php/cloud/users/bob").expect(403);
    ocs("v2.php/apps/files_sharing/api/v1/shares").expect(404);
    ann.delete(&format!("{CLOUD}/ocs/v2.php/cloud/user")).expect(405);

    let all = json_of(ocs("v2.php/cloud/capabilities").with("Accept", "application/json").send());
    let capabilities = &all["ocs"]["data"]["capabilities"];
    assert_eq!(capabilities["dav"]["chunking"], "1.0");
    assert_eq!(capabilities["files_sharing"]["api_enabled"], false);
    assert!(capabilities["files"]["chunked_upload"]["max_size"].as_u64().unwrap() < 100_000_000);

    // What is public would look like all that is left.
    server.anonymous().propfind("/", "1", "").expect(207);
    let refusal = ask(&server.anonymous(), &file("/"), "1", &[]).expect(401);
    assert_contains(&refusal.header("WWW-Authenticate"), "Basic");
    let refusal = ask(&server.bob(), &file("/"), "1", &[]).expect(403);
    assert_contains(&refusal.texts("message")[0], "the login is that of \"bob\"");
}
