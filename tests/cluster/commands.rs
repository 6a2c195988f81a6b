//! The commands on a store in PostgreSQL, and what they refuse.

use super::services::{BLOBS, PASSWORD, Services};
use crate::support::{Server, assert_contains, noise, shell};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures");

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_store_moves_over_and_back_and_a_backup_keeps_its_history() {
    let (services, old) = (Services::start(), Server::with(&["db:store"]));
    old.ann().make(&["/d/", "/d/f"]);
    old.ann().put("/d/f", noise(1, 400_000)).expect(204);
    old.ann().proppatch("/d/f", "<p>blue</p>").expect(207);
    let (mut node, url) = (services.prepare_node(&[]), services.url());
    let store = format!("db:{}", old.path("store").display());
    node.run(&["copy", &store, &url, "--blobs", BLOBS, "--files-only"]);
    node.start();
    assert_eq!(node.ann().list("/d/.ourdav/versions/f/", "1"), [""; 0]);
    node.run(&["snapshot", "create", &url, "moved"]);
    node.ann().put("/d/f", "oops").expect(204);
    node.run(&["restore", &url, "/d", "--snapshot", "moved"]);
    let password = node.run(&["user", "add", "carol", "--generate", "--store", &url]);

    node.run(&["copy", &url, "db:back"]);
    node.run(&["backup", &url, "copy"]);
    assert_eq!(node.json(&["backup", &url, "copy"])["copied_bytes"], 0);
    for (folder, versions) in [("back", 0), ("copy", 2)] {
        node.run(&["check", &format!("db:{folder}")]);
        let server = Server::with(&[&format!("db:{}", node.path(folder).display())]);
        server.ann().holds("/d/f", noise(1, 400_000));
        assert_eq!(server.ann().propfind("/d/f", "0", "").expect(207).texts("p"), ["blue"]);
        assert_eq!(server.ann().list("/d/.ourdav/versions/f/", "1").len(), versions);
        server.anonymous().login("carol", &password).get("/d/f").expect(if versions > 0 {
            200
        } else {
            401
        });
    }
    node.ann().delete("/d/").expect(204);
    node.run(&["purge", &services.prompt_url(), "/d"]);
    assert_eq!(
        (node.json(&["stats", &url])["stored_bytes"].as_u64(), services.packs().len()),
        (Some(0), 0)
    );
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_wrong_set_up_is_refused_with_its_cause_and_without_secrets() {
    let services = Services::start();
    let (mut node, url) = (services.prepare_node(&[]), services.url());
    let refused = |node: &Server, arguments: &[&str], cause: &str| {
        let (code, output) = node.command(arguments, "");
        assert_contains(&output, cause);
        assert!(code != Some(0) && !output.contains("s3cret"), "{output}");
    };
    refused(&node, &["stats", &url], "holds no store");
    refused(&node, &["serve", &url], "--blobs");
    refused(&node, &["serve", "root", "--blobs", BLOBS], "goes with a postgres://");
    node.run(&["copy", "root", &url, "--blobs", BLOBS]);
    refused(
        &node,
        &["gc", &url, "--blobs", "s3://bucket/elsewhere"],
        "its content is at s3://bucket/our/prefix",
    );
    refused(
        &node,
        &["gc", &format!("{url}?take_over=true"), "--blobs", "s3://bucket/elsewhere"],
        "not at that --blobs",
    );
    services.sql("CREATE DATABASE second");
    refused(
        &node,
        &["copy", "root", &url.replace("/postgres", "/second"), "--blobs", BLOBS],
        "another store",
    );
    refused(
        &node,
        &["stats", &url.replace(PASSWORD, "wrong-s3cret")],
        "password authentication failed",
    );

    let by_name = format!("postgres://localhost:{}?sslmode=verify-full", services.postgres_port);
    node.variables.extend(
        [("PGUSER", "dav"), ("PGPASSWORD", PASSWORD), ("PGDATABASE", "postgres")]
            .map(|(k, v)| (k, v.into())),
    );
    refused(&node, &["stats", &by_name], "certificate");
    node.variables.push(("PGSSLROOTCERT", services.path("pg/certificate").display().to_string()));
    node.run(&["stats", &by_name]);
    refused(&node, &["stats", &by_name.replace("localhost", "127.0.0.1")], "not valid for name");

    services.sql("UPDATE ourdav.settings SET version = 99");
    refused(&node, &["stats", &by_name], "newer format 99");
    services.sql("UPDATE ourdav.settings SET version = 2");
    node.variables.push(("AWS_SECRET_ACCESS_KEY", "wrong-s3cret".into()));
    refused(&node, &["stats", &by_name], "403");
}

/// The dump and the folder were written by format 1.
#[test]
#[ignore = "needs PostgreSQL"]
fn format_1_opens_from_a_shared_folder() {
    opens_from_a_shared_folder(1, |_| {});
}

/// Its link was made to `/d/draft`, which was then renamed.
#[test]
#[ignore = "needs PostgreSQL"]
fn format_2_opens_from_a_shared_folder() {
    opens_from_a_shared_folder(2, |node| {
        let url = std::fs::read_to_string(format!("{FIXTURES}/postgres-2/link")).unwrap();
        node.anonymous().holds(url.trim(), "shared");
    });
}

fn opens_from_a_shared_folder(format: u8, check_more: impl FnOnce(&Server)) {
    let (services, fixture) = (Services::without_s3(), format!("{FIXTURES}/postgres-{format}"));
    services.sql(&std::fs::read_to_string(format!("{fixture}/dump.sql")).unwrap());
    shell(&services.path(""), &format!("cp -r {fixture}/blobs ."));
    let blobs = format!("file://{}", services.path("blobs").display());
    let mut node = Server::prepare(&[&services.url()]);
    assert_contains(&node.command(&["gc", &services.url()], "").1, "the database is a copy");
    node.run(&["stats", &format!("{}?take_over=true", services.url()), "--blobs", &blobs]);
    node.start();
    let dav = node.anonymous().login("carol", "fixture");
    dav.holds("/d/numbers", (1..=20_000).map(|n| format!("{n}\n")).collect::<String>());
    dav.holds("/.ourdav/snapshots/before/d/note", "first");
    assert_eq!(dav.propfind("/d/note", "0", "").expect(207).texts("p"), ["blue"]);
    assert_eq!(services.sql("SELECT version FROM ourdav.settings"), "2");
    check_more(&node);
    dav.put("/d/new", noise(1, 5000)).expect(201);
    node.run(&["check", &services.url()]);

    // A folder that is not mounted must not be written into.
    shell(&services.path(""), "mv blobs away; mkdir blobs");
    dav.put("/d/other", noise(2, 5000)).refused(503, "not mounted");
}
