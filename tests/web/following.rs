//! Share links follow their file or folder, and never show a successor.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use super::shares::link;
use crate::support::{Client, Server, run, shell};

pub fn listed(dav: &Client, query: &str) -> Vec<Value> {
    let body = dav.get(&format!("/.ourdav/shares{query}")).expect(200).body;
    serde_json::from_slice::<Vec<Value>>(&body)
        .unwrap()
        .iter()
        .map(|it| it["path"].clone())
        .collect()
}

/// Makes a file, and gives the URL under which a guest reads it.
pub fn shared(dav: &Client, path: &str) -> String {
    dav.make(&[path]);
    link(dav, path, "read", Value::Null) + path.rsplit('/').next().unwrap()
}

#[test]
fn a_link_follows_moves_and_restarts_and_ends_with_a_delete() {
    for mut server in Server::each() {
        let ann = server.ann();
        ann.make(&["/d/", "/far/"]);
        let (file, folder) =
            (shared(&ann, "/d/contract.txt"), link(&ann, "/d", "read", Value::Null));
        ann.rename("/d/contract.txt", "/d/signed.txt").expect(201);
        ann.put("/d/contract.txt", "successor").expect(201);
        server.anonymous().holds(&file, "/d/contract.txt");
        ann.put("/d/signed.txt", "edited").expect(204);
        ann.rename("/d/", "/far/e/").expect(201);
        ann.make(&["/d/", "/d/signed.txt"]);
        server.kill();
        server.start();

        let (ann, guest) = (server.ann(), server.anonymous());
        for url in [&file, &file.replace("contract", "signed"), &format!("{folder}signed.txt")] {
            guest.holds(url, "edited");
        }
        assert_eq!(listed(&ann, "?path=/far/e/signed.txt"), ["/far/e/signed.txt"]);
        ann.delete("/far/e/signed.txt").expect(204);
        ann.put("/far/e/signed.txt", "successor").expect(201);
        guest.get(&file).expect(404);
        assert_eq!(listed(&ann, ""), ["/far/e"]);
        ann.delete("/far/e/").expect(204);
        ann.rename("/d/", "/far/e/").expect(201);
        guest.get(&folder).expect(404);
    }
}

#[test]
fn a_link_follows_a_move_to_another_mount() {
    let server = Server::on(crate::support::Backend::Nested);
    let ann = server.ann();
    ann.make(&["/d/"]);
    let file = shared(&ann, "/d/f");
    for (from, to) in [("/d/", "/~disk/d/"), ("/~disk/d/f", "/g")] {
        ann.rename(from, to).expect(201);
        server.anonymous().holds(&file, "/d/f");
    }
}

/// Runs each way to save, with the steps going to the `ann` and `bob` clients in turn.
pub fn saves_keep_a_link(ann: &[Client], bob: &Client, guest: &Client) {
    let cases = [
        ("put tmp, move tmp doc", Some("tmp")),
        ("put tmp, delete doc, move tmp doc", Some("tmp")),
        ("delete doc, put tmp, move tmp doc", Some("tmp")),
        ("put tmp, move doc bak, move tmp doc, delete bak", Some("tmp")),
        ("put tmp, move doc bak, delete bak, move tmp doc", Some("tmp")),
        ("put tmp, move doc bak, move tmp doc", Some("doc")),
        ("mkcol t, put t/new, move doc t/old, move t/new doc, delete t", Some("t/new")),
        ("mkcol t, put tmp, move doc t/old, delete t, move tmp doc", Some("tmp")),
        ("mkcol t, put tmp, move doc t/old, move tmp doc, bob delete t", None),
        ("delete doc, put doc", None),
        ("move doc bak, put doc, delete bak", None),
        ("put tmp, bob delete doc, move tmp doc", None),
        ("bob put tmp, delete doc, move tmp doc", None),
        ("put tmp, move doc bak, move tmp doc, bob delete bak", None),
        ("put tmp, move doc bak, move tmp doc, move doc new, put doc, delete bak", None),
    ];
    for (number, (steps, content)) in cases.into_iter().enumerate() {
        let at = |name: &str| format!("/{number}-{name}");
        let url = shared(&ann[0], &at("doc"));
        for (step, ann) in steps.split(", ").zip(ann.iter().cycle()) {
            let (who, step) = step.strip_prefix("bob ").map_or((ann, step), |step| (bob, step));
            let request = match step.split(' ').collect::<Vec<_>>()[..] {
                ["put", name] => who.put(&at(name), at(name)),
                ["mkcol", name] => who.request("MKCOL", &at(name)),
                ["move", from, to] => who.rename(&at(from), &at(to)),
                [_, name] => who.delete(&at(name)),
                _ => unreachable!(),
            };
            assert!(request.send().status < 300, "{steps}: {step}");
        }
        let reply = guest.get(&url).send();
        assert_eq!((reply.status == 200).then(|| reply.text()), content.map(at), "{steps}");
    }
}

#[test]
fn a_link_survives_the_ways_that_programs_save() {
    for server in Server::each() {
        saves_keep_a_link(&[server.ann()], &server.bob(), &server.anonymous());
    }
}

/// Each step comes within the ten seconds that are allowed, and no two steps do.
#[test]
fn a_link_survives_a_slow_save() {
    let server = Server::with(&["db:store"]);
    let (ann, pause) = (server.ann(), || std::thread::sleep(Duration::from_millis(5100)));
    let url = shared(&ann, "/doc");
    ann.put("/tmp", "saved").expect(201);
    let other = shared(&ann, "/other");
    ann.put("/early", "saved").expect(201);
    ann.rename("/doc", "/bak").expect(201);
    pause();
    ann.rename("/tmp", "/doc").expect(201);
    ann.delete("/other").expect(204);
    pause();
    ann.delete("/bak").expect(204);
    ann.rename("/early", "/other").expect(201);
    server.anonymous().holds(&url, "saved");
    server.anonymous().holds(&other, "saved");
}

#[test]
fn a_link_of_an_earlier_release_binds_at_the_first_start() {
    const URL: &str = "/.ourdav/s/aaaaabbbbbcccccdddddeeeeefffff/f";
    for is_there in [true, false] {
        let server = Server::prepare(&["root", "--state", "kept"]);
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/state-1");
        run(Command::new("cp").args(["-r", fixture]).arg(server.path("kept")));
        server.write(if is_there { "root/f" } else { "root/other" }, "shared");
        let mut server = server.started();
        server.ann().get("/").expect(200);
        server.stop();
        shell(&server.path("root"), "mv * renamed; echo successor > f");
        server.start();
        let reply = server.anonymous().get(URL).send();
        assert_eq!((reply.status == 200).then(|| reply.text()), is_there.then(|| "shared".into()));
    }
}

#[test]
fn a_link_made_through_a_symlink_is_listed_there() {
    let server = Server::with(&["root"]);
    shell(&server.path("root"), "mkdir real other; touch real/f; ln -s real alias");
    link(&server.ann(), "/alias/f", "read", json!({}));
    for (path, count) in [("/alias/f", 1), ("/alias", 1), ("/real", 1), ("/other", 0)] {
        assert_eq!(listed(&server.ann(), &format!("?path={path}")).len(), count, "{path}");
    }
}
