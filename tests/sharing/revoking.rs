//! What ends with a grant.

use std::io::Read;

use serde_json::Value;

use super::{PLAN, PLANS, each_with_homes, grant, make_plans, paths, with_homes, zoe};
use crate::protocol::uploads::{is_sent_to, piece};
use crate::support::{Client, Server, noise, shell};
use crate::web::shares::link;

#[test]
fn revoking_stops_transfers_under_way() {
    const SIZE: u64 = 1 << 38;
    const MOST: u64 = 1 << 27;
    let server = with_homes(&["root"]);
    let (ann, bob, guest) = (server.ann(), server.bob(), server.anonymous());
    shell(&server.path("root/home/ann/work/plans"), &format!("truncate -s {SIZE} large"));
    for way in ["large", "?zip", "a link"] {
        let revoke = grant(&ann, PLANS, "bob", "read");
        let request = match way {
            "a link" => guest.get(&(link(&bob, PLANS, "read", Value::Null) + "large")),
            _ => bob.get(&format!("{PLANS}{way}")),
        };
        let (mut download, mut start) =
            (request.with("Connection", "close").begin(0).unwrap().wire, [0; 12]);
        download.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 200");
        ann.delete(&revoke).expect(204);
        let received = std::io::copy(&mut download.take(MOST), &mut std::io::sink());
        assert!(received.unwrap_or(0) < MOST, "{way}");
    }
}

/// Bob works through one node, and ann takes his right back through another, or the same.
pub fn nothing_is_left_of_a_revoked_grant(anns: &Server, bobs: &Server) {
    let (ann, bob, guest) = (anns.ann(), bobs.bob(), bobs.anonymous());
    let (content, staged) = (noise(1, 2000), "/home/ann/work/plans/staged");
    let others = "/home/ann/work/plans/others";
    let revoke = grant(&ann, PLANS, "bob", "write");
    grant(&ann, PLANS, "zoë", "write");
    zoe(bobs).make(&[others]);
    zoe(bobs).lock(others, "exclusive").expect(200);
    bob.make(&["/home/bob/own"]);
    bob.lock("/home/bob/own", "exclusive").expect(200);
    bob.lock(PLAN, "exclusive").expect(200);
    piece(&bob, staged, &content, 0..1000).with("Upload-Id", "one").expect(202);
    let [reading, inbox] = ["read", "upload"].map(|mode| link(&bob, PLANS, mode, Value::Null));
    let owners = link(&ann, PLANS, "read", Value::Null);
    let upload = bob.put("/home/ann/work/plans/late", &content).admitted();

    grant(&ann, PLANS, "bob", "read");
    assert_eq!(upload.finish().status, 403);
    ann.put(PLAN, "free again").expect(204);
    guest.holds(&format!("{reading}plan"), "free again");
    ann.delete(&revoke).expect(204);
    bob.get(PLAN).expect(403);

    grant(&ann, PLANS, "bob", "write");
    guest.get(&format!("{reading}plan")).expect(404);
    guest.put(&format!("{inbox}f"), "").expect(404);
    is_sent_to(piece(&bob, staged, &content, 1000..2000).with("Upload-Id", "one"), 0);
    assert_eq!(ann.list(PLANS, "1"), [others, PLAN]);
    guest.holds(&format!("{owners}plan"), "free again");
    ann.put(others, "").expect(423);
    bob.put("/home/bob/own", "").expect(423);
}

#[test]
fn revoking_ends_locks_links_and_unfinished_uploads() {
    each_with_homes().for_each(|server| nothing_is_left_of_a_revoked_grant(&server, &server));
}

#[test]
fn a_grant_ends_with_either_account() {
    let server = Server::with(&["db:store", "--homes", "/home"]);
    let user = |words: &[&str]| server.run(&[&["user"], words, &["--store", "db:store"]].concat());
    let add = || -> Client { server.anonymous().login("cy", &user(&["add", "cy", "--generate"])) };
    let (ann, bob, cy) = (server.ann(), server.bob(), add());
    make_plans(&ann);
    cy.make(&["/home/cy/d/", "/home/cy/d/f"]);
    grant(&ann, PLANS, "cy", "read");
    grant(&cy, "/home/cy/d", "bob", "read");
    bob.holds("/home/cy/d/f", "/home/cy/d/f");

    user(&["remove", "cy"]);
    bob.get("/home/cy/d/f").expect(403);
    let successor = add();
    successor.get(PLAN).expect(403);
    assert_eq!(paths(&ann, "given"), [""; 0]);
    grant(&ann, PLANS, "cy", "read");
    successor.holds(PLAN, PLAN);
    user(&["inherit", "cy"]);
    successor.holds("/home/cy/d/f", "/home/cy/d/f");
    bob.get("/home/cy/d/f").expect(403);
}
