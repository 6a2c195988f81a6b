//! An embedded store that is copied into PostgreSQL.

use std::path::Path;

use serde_json::{Value, json};

use super::provider::{DENY, Provider, Treatment};
use super::services::{BLOBS, Services};
use crate::cloud::uploads::{fill, finish};
use crate::cloud::{ask, file};
use crate::protocol::uploads::piece;
use crate::stores::sync::report;
use crate::support::{Client, Server, assert_contains, noise, shell};
use crate::web::shares::link;

#[track_caller]
fn fails(node: &Server, arguments: &[&str], cause: &str) {
    let (code, output) = node.command(arguments, "");
    assert_contains(&output, cause);
    assert_eq!(code, Some(1), "{output}");
}

fn carol(server: &Server, password: &str) -> Client {
    server.anonymous().login("carol", password)
}

/// All that a client can learn of the present and the past. A view itself has the time of the request.
fn everything(dav: &Client) -> Vec<String> {
    let properties = "<getetag/><getlastmodified/><creationdate/><getcontentlength/><p/>";
    let members = |path| {
        let listing = dav.propfind(path, "1", properties).expect(207).text();
        listing.split_once("</D:response>").unwrap().1.to_owned()
    };
    let paths =
        ["/", "/d/", "/d/.ourdav/versions/f/", "/.ourdav/trash/", "/.ourdav/snapshots/before/d/"];
    let synced = ["/", "/d/"].map(|path| {
        ask(dav, &file(path), "1", &["id", "size", "data-fingerprint"]).expect(207).text()
    });
    [&paths.map(members)[..], &synced].concat()
}

