//! What a colleague can and cannot do with a shared folder.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{PLAN, PLANS, configured, each_with_homes, grant, paths, wish, with_homes, zoe};
use crate::stores::sync::report;
use crate::support::{noise, shell};

#[test]
fn a_drive_finds_a_shared_folder_by_browsing_and_nothing_beside_it() {
    for mut server in each_with_homes() {
        let (ann, bob) = (server.ann(), server.bob());
        bob.get(PLAN).expect(403);
        grant(&ann, PLANS, "bob", "read");
        assert_eq!(bob.list("/home/", "1"), ["/home/ann/", "/home/bob/"]);
        assert_eq!(bob.list("/home/ann/", "infinity"), ["/home/ann/work/", PLANS, PLAN]);
        bob.holds(PLAN, PLAN);
        for hidden in ["/home/ann/diary", "/home/ann/work/salary", "/home/ann/work/absent"] {
            bob.get(hidden).expect(403);
        }
        bob.copy("/home/ann/work/", "/home/bob/all/").expect(403);
        zoe(&server).get(PLAN).expect(403);

        let new = &format!("{PLANS}new");
        bob.make(&["/home/bob/own"]);
        for change in [
            bob.put(PLAN, "changed"),
            bob.delete(PLAN),
            bob.request("MKCOL", new),
            bob.proppatch(PLAN, "<x xmlns='u'>1</x>"),
            bob.lock(PLAN, "exclusive"),
            bob.rename(PLAN, "/home/bob/taken"),
            bob.copy("/home/bob/own", new),
        ] {
            change.expect(403);
        }
        bob.copy(PLANS, "/home/bob/copy/").expect(201);

        grant(&ann, PLANS, "bob", "write");
        assert_eq!(paths(&ann, "given"), ["/home/ann/work/plans"]);
        server.kill();
        server.start();
        let (ann, bob) = (server.ann(), server.bob());
        bob.rename("/home/bob/own", new).expect(201);
        let token = bob.lock(PLAN, "exclusive").expect(200).token();
        ann.put(PLAN, "hers").expect(423);
        bob.put(PLAN, "his").token(&token).expect(204);
        bob.unlock(PLAN, &token).expect(204);
        ann.holds(PLAN, "his");
        bob.put("/home/ann/work/beside", "").expect(403);
    }
}

#[test]
fn only_the_owner_moves_deletes_or_passes_on_the_folder_itself() {
    let server = with_homes(&["db:store"]);
    let (ann, bob) = (server.ann(), server.bob());
    let revoke = grant(&ann, PLANS, "bob", "write");
    bob.make(&["/home/bob/other/", "/home/ann/work/plans/sub/"]);
    for change in [
        bob.delete(PLANS),
        bob.rename(PLANS, "/home/bob/plans/"),
        bob.rename("/home/bob/other/", PLANS),
        bob.copy("/home/bob/other/", PLANS),
    ] {
        change.refused(403, "only its owner");
    }
    for path in [PLANS, "/home/ann/work/plans/sub", "/home", "/", "/home/bob/.ourdav/trash"] {
        wish(&bob, path, "zoë", "read").refused(403, "your own home");
    }
    bob.delete("/home/ann/work/plans/sub/").expect(204);
    zoe(&server).delete(&revoke).expect(404);
    // A recipient may leave.
    bob.delete(&revoke).expect(204);
    bob.get(PLAN).expect(403);
    ann.holds(PLAN, PLAN);
}

#[test]
fn bad_wishes_are_refused_with_their_cause() {
    let server = configured("groups = { staff = ['bob'] }");
    let ann = server.ann();
    wish(&ann, PLANS, "nobody", "read").refused(404, "no user");
    wish(&ann, PLANS, "*", "read").refused(404, "no user");
    wish(&ann, PLANS, "anonymous", "read").refused(404, "no user");
    wish(&ann, PLANS, "staff", "read").refused(404, "write @staff");
    wish(&ann, PLANS, "@others", "read").refused(404, "no group");
    wish(&ann, PLANS, "ann", "read").refused(400, "your own name");
    wish(&ann, PLANS, "bob", "none").refused(400, "reading or for writing");
    wish(&ann, PLANS, "bob", "own").refused(400, "unknown variant");
    wish(&ann, PLAN, "bob", "read").refused(400, "only a folder");
    wish(&ann, "/home/ann/absent", "bob", "read").expect(404);
    wish(&server.anonymous(), PLANS, "bob", "read").expect(401);
    assert_eq!(paths(&ann, "given"), [""; 0]);
}

#[test]
fn a_read_only_device_neither_writes_nor_shares() {
    let server = with_homes(&["db:store"]);
    let device = |user| {
        let add = ["user", "device", "add", user, "tv", "--read-only", "--store", "db:store"];
        server.anonymous().login(user, &server.run(&add))
    };
    let revoke = grant(&server.ann(), PLANS, "bob", "write");
    let (anns, bobs) = (device("ann"), device("bob"));
    bobs.holds(PLAN, PLAN);
    bobs.put(PLAN, "changed").expect(403);
    wish(&anns, PLANS, "zoë", "read").refused(403, "read-only");
    anns.delete(&revoke).refused(403, "read-only");
    bobs.delete(&revoke).refused(403, "read-only");
}

