//! What a quota allows beside content. The scenarios serve the cluster's tests too.

use std::time::Duration;

use crate::stores::clock::{fake_clock, set_clock};
use crate::support::{Client, Server, noise, ourdav};

pub const HOMES: &str = "homes = '/home'\nhome_quota = '1MB'";
const SIZE: usize = 900_000;

fn big_property(seed: usize) -> String {
    format!("<p xmlns='urn:t'>{}</p>", seed.to_string().repeat(SIZE))
}

/// The sizes of the versions of Ann's `f`, oldest first.
fn versions(ann: &Client) -> Vec<usize> {
    let listing = ann.propfind("/home/ann/.ourdav/versions/f/", "1", "<getcontentlength/>");
    let sizes = listing.expect(207).texts("getcontentlength");
    sizes.iter().filter_map(|size| size.parse().ok()).filter(|&size| size > 0).collect()
}

/// Overwrites Ann's `f` through each client in turn. Nine versions fill her allowance.
fn flood(anns: &[Client], seeds: std::ops::Range<u64>) {
    for (seed, ann) in seeds.zip(anns.iter().cycle()) {
        assert!(ann.put("/home/ann/f", noise(seed, SIZE)).send().status < 300);
    }
}

pub fn overwrites_stay_within_the_allowance(anns: &[Client], bob: &Client) {
    bob.put("/home/bob/f", "brief").expect(201);
    bob.delete("/home/bob/f").expect(204);
    anns[0].put("/home/ann/good", "good").expect(201);
    flood(anns, 100..112);
    anns[0].put("/home/ann/good", "ransomed").expect(204);
    flood(anns, 112..124);
    let kept: usize = versions(&anns[0]).iter().sum();
    assert!((7 << 20..12 << 20).contains(&kept), "{kept}");
    assert_eq!(anns[0].list("/home/ann/.ourdav/versions/good/", "1").len(), 1);
    assert_eq!(bob.list("/home/bob/.ourdav/trash/", "1").len(), 1);
}

#[test]
fn overwrites_push_out_only_what_lived_briefest() {
    let limits = [HOMES, "homes = '/home'\nquota = '1MB'"];
    for (store, limit) in
        ["db:store", "root"].into_iter().flat_map(|it| limits.map(|limit| (it, limit)))
    {
        let server = Server::configured(&format!("store = '{store}'\n{limit}")).with_users();
        let server = server.started();
        overwrites_stay_within_the_allowance(&[server.ann()], &server.bob());
    }
}

#[test]
fn a_restore_does_not_push_out_its_own_source() {
    let server = Server::configured("store = 'db:store'\nquota = '1MB'").with_users().started();
    let (ann, names) = (server.ann(), (0..10).map(|n| format!("/{n}")));
    for (name, seed) in names.zip(0..) {
        ann.put(&name, noise(seed, SIZE)).expect(201);
        // Each lives longer than the last one will.
        std::thread::sleep(Duration::from_millis(if seed < 9 { 200 } else { 0 }));
        ann.delete(&name).expect(204);
    }
    let trash = ann.propfind("/.ourdav/trash/", "1", "").expect(207).hrefs();
    let briefest = trash.iter().find(|href| href.starts_with("/.ourdav/trash/9")).unwrap();
    ann.copy(&briefest.replace(' ', "%20"), "/back").expect(201);
    ann.holds("/back", noise(9, SIZE));
}

#[test]
fn history_that_is_kept_forever_refuses_the_write() {
    ["db:store", "root"].into_iter().for_each(refuses_what_would_be_kept_forever);
}

fn refuses_what_would_be_kept_forever(store: &str) {
    let settings = format!("store = '{store}'\n{HOMES}\nhistory.keep = 'forever'");
    let mut server = Server::configured(&settings).with_users().started();
    let put = |server: &Server, seed| server.ann().put("/home/ann/f", noise(seed, SIZE));
    let stored = (0..20).take_while(|&seed| put(&server, seed).send().status < 300).count();
    assert!((10..13).contains(&stored), "{stored}");
    server.stop();
    server.start();
    put(&server, 99).refused(507, "kept forever");
    assert_eq!(versions(&server.ann()).len(), stored - 1);

    server.ann().put("/home/ann/new", [1; 100_000]).expect(201);
    server.ann().delete("/home/ann/f").expect(204);
    server.bob().put("/home/bob/f", noise(1, SIZE)).expect(201);
}