/// Flips a bit of this content wherever it lies beneath `path`. A second call flips it back.
fn flip(path: &Path, content: &[u8]) {
    if let Ok(members) = path.read_dir() {
        return members.for_each(|member| flip(&member.unwrap().path(), content));
    }
    let mut bytes = std::fs::read(path).unwrap_or_default();
    if let Some(at) = bytes.windows(32).position(|window| *window == content[1..33]) {
        bytes[at - 1] ^= 1;
        std::fs::write(path, bytes).unwrap();
    }
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn growing_up_keeps_everything_even_if_it_is_cut_short() {
    let (services, mut old) = (Services::start(), Server::with(&["db:store"]));
    let (ann, large, staged) = (old.ann(), noise(1, 9 << 20), noise(2, 600_000));
    ann.make(&["/d/", "/d/f", "/d/gone", "/d/draft", "/locked"]);
    old.run(&["snapshot", "create", "db:store", "before"]);
    ann.put("/d/f", &large).expect(204);
    ann.proppatch("/d/f", "<p>blue</p>").expect(207);
    ann.delete("/d/gone").expect(204);
    let password = old.run(&["user", "add", "carol", "--generate", "--store", "db:store"]);
    let shared = link(&carol(&old, &password), "/d/draft", "read", json!({})) + "draft";
    let lock = ann.lock("/locked", "exclusive").expect(200).token();
    piece(&ann, "/locked", &staged, 0..300_000).token(&lock).expect(202);
    let token = report(&ann, "/d/", "", "infinite", "").expect(207).texts("sync-token").remove(0);
    ann.make(&["/d/unseen"]);
    fill(&ann, "chunked", &[("1", "first, "), ("2", "second")]);
    let before = everything(&ann);
    old.run(&["backup", "db:store", "backup"]);

    let provider = Provider::before(services.s3.port);
    let (mut node, url) = (provider.lead(services.prepare_node(&[])), services.url());
    let store = format!("db:{}", old.path("store").display());
    let copy = ["copy", &store, &url, "--blobs", BLOBS];
    fails(&node, &copy, "stop it first");
    old.stop();

    let mut packs = 0;
    provider.follow(move |request| {
        packs += usize::from(request.starts_with("PUT") && request.contains("/packs/"));
        if packs > 1 { DENY } else { Treatment::Pass }
    });
    fails(&node, &copy, "s3:PutObject");
    provider.follow(|_| Treatment::Pass);
    fails(&node, &["serve", &url, "--listen", "127.0.0.1:0"], "run the same `ourdav copy` again");
    let done = node.json(&copy);
    assert!(
        ["copied_bytes", "reused_bytes"].iter().all(|it| done[it].as_u64() > Some(0)),
        "{done}"
    );
    node.run(&["check", &url]);
    let figures = |stats: Value| {
        ["files", "logical_bytes", "history_bytes", "history_entries", "snapshots", "stored_bytes"]
            .map(|name| stats[name].as_u64().unwrap())
    };
    assert_eq!(figures(node.json(&["stats", &url])), figures(node.json(&["stats", &store])));

    node.start();
    let ann = node.ann();
    assert_eq!(everything(&ann), before);
    ann.holds("/d/f", &large);
    ann.holds("/.ourdav/snapshots/before/d/gone", "/d/gone");
    carol(&node, &password).get("/d/draft").expect(200);
    assert_contains(&node.run(&["audit", "--store", &url]), "/d/gone");
    node.bob().delete("/locked").expect(423);
    piece(&ann, "/locked", &staged, 300_000..600_000).token(&lock).expect(204);
    ann.holds("/locked", &staged);
    finish(&ann, "chunked", "/joined").expect(201);
    ann.holds("/joined", "first, second");

    // The link follows its file by identity, and the client is told only what it has not seen.
    ann.rename("/d/draft", "/d/final").expect(201);
    node.anonymous().holds(&shared, "/d/draft");
    let changes = report(&ann, "/d/", &token, "infinite", "").expect(207);
    assert_eq!(changes.hrefs(), ["/d/draft", "/d/final", "/d/unseen"]);

    let backup = node.json(&["backup", &url, old.path("backup").to_str().unwrap()]);
    assert!(backup["reused_bytes"].as_u64() > Some(9 << 20), "{backup}");
    assert_contains(&node.command(&copy, "").1, "only the live files are copied");
    ann.holds("/locked", &staged);
    node.run(&["check", &url]);
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_backup_can_go_first_and_the_store_then_sends_only_what_has_changed() {
    let (services, mut old) = (Services::start(), Server::with(&["db:store", "--history", "off"]));
    let (node, url) = (services.prepare_node(&[]), services.url());
    let [store, backup] = ["store", "backup"].map(|it| format!("db:{}", old.path(it).display()));
    old.ann().put("/kept", noise(1, 5000)).expect(201);
    old.ann().put("/gone", noise(2, 6000)).expect(201);
    old.run(&["user", "add", "carol", "--generate", "--store", &store]);
    old.run(&["backup", &store, &backup]);
    assert_eq!(node.json(&["copy", &backup, &url, "--blobs", BLOBS])["copied_bytes"], 11_000);
    let has_backups_rules = || {
        let sql =
            "SELECT convert_from(content, 'UTF8') FROM ourdav.documents WHERE name = 'restored'";
        services.sql(sql).contains("is_adopted")
    };
    assert!(has_backups_rules());

    old.ann().delete("/gone").expect(204);
    old.ann().put("/new", noise(3, 7000)).expect(201);
    let password = old.run(&["user", "add", "dave", "--generate", "--store", &store]);
    old.run(&["gc", &store]);
    old.stop();
    shell(
        old.home(),
        "mv store/state elsewhere; cp -r elsewhere damaged; echo > damaged/users.json",
    );
    let [state, damaged] = ["elsewhere", "damaged"].map(|it| old.path(it).display().to_string());
    old.arguments.extend(["--state".into(), state.clone()]);
    old.start();
    old.stop();
    fails(&node, &["copy", &store, &url, "--overwrite"], "elsewhere; give that with --state");
    fails(&node, &["copy", &store, &url, "--state", &damaged], "users.json cannot be read");
    fails(&node, &["copy", &store, &url, "--state", &state], "--overwrite replaces them");
    let copy = ["copy", &store, &url, "--state", &state, "--overwrite"];
    let mut node = node.started();
    fails(&node, &copy, "has the database open");
    node.stop();

    flip(&old.path("store"), &noise(3, 7000));
    let (code, output) = node.command(&copy, "");
    assert!(code == Some(3) && output.contains("1 chunks are damaged in the source"), "{output}");
    assert_contains(&node.command(&["check", &url], "").1, "damaged: /new");
    flip(&old.path("store"), &noise(3, 7000));

    let done = node.json(&copy);
    assert_eq!([&done["copied_bytes"], &done["reused_bytes"]], [7000, 5000]);
    node.run(&["gc", &services.prompt_url()]);
    node.run(&["check", &url]);
    let stored: usize = services.packs().iter().map(|pack| services.s3.read(pack).len()).sum();
    assert!((12_000..13_000).contains(&stored), "{stored}");
    node.start();
    let dave = node.anonymous().login("dave", &password);
    dave.holds("/kept", noise(1, 5000));
    dave.holds("/new", noise(3, 7000));
    dave.get("/gone").expect(404);
    assert!(!has_backups_rules());
}
