//! What has failed must never look empty or missing, since a client would delete its copy.

use std::io::Read;

use super::{ask, file, property};
use crate::protocol::folder_access::unprivileged;
use crate::sharing::grant;
use crate::support::{Server, eventually, shell};

const NEEDED: [&str; 3] = ["id", "permissions", "size"];

#[test]
fn an_absent_mount_stays_listed_and_cannot_be_entered() {
    let server = Server::prepare(&["--mount", "/=db:store", "--mount", "/on/disk=root"]);
    shell(server.home(), "mkdir root/sub; touch root/sub/f");
    let server = server.with_users().started();
    let ann = server.ann();
    let before = property(&ann, "/", "getetag");
    shell(server.home(), "mv root away; mkdir root");
    for path in ["/on/disk", "/on/disk/sub", "/on/disk/sub/f", "/on/disk/never"] {
        ask(&ann, &file(path), "1", &NEEDED).expect(503);
    }
    let listed = ask(&ann, &file("/on"), "1", &NEEDED).expect(207);
    assert_eq!(listed.hrefs(), [file("/on/"), file("/on/disk/")]);
    for name in ["getetag", "id", "permissions"] {
        assert_eq!(listed.statuses(name), [200, 200], "{name}");
    }
    assert_ne!(property(&ann, "/", "getetag"), before);
    ann.get(&format!("{}/ocs/v1.php/cloud/user", super::CLOUD)).expect(200);
}

#[test]
fn a_listing_that_fails_midway_is_never_finished() {
    let server = Server::with(&["root"]);
    (0..400).for_each(|number| server.write(&format!("root/{number}"), ""));
    // Each member's response takes 100 kB, so the listing is far longer than the connection's buffers.
    let names: Vec<_> = (0..200).map(|number| format!("p{number}{}", "x".repeat(500))).collect();
    let request =
        ask(&server.ann(), &file("/"), "1", &Vec::from_iter(names.iter().map(|it| &**it)));
    let mut exchange = request.with("Connection", "close").admitted();
    exchange.send_more(exchange.unsent());
    let mut answer = vec![0; 12];
    exchange.wire.read_exact(&mut answer).unwrap();
    assert_eq!(answer, b"HTTP/1.1 207");
    shell(server.home(), "mv root away; mkdir root");
    let _ = exchange.wire.read_to_end(&mut answer);
    let end = String::from_utf8_lossy(&answer[answer.len() - 100..]);
    assert!(!end.contains("</D:multistatus>") && !end.ends_with("\r\n0\r\n\r\n"), "{end}");
    eventually("the log line", || server.log().contains("answer cut off"));
}

#[test]
#[ignore = "needs root"]
fn an_unreadable_folder_stays_listed_and_cannot_be_entered() {
    let server = unprivileged(Server::prepare(&["root", "--homes", "/home"]).with_users());
    let (ann, bob) = (server.ann(), server.bob());
    ann.make(&["/closed/", "/closed/f", "/blind/", "/blind/f", "/fixed/", "/fixed/f", "/guarded"]);
    bob.make(&["/home/bob/work/", "/home/bob/work/plans/", "/home/bob/work/plans/f"]);
    grant(&bob, "/home/bob/work/plans/", "ann", "read");
    shell(
        &server.path("root"),
        "chmod 000 closed home/bob/work; chmod 444 blind guarded; chmod 555 fixed",
    );
    let listed = ask(&ann, &file("/"), "1", &NEEDED).expect(207);
    assert_eq!(listed.statuses("id"), [200; 6]);
    for path in ["/closed", "/closed/f", "/blind", "/blind/f"] {
        ask(&ann, &file(path), "1", &NEEDED).expect(403);
    }
    for (path, expected) in [("/fixed", "GNV"), ("/fixed/f", "G"), ("/guarded", "GDNV")] {
        assert_eq!(property(&ann, path, "permissions"), expected, "{path}");
    }

    // A shared folder that cannot be reached has not been taken away.
    let listed = ask(&ann, &file("/home/bob"), "1", &NEEDED).expect(207);
    assert_eq!(listed.hrefs(), [file("/home/bob/"), file("/home/bob/work/")]);
    ask(&ann, &file("/home/bob/work/plans"), "1", &NEEDED).expect(503);
}

#[test]
fn what_is_hidden_from_other_clients_is_listed_to_one_that_syncs() {
    let server = Server::configured("store = 'root'\n[clients]\nhide_apple_files = true");
    let server = server.with_users().started();
    let ann = server.ann();
    ann.put(&file("/._notes"), "mine").expect(201);
    assert_eq!(ann.list("/", "1"), [""; 0]);
    assert_eq!(ann.list(&file("/"), "1"), [file("/._notes")]);
}