#[test]
fn what_a_colleague_adds_counts_against_the_owner() {
    let server = configured("home_quota = '1MB'\n[users.ann]\nquota = '10kB'");
    let bob = server.bob();
    grant(&server.ann(), PLANS, "bob", "write");
    bob.put("/home/bob/large", noise(1, 20_000)).expect(201);
    bob.put("/home/ann/work/plans/large", noise(1, 20_000)).expect(507);
    bob.rename("/home/bob/large", "/home/ann/work/plans/large").expect(507);
    bob.put("/home/ann/work/plans/fits", noise(2, 6000)).expect(201);
    server.ann().put("/home/ann/more", noise(3, 6000)).expect(507);
}

#[test]
fn a_symbolic_link_leads_nobody_out_of_a_shared_folder() {
    let server = with_homes(&["root"]);
    let (ann, bob) = (server.ann(), server.bob());
    let links = "ln -s ../salary out; ln -s .. up; ln -s plan in; ln -s work/plans ../../shortcut";
    shell(&server.path("root/home/ann/work/plans"), links);
    grant(&ann, "/home/ann/shortcut", "bob", "write");
    assert_eq!(paths(&bob, "received"), ["/home/ann/work/plans"]);
    bob.holds("/home/ann/work/plans/in", PLAN);
    for path in ["out", "up/salary", "up/../diary"].map(|name| format!("{PLANS}{name}")) {
        for request in [bob.get(&path), bob.put(&path, "x"), bob.copy(&path, "/home/bob/f")] {
            assert!(matches!(request.send().status, 400 | 403), "{path}");
        }
    }
    bob.copy(PLANS, "/home/bob/copy/").expect(207);
    assert_eq!(bob.list("/home/bob/copy/", "1"), ["/home/bob/copy/in", "/home/bob/copy/plan"]);
    ann.holds("/home/ann/work/salary", "/home/ann/work/salary");
}

#[test]
fn history_stays_with_the_owner() {
    let server = with_homes(&["db:store"]);
    let (ann, bob) = (server.ann(), server.bob());
    let old_token = report(&ann, PLANS, "", "1", "").expect(207).texts("sync-token").remove(0);
    ann.make(&["/home/ann/work/plans/secret"]);
    server.run(&["snapshot", "create", "db:store", "before"]);
    ann.delete("/home/ann/work/plans/secret").expect(204);
    ann.put(PLAN, "fit to be seen").expect(204);
    let without = report(&bob, "/home/", "", "infinite", "").expect(207).texts("sync-token");
    let revoke = grant(&ann, PLANS, "bob", "write");

    for view in ["trash/", "versions/plan/", "snapshots/before/secret"] {
        bob.propfind(&format!("{PLANS}.ourdav/{view}"), "1", "").expect(403);
    }
    assert_eq!(bob.list("/.ourdav/trash/", "1"), [""; 0]);
    let past = "/.ourdav/snapshots/before/home/ann/work/plans/";
    bob.get(&format!("{past}secret")).expect(404);
    bob.copy(past, "/home/bob/past/").expect(404);
    // What a colleague deletes, the owner can get back.
    bob.delete(PLAN).expect(204);
    assert_eq!(ann.list("/home/ann/.ourdav/trash/", "1").len(), 2);

    report(&bob, "/home/", &without[0], "infinite", "").refused(403, "valid-sync-token");
    let token = report(&bob, PLANS, "", "1", "").expect(207).texts("sync-token").remove(0);
    ann.make(&["/home/ann/work/plans/new", "/home/ann/work/beside"]);
    let changes = report(&bob, PLANS, &token, "1", "").expect(207);
    assert_eq!(changes.hrefs(), ["/home/ann/work/plans/new"]);
    // An earlier point in the feed, with the end of his own token.
    let [(start, _), (_, end)] = [&old_token, &token].map(|it| it.rsplit_once('.').unwrap());
    report(&bob, PLANS, &format!("{start}.{end}"), "1", "").refused(403, "valid-sync-token");

    let with = report(&bob, "/home/", "", "infinite", "").expect(207);
    assert!(with.text().contains("plans/new") && !with.text().contains("beside"));
    ann.delete(&revoke).expect(204);
    report(&bob, "/home/", &with.texts("sync-token")[0], "infinite", "").expect(403);
}

#[test]
fn the_version_of_rights_changes_with_them_and_not_otherwise() {
    let server = with_homes(&["db:store"]);
    let (ann, bob) = (server.ann(), server.bob());
    let version = || {
        let all: Value =
            serde_json::from_slice(&bob.get("/.ourdav/grants").expect(200).body).unwrap();
        all["rights_version"].as_str().unwrap().to_owned()
    };
    let first = version();
    grant(&ann, PLANS, "zoë", "read");
    assert_eq!(version(), first);
    grant(&ann, PLANS, "bob", "read");
    let reading = version();
    grant(&ann, PLANS, "bob", "write");
    let writing = version();
    ann.rename(PLANS, "/home/ann/plans/").expect(201);
    assert_eq!(BTreeSet::from([first, reading, writing, version()]).len(), 4);
}
