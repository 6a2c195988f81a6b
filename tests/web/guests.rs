//! What a link's guests can do, and what they and the log learn.

use std::io::Read;

use serde_json::{Value, json};

use super::shares::link;
use crate::support::{Server, noise, shell};

fn revoke(server: &Server, href: &str) {
    let token = href.split('/').nth(3).unwrap();
    server.ann().delete(&format!("/.ourdav/shares/{token}")).expect(204);
}

#[test]
fn revoking_stops_transfers_under_way() {
    const SIZE: u64 = 1 << 30;
    let server = Server::with(&["root"]);
    let (ann, guest) = (server.ann(), server.anonymous());
    shell(&server.path("root"), &format!("mkdir in out; truncate -s {SIZE} out/large"));
    for rest in ["large", "?zip"] {
        let href = link(&ann, "/out", "read", Value::Null);
        let mut download = guest.get(&format!("{href}{rest}")).begin(0).unwrap().wire;
        let mut start = [0; 12];
        download.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 200");
        revoke(&server, &href);
        let received = std::io::copy(&mut download, &mut std::io::sink()).unwrap_or(0);
        assert!(received < SIZE / 8, "{rest}: {received}");
    }
    let href = link(&ann, "/in", "upload", Value::Null);
    let mut upload = guest.put(&format!("{href}f"), noise(1, 100_000)).admitted();
    upload.send_more(99_999);
    revoke(&server, &href);
    assert_eq!(upload.finish().status, 404);
    assert_eq!(ann.list("/in/", "1"), [""; 0]);
}

#[test]
fn two_guests_send_one_name_at_once() {
    for server in Server::each() {
        let (ann, guest) = (server.ann(), server.anonymous());
        ann.make(&["/in/"]);
        let inbox = link(&ann, "/in", "upload", Value::Null);
        for name in ["a.txt".to_owned(), "b".repeat(255)] {
            let uploads =
                ["one", "two"].map(|it| guest.put(&format!("{inbox}{name}"), it).admitted());
            assert_eq!(uploads.map(|upload| upload.finish().status), [201, 201]);
            ann.holds(&format!("/in/{name}"), "one");
        }
        let content = |href: &String| ann.get(&href.replace(' ', "%20")).expect(200).text();
        let mut contents: Vec<_> = ann.list("/in/", "1").iter().map(content).collect();
        contents.sort();
        assert_eq!(contents, ["one", "one", "two", "two"]);
    }
}

#[test]
fn an_upload_link_resumes_and_keeps_its_guests_apart() {
    for mut server in Server::each() {
        server.ann().make(&["/in/", "/in/f"]);
        let file = link(&server.ann(), "/in", "upload", Value::Null) + "f";
        let piece = |server: &Server, id: &str, range: &str| {
            let request = server.anonymous().put(&file, id.repeat(3)).with("Upload-Id", id);
            request.with("Content-Range", format!("bytes {range}/6"))
        };
        for id in ["a", "b", "c"] {
            piece(&server, id, "0-2").expect(202);
        }
        server.kill();
        server.start();
        let (guest, upload) = (server.anonymous(), format!("{file}/.ourdav/upload"));
        assert_eq!(
            guest.get(&upload).with("Upload-Id", "a").expect(204).header("upload-offset"),
            "3"
        );
        guest.get(&upload).expect(404);
        guest.delete(&upload).with("Upload-Id", "c").expect(204);
        assert_eq!(piece(&server, "c", "3-5").expect(409).header("upload-offset"), "0");
        for id in ["b", "a"] {
            piece(&server, id, "3-5").expect(201);
        }
        let ann = server.ann();
        let mut contents: Vec<_> = ann
            .list("/in/", "1")
            .iter()
            .map(|it| ann.get(&it.replace(' ', "%20")).expect(200).text())
            .collect();
        contents.sort();
        assert_eq!(contents, ["/in/f", "aaaaaa", "bbbbbb"]);
    }
}

#[test]
fn no_answer_tells_of_a_subfolder_an_owner_or_a_quota() {
    let rules = "store = 'root'\n\
        rules = [{ path = '/', write = '*' }, { path = '/ann/in/closed', write = 'bob' }]";
    let server = Server::configured(rules).with_users().started();
    let (ann, bob, guest) = (server.ann(), server.bob(), server.anonymous());
    bob.make(&[
        "/ann/",
        "/ann/in/",
        "/ann/in/open/",
        "/ann/in/closed/",
        "/ann/in/locked/",
        "/ann/in/file",
    ]);
    shell(&server.path("root/ann/in"), "ln -s .. link");
    bob.lock("/ann/in/locked/", "exclusive").expect(200);
    let inbox = link(&ann, "/ann/in", "upload", Value::Null);
    for name in ["absent", "open", "closed", "locked", "file", "link"] {
        guest.put(&format!("{inbox}{name}/deep/f"), "x").expect(201);
        guest.request("MKCOL", &format!("{inbox}{name}/a/b")).expect(201);
    }
    assert_eq!(
        [bob.list("/ann/in/closed/", "1"), bob.list("/ann/in/locked/", "1")].concat(),
        [""; 0]
    );
    assert_eq!(bob.list("/ann/", "1"), ["/ann/in/"]);

    let server = Server::configured("store = 'db:store'\nhomes = '/home'\nhome_quota = 1000");
    let server = server.with_users().started();
    server.ann().make(&["/home/ann/in/"]);
    let file = link(&server.ann(), "/home/ann/in", "upload", Value::Null) + "f";
    let whole = server.anonymous().put(&file, noise(1, 2000));
    let piece = server.anonymous().put(&file, "x").with("Upload-Id", "1");
    for request in [whole, piece.with("Content-Range", "bytes 0-0/2000")] {
        assert_eq!(request.expect(507).text(), "there is no room for it\n");
    }
}

#[test]
fn the_log_has_no_token_and_no_failure_of_a_member() {
    let mut server =
        Server::configured("store = 'root'\nprefix = '/ourdav/share'").with_users().started();
    let wanted = json!({"path": "/", "mode": "read", "seconds": 600, "password": "sesame"});
    let made = server.ann().put("/ourdav/share/.ourdav/shares", wanted.to_string()).expect(201);
    let made: Value = serde_json::from_slice(&made.body).unwrap();
    let (href, token) = (made["href"].as_str().unwrap(), made["token"].as_str().unwrap());
    server.bob().get(href).expect(401);
    for url in [href.into(), href.replace("/s/", "//%73/./"), href.replace(".ourdav", "%2Eourdav")]
    {
        server.anonymous().login("bob", "sesame").get(&url).expect(200);
    }
    server.anonymous().get(&format!("{}.", href.trim_end_matches('/'))).expect(404);
    assert!(!server.log().contains("login failed"), "{}", server.log());
    server.anonymous().login("bob", "a guess").get(href).expect(401);
    server.ann().delete(&format!("/ourdav/share/.ourdav/shares/{token}")).expect(204);
    server.stop();
    assert_eq!(server.log().matches("login failed").count(), 1);
    assert!(!server.log().contains(token), "{}", server.log());
}
