//! What HTTP itself asks of a server, whatever the route.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Reply, Server, assert_contains};
use crate::web::shares::link;

#[test]
fn a_host_that_is_missing_doubled_or_malformed_is_refused() {
    let server = Server::with(&["root"]);
    let ask = |version: &str, hosts: &[&str]| {
        let hosts: String = hosts.iter().map(|host| format!("Host: {host}\r\n")).collect();
        let head =
            format!("GET /.ourdav/health HTTP/{version}\r\n{hosts}Connection: close\r\n\r\n");
        let (mut wire, mut answer) =
            (TcpStream::connect(("127.0.0.1", server.port)).unwrap(), String::new());
        wire.write_all(head.as_bytes()).and_then(|()| wire.read_to_string(&mut answer)).unwrap();
        answer
    };
    for host in ["h", "files.lan:8443", "under_score", "[::1]:80", "192.0.2.1", "h:", ""] {
        assert_contains(&ask("1.1", &[host]), " 200 OK");
    }
    assert_contains(&ask("1.0", &[]), " 200 OK");
    let malformed =
        ["a b", "a/b", "ann@h", "h:port", "h:+80", "h:99999", ":80", "[::1", "a,b c", "é"];
    for hosts in malformed.chunks(1).chain([&[][..], &["h", "h"], &["h", "other"]]) {
        let answer = ask("1.1", hosts);
        assert!(answer.contains(" 400 ") && answer.contains("Host"), "{hosts:?}: {answer}");
    }
}

/// All but what differs from one answer to the next, and the framing of a streamed body.
fn lasting_headers(reply: &Reply) -> Vec<String> {
    let line = |(name, value): &(String, String)| match name.as_str() {
        "Date" | "Transfer-Encoding" => None,
        "Content-Security-Policy" => Some(format!("{name}: {:.30}", value)),
        _ => Some(format!("{name}: {value}")),
    };
    let mut lines: Vec<_> = reply.headers.iter().filter_map(line).collect();
    lines.sort();
    lines
}

#[test]
fn head_has_the_headers_of_get() {
    // A quota keeps the free space on the page the same.
    let server = Server::configured("store = 'root'\nquota = 100000").with_users().started();
    let ann = server.ann();
    ann.make(&["/d/", "/d/a.html"]);
    ann.put("/empty", "").expect(201);
    std::fs::write(server.path("root/large"), vec![0; 2 << 20]).unwrap();
    let own = [
        "/d/a.html",
        "/d/a.html?download",
        "/empty",
        "/large",
        "/d/",
        "/d/?zip",
        "/none",
        "/.ourdav/health",
    ];
    let [reading, uploading] = ["read", "upload"].map(|mode| link(&ann, "/d", mode, ().into()));
    let of_guests =
        [&reading, &uploading, &format!("{reading}?zip"), "/d/", "/.ourdav/assets/x/dom.js"];
    for (client, paths) in [(ann, &own[..]), (server.anonymous(), &of_guests)] {
        for path in paths {
            let [get, head] = ["GET", "HEAD"].map(|method| client.request(method, path).send());
            assert_eq!(
                (head.status, lasting_headers(&head)),
                (get.status, lasting_headers(&get)),
                "{path}"
            );
        }
    }
}

#[test]
fn an_answer_has_no_header_that_does_not_belong() {
    let server = Server::with(&["root"]);
    let dav = server.ann();
    let created = dav.put("/f", "x").expect(201);
    assert_eq!(created.find_header("Allow"), None);
    let current = dav.request("HEAD", "/f").with("If-None-Match", created.header("ETag"));
    for reply in [current.expect(304), dav.delete("/f").expect(204)] {
        assert_eq!(reply.find_header("Content-Length"), None);
    }
}