#[test]
#[ignore = "needs libfaketime"]
fn what_a_file_held_a_day_ago_stays_however_briefly_it_lived() {
    let mut server = Server::configured(&format!("store = 'db:store'\n{HOMES}")).with_users();
    let (clock, mut command) = (server.path("clock"), ourdav(server.home()));
    command.envs(fake_clock(&clock));
    server.start_as(command);
    let ann = server.ann();
    let names = || (0..10).map(|n| format!("/home/ann/{n}"));
    // These live for two days each, and would fill the allowance by themselves.
    for (round, name) in names().enumerate() {
        ann.put(&name, noise(round as u64, SIZE)).expect(201);
        set_clock(&clock, &format!("+{}h", 48 * (round + 1)));
        ann.delete(&name).expect(204);
    }
    set_clock(&clock, "+600h");
    ann.put("/home/ann/f", noise(50, SIZE - 1)).expect(201);
    set_clock(&clock, "+625h");
    flood(std::slice::from_ref(&ann), 100..108);
    assert_eq!(versions(&ann).iter().filter(|&&size| size == SIZE - 1).count(), 1);
    assert_eq!(ann.list("/home/ann/.ourdav/trash/", "1").len(), 8);
}

#[test]
fn entries_and_properties_have_an_allowance_beside_the_content() {
    for store in ["root", "db:store"] {
        let settings = format!("store = '{store}'\n{HOMES}");
        let mut server = Server::configured(&settings).with_users().started();
        let tag = |ann: &Client, n: usize| {
            let reply = ann.proppatch(&format!("/home/ann/d/{n}"), &big_property(n)).send();
            if reply.status == 207 { reply.statuses("p")[0] } else { reply.status }
        };
        let ann = server.ann();
        ann.make(&["/home/ann/d/", "/home/ann/e/"]);
        (0..5).for_each(|n| drop(ann.put(&format!("/home/ann/d/{n}"), "").expect(201)));
        assert_eq!([0, 1, 2, 3, 4].map(|n| tag(&ann, n)), [200, 200, 200, 200, 507]);
        server.stop();
        server.start();
        let ann = server.ann();
        assert_eq!(tag(&ann, 4), 507);
        ann.copy("/home/ann/d/0", "/home/ann/copy").refused(507, "entries and properties");
        ann.put("/home/ann/full", noise(1, 1_000_000)).expect(201);

        // What is left after this holds some 160 entries.
        let filler = format!("<p xmlns='urn:t'>{}</p>", "x".repeat(550_000));
        assert_eq!(ann.proppatch("/home/ann/d/4", &filler).expect(207).statuses("p"), [200]);
        let double = |n: &usize| {
            let status = ann.copy("/home/ann/e/", "/home/ann/twin/").send().status;
            status == 201
                && ann.rename("/home/ann/twin/", &format!("/home/ann/e/{n}/")).send().status == 201
        };
        assert_eq!((0..13).take_while(double).count(), 7);
        ann.delete("/home/ann/d/").expect(204);
        assert!(double(&7));
    }
}

#[test]
fn uploads_cannot_all_borrow_the_room_of_one_file() {
    let server = Server::configured("store = 'root'\nquota = '1MB'").with_users().started();
    let put = server.ann().put("/f", noise(1, SIZE));
    put.expect(201);
    let put = put.with("Expect", "100-continue");
    let _under_way: Vec<_> =
        (0..6).map(|_| server.ann().put("/f", noise(1, SIZE)).admitted()).collect();
    assert_eq!(put.begin(0).unwrap().reply().unwrap().status, 507);
}
