//! A grant follows its folder, and never passes to a successor.

use serde_json::Value;

use super::{PLAN, PLANS, each_with_homes, grant, paths, with_homes};
use crate::support::{Client, Mounted, eventually, shell};
use crate::web::shares::link;

/// Ann makes another folder where her plans were, and bob gets nothing of it.
#[track_caller]
fn a_successor_stays_closed(ann: &Client, bob: &Client) {
    ann.request("MKCOL", "/home/ann/work/").send();
    ann.make(&[PLANS, PLAN]);
    for request in [bob.get(PLAN), bob.propfind(PLANS, "1", ""), bob.put(PLAN, "x")] {
        request.expect(403);
    }
    assert!(!bob.list("/home/", "infinity").contains(&PLANS.to_owned()));
}

#[test]
fn a_grant_follows_renames_and_ends_with_its_folder() {
    for server in each_with_homes() {
        let (ann, bob) = (server.ann(), server.bob());
        grant(&ann, PLANS, "bob", "write");
        ann.rename(PLANS, "/home/ann/work/ideas/").expect(201);
        ann.rename("/home/ann/work/", "/home/ann/job/").expect(201);
        bob.holds("/home/ann/job/ideas/plan", PLAN);
        a_successor_stays_closed(&ann, &bob);
        assert_eq!(paths(&bob, "received"), ["/home/ann/job/ideas"]);

        ann.rename("/home/ann/job/ideas/", PLANS).expect(204);
        bob.holds(PLAN, PLAN);
        ann.delete(PLANS).expect(204);
        bob.request("MKCOL", PLANS).expect(403);
        a_successor_stays_closed(&ann, &bob);
        assert_eq!([paths(&ann, "given"), paths(&bob, "received")], [[""; 0]; 2]);

        for replace in [ann.copy("/home/ann/job/", PLANS), ann.rename("/home/ann/job/", PLANS)] {
            grant(&ann, PLANS, "bob", "read");
            bob.propfind(PLANS, "1", "").expect(207);
            replace.expect(204);
            bob.get("/home/ann/work/plans/salary").expect(403);
        }
    }
}

#[test]
fn restoring_a_deleted_folder_does_not_share_it_again() {
    let server = with_homes(&["db:store"]);
    let (ann, bob) = (server.ann(), server.bob());
    grant(&ann, PLANS, "bob", "read");
    server.run(&["snapshot", "create", "db:store", "then"]);
    ann.delete(PLANS).expect(204);
    server.run(&["restore", "db:store", "/home/ann", "--snapshot", "then"]);
    ann.holds(PLAN, PLAN);
    assert_eq!(paths(&ann, "given"), [""; 0]);
    bob.get(PLAN).expect(403);
}

#[test]
fn a_grant_ends_when_its_folder_leaves_the_home() {
    let server = with_homes(&["db:store"]);
    let (ann, bob) = (server.ann(), server.bob());
    grant(&ann, PLANS, "bob", "read");
    ann.rename(PLANS, "/plans/").expect(201);
    ann.rename("/plans/", PLANS).expect(201);
    bob.get(PLAN).expect(403);
    assert_eq!(paths(&ann, "given"), [""; 0]);
}

#[test]
fn a_grant_follows_what_another_program_does() {
    let server = with_homes(&["root"]);
    let (ann, bob) = (server.ann(), server.bob());
    grant(&ann, PLANS, "bob", "write");
    let upload = bob.put("/home/ann/work/plans/late", "for the old folder").admitted();
    shell(&server.path("root/home/ann"), "mv work/plans moved; mkdir work/plans");
    assert_ne!(upload.finish().status, 201);
    assert_eq!(ann.list(PLANS, "1"), [""; 0]);
    ann.delete(PLANS).expect(204);
    a_successor_stays_closed(&ann, &bob);
    eventually("the new place", || bob.get("/home/ann/moved/plan").send().status == 200);
}

#[test]
fn a_grant_follows_its_folder_to_another_mount() {
    let server = with_homes(&["--mount", "/=db:store", "--mount", "/home/ann/disk=root"]);
    let (ann, bob) = (server.ann(), server.bob());
    grant(&ann, PLANS, "bob", "read");
    ann.rename("/home/ann/work/", "/home/ann/disk/work/").expect(201);
    bob.holds("/home/ann/disk/work/plans/plan", PLAN);
    a_successor_stays_closed(&ann, &bob);
}

#[test]
#[ignore = "needs root to mount"]
fn grants_and_links_follow_to_another_disk_within_a_plain_folder() {
    let server = with_homes(&["root"]);
    let (ann, guest) = (server.ann(), server.anonymous());
    ann.make(&["/home/ann/disk/"]);
    let _disk = Mounted::tmpfs(&server.path("root/home/ann/disk"), "4m");
    grant(&ann, PLANS, "bob", "read");
    let [folder, member, file] =
        [PLANS, PLAN, "/home/ann/diary"].map(|path| link(&ann, path, "read", Value::Null));
    ann.rename(PLANS, "/home/ann/work/ideas/").expect(201);
    ann.rename("/home/ann/work/", "/home/ann/disk/work/").expect(201);
    ann.rename("/home/ann/diary", "/home/ann/disk/diary").expect(201);
    server.bob().holds("/home/ann/disk/work/ideas/plan", PLAN);
    guest.holds(&format!("{folder}plan"), PLAN);
    guest.holds(&format!("{member}plan"), PLAN);
    guest.holds(&format!("{file}diary"), "/home/ann/diary");
}
