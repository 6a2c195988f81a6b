//! Groups, quotas, homes and rules that an administrator sets while the server runs.

use serde_json::Value;

use super::{PLAN, PLANS, configured, grant, make_plans, wish, zoe};
use crate::administration::invitations::{accept, token_in};
use crate::administration::{PASSWORD, column};
use crate::directories::comes_to;
use crate::directories::slapd::{CAROL, Slapd};
use crate::protocol::folder_syncs::IGNORING_CASE;
use crate::support::{Client, Mounted, Server, assert_contains, eventually, noise, shell};

/// The arguments of a command for the server's store, from words without spaces.
fn command(line: &str) -> Vec<&str> {
    line.split(' ').chain(["--store", "db:store"]).collect()
}

#[track_caller]
fn set(server: &Server, lines: &[&str]) {
    for line in lines {
        server.run(&command(line));
    }
}

#[track_caller]
fn refused(server: &Server, line: &str, cause: &str) {
    let (code, output) = server.command(&command(line), "");
    assert_ne!(code, Some(0), "{line}");
    assert_contains(&output, cause);
}

fn add_user(server: &Server, name: &str) -> Client {
    server.anonymous().login(name, &server.run(&command(&format!("user add {name} --generate"))))
}

/// Each place as "PATH RIGHT: REASON".
fn reach(server: &Server, user: &str) -> Vec<String> {
    let text = |place: &Value, key: &str| place[key].as_str().unwrap().to_owned();
    let line = |it| format!("{} {}: {}", text(it, "path"), text(it, "right"), text(it, "reason"));
    let found = server.json(&command(&format!("user reach {user}")));
    found["places"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn after_a_first_start_users_from_the_shell_work_everywhere() {
    let mut server = Server::prepare(&["db:store"]).started();
    let carol = add_user(&server, "carol");
    carol.make(&["/f"]);
    assert_eq!(add_user(&server, "dave").list("/", "infinity"), ["/f"]);

    server.stop();
    let server = server.with_users().started();
    server.ann().put("/f", "changed").expect(204);
    assert_eq!(server.ann().list("/", "infinity"), ["/f"]);
    set(&server, &["folder forget / ann"]);
    for user in [server.ann(), server.bob(), add_user(&server, "erin")] {
        user.get("/f").expect(403);
    }
}

#[test]
fn after_a_first_start_an_invited_user_gets_a_home_and_nothing_else() {
    let server = Server::prepare(&["db:store"]).started();
    let admin =
        server.anonymous().login("admin", &server.run(&command("user passwd admin --generate")));
    admin.make(&["/taxes", "/family/", "/family/photo"]);
    assert_eq!(admin.list("/", "1"), ["/family/", "/taxes"]);

    let token = token_in(&server.run(&command("user invite kid")));
    accept(&server.anonymous(), &token, PASSWORD).expect(303);
    let kid = server.anonymous().login("kid", PASSWORD);
    assert_eq!(kid.list("/", "infinity"), ["/home/", "/home/kid/"]);
    kid.get("/taxes").expect(403);
    kid.make(&["/home/kid/diary"]);
    admin.get("/home/kid/diary").expect(403);
    admin.make(&["/home/admin/own"]);
    add_user(&server, "later").get("/taxes").expect(403);

    set(&server, &["folder allow /family * write"]);
    kid.put("/family/photo", "drawn on").expect(204);
    set(&server, &["folder homes --off"]);
    admin.get("/home/kid/diary").expect(403);
    set(&server, &["folder homes /home"]);
    kid.holds("/home/kid/diary", "/home/kid/diary");
}

#[test]
fn a_server_that_has_had_users_keeps_their_rights() {
    let mut server = Server::prepare(&["db:store"]);
    let password = server.run(&command("user add old --generate"));
    server.start();
    server.anonymous().login("old", &password).make(&["/f"]);
    let new = add_user(&server, "new");
    assert_eq!(new.list("/", "infinity"), ["/f"]);
    new.put("/f", "changed").expect(204);
    assert!(!server.path("store/state/rights.json").exists());
}

#[test]
fn a_stored_rule_holds_like_a_configured_one() {
    let server = Server::with(&["db:store"]);
    let (ann, bob) = (server.ann(), server.bob());
    ann.make(&["/open", "/a/", "/a/taxes/", "/a/taxes/old", "/a/taxes/f", "/a/bill"]);
    ann.delete("/a/taxes/old").expect(204);
    server.run(&["snapshot", "create", "db:store", "then"]);
    ann.rename("/a/bill", "/a/taxes/bill").expect(201);
    set(&server, &["group create parents", "group add parents ann"]);
    set(&server, &["folder allow /a/taxes @parents write", "folder forget /a/taxes *"]);

    assert_eq!(bob.list("/", "infinity"), ["/a/", "/open"]);
    bob.get("/a/taxes/f").expect(403);
    bob.delete("/a/").expect(403);
    assert_eq!(bob.list("/.ourdav/trash/", "1"), [""; 0]);
    assert_eq!(bob.list("/.ourdav/snapshots/then/a/", "1"), [""; 0]);
    ann.rename("/a/taxes/", "/taxes/").refused(403, "the rule for /a/taxes");
    ann.rename("/a/", "/b/").refused(403, "the rule for /a/taxes");

    set(&server, &["group add parents bob"]);
    bob.holds("/a/taxes/f", "/a/taxes/f");
    set(&server, &["group remove parents bob"]);
    bob.get("/a/taxes/f").expect(403);
    refused(&server, "group delete parents", "the rule for /a/taxes names");
}

#[test]
#[ignore = "needs exfat-fuse, exfatprogs, and root to mount"]
fn stored_rules_and_grants_heed_every_spelling_where_the_filesystem_ignores_case() {
    let server = Server::configured(
        "store = 'db:store'\nmounts = [{ path = '/fat', store = 'root' }]\nhomes = '/fat/home'
         rules = [{ path = '/', write = '*' }, { path = '/fat/home/ann/private', write = 'ann' }]",
    );
    shell(server.home(), &format!("{IGNORING_CASE} root"));
    let _mounted = Mounted(server.path("root"));
    let server = server.with_users().started();
    let (ann, bob) = (server.ann(), server.bob());
    ann.make(&["/fat/taxes/", "/fat/taxes/f", "/fat/home/ann/open/", "/fat/home/ann/open/f"]);
    ann.make(&["/fat/home/ann/Private/", "/fat/home/ann/Private/d/", "/fat/home/ann/Private/d/f"]);
    bob.get("/fat/TAXES/f").expect(200);
    server.run(&["folder", "allow", "/fat/taxes", "bob", "none", "--config", "ourdav.toml"]);
    bob.get("/fat/TAXES/f").expect(403);
    ann.rename("/fat/TAXES/", "/fat/moved/").refused(403, "would stay behind");

    grant(&ann, "/fat/home/ann/open", "bob", "read");
    bob.get("/fat/home/ann/open/f").expect(200);
    wish(&ann, "/fat/home/ann/Private/d", "bob", "read").refused(403, "rules do not let");
    grant(&ann, "/fat/home/ann", "bob", "read");
    bob.get("/fat/home/ann/Private/d/f").expect(403);
}

#[test]
fn stored_rights_never_loosen_the_configuration() {
    let settings = "store = 'db:store'\nhomes = '/home'\nhome_quota = '10kB'
        users.ann.quota = '1MB'\ngroups.parents = ['ann']
        rules = [{ path = '/', read = '*', write = 'ann' }, { path = '/taxes', write = '@parents' }]";
    let server = Server::configured(settings).with_users().started();
    let (ann, bob) = (server.ann(), server.bob());
    ann.make(&["/taxes/", "/taxes/sub/", "/taxes/sub/f", "/docs/", "/docs/f"]);
    for line in [
        "folder allow /taxes bob read",
        "folder reset /taxes",
        "folder homes /users",
        "group add parents bob",
        "quota set 1GB",
        "quota set 1GB --user ann",
        "quota set 1GB --user bob",
    ] {
        refused(&server, line, "configuration");
    }
    refused(&server, "folder allow /home/ann bob read", "homes");
    set(&server, &["folder allow /taxes/sub bob write", "folder allow /docs bob write"]);
    bob.get("/taxes/sub/f").expect(403);
    bob.put("/docs/f", "x").expect(403);
    set(&server, &["folder allow /docs zoë none"]);
    zoe(&server).get("/docs/f").expect(403);
    bob.holds("/docs/f", "/docs/f");
}

#[test]
fn a_stored_quota_holds_at_once() {
    let server = Server::with(&["db:store"]);
    let bob = server.bob();
    set(&server, &["folder homes /home"]);
    bob.put("/home/bob/a", noise(1, 6000)).expect(201);
    set(&server, &["quota set 10kB"]);
    bob.put("/home/bob/b", noise(2, 6000)).expect(507);
    set(&server, &["quota set 15kB --user bob"]);
    bob.put("/home/bob/b", noise(2, 6000)).expect(201);
    server.ann().put("/home/ann/a", noise(3, 12_000)).expect(507);
    set(&server, &["quota unset", "quota unset --user bob"]);
    bob.put("/home/bob/c", noise(4, 6000)).expect(201);
    set(&server, &["quota set 20kB"]);
    bob.put("/home/bob/d", noise(5, 6000)).expect(507);
}

#[test]
fn a_removed_users_name_inherits_nothing_that_was_stored() {
    let mut server = Server::with(&["db:store"]);
    server.ann().make(&["/a/", "/a/f", "/b/", "/b/f", "/c/", "/c/f"]);
    let cy = add_user(&server, "cy");
    set(&server, &["group create staff", "group add staff cy", "folder allow /c cy none"]);
    set(&server, &["folder allow /a @staff write", "folder allow /b cy write"]);
    set(&server, &["folder forget /a *", "folder forget /b *"]);
    let statuses = |user: &Client| ["/a/f", "/b/f", "/c/f"].map(|it| user.get(it).send().status);
    assert_eq!(statuses(&cy), [200, 200, 403]);

    // No server sees the removal before the name is used again.
    server.stop();
    set(&server, &["user remove cy"]);
    let password = server.run(&command("user add cy --generate"));
    set(&server, &["group add staff cy"]);
    server.start();
    assert_eq!(statuses(&server.anonymous().login("cy", &password)), [200, 403, 403]);
}

#[test]
fn leaving_a_group_or_a_disabled_owner_closes_a_shared_folder() {
    let server = Server::with(&["db:store", "--homes", "/home"]);
    let (ann, bob) = (server.ann(), server.bob());
    make_plans(&ann);
    set(&server, &["group create staff", "group add staff bob"]);
    grant(&ann, PLANS, "@staff", "write");
    bob.lock(PLAN, "exclusive").expect(200);
    set(&server, &["group remove staff bob"]);
    bob.get(PLAN).expect(403);
    eventually("his lock to end", || ann.put(PLAN, "hers").send().status == 204);

    set(&server, &["group add staff bob", "user disable ann"]);
    eventually("the folder to close", || bob.get(PLAN).send().status == 403);
    set(&server, &["user enable ann"]);
    eventually("the folder to open", || bob.get(PLAN).send().status == 200);
    set(&server, &["group delete staff", "group create staff", "group add staff bob"]);
    bob.get(PLAN).expect(403);
}

#[test]
#[ignore = "needs slapd"]
fn a_grant_to_a_group_follows_the_directory() {
    let slapd = Slapd::start();
    let server = configured(&format!("groups.staff = []\n{}", slapd.table("recheck = '1s'")));
    let carol = server.anonymous().login("carol", "carol-s3cret");
    carol.get(PLAN).expect(403);
    grant(&server.ann(), PLANS, "@staff", "write");
    carol.put(PLAN, "carol's").expect(204);
    server.bob().get(PLAN).expect(403);
    slapd.change("cn=staff,dc=example", &format!("modify\ndelete: member\nmember: {CAROL}"));
    comes_to(403, &carol, PLAN);
}

#[test]
fn grants_are_recorded_before_they_are_answered() {
    let mut server = configured("");
    let revoke = grant(&server.ann(), PLANS, "bob", "write");
    wish(&server.ann(), PLANS, "nobody", "read").expect(404);
    server.bob().delete(&revoke).expect(204);
    server.kill();
    let events = server.json(&command("audit --category=sharing"))["events"].take();
    assert_eq!(column(&events, "action"), ["folder_unshared", "folder_shared"]);
    assert_eq!(column(&events, "user"), ["bob", "ann"]);
    assert_eq!(column(&events, "subject"), ["/home/ann/work/plans"; 2]);
    assert_eq!(column(&events, "detail"), ["bob: read and write"; 2]);
}

#[test]
fn reach_gives_the_reason_for_each_place() {
    let settings = "store = 'db:store'\nhomes = '/home'\ngroups.parents = ['ann']
        rules = [{ path = '/', write = '*' }, { path = '/taxes', write = '@parents' },
                 { path = '/public', read = 'anonymous' }]";
    let server = Server::configured(settings).with_users().started();
    make_plans(&server.ann());
    grant(&server.ann(), PLANS, "bob", "read");
    set(&server, &["group create kids", "group add kids bob", "folder allow /games @kids read"]);
    assert_eq!(
        reach(&server, "bob"),
        [
            "/ write: the configured rule for / names every user",
            "/games read: the stored rule for /games names their group @kids",
            "/home none: other users' homes are private",
            "/home/ann/work/plans read: ann shares /home/ann/work/plans with bob",
            "/home/bob write: it is their home",
            "/public read: the configured rule for /public lets anyone in, even without a login",
            "/taxes none: the configured rule for /taxes does not name them",
        ]
    );
}

#[test]
fn nothing_falls_open_while_the_state_is_damaged() {
    let mut server = Server::with(&["db:store"]);
    set(&server, &["folder homes /home"]);
    make_plans(&server.ann());
    let statuses =
        |server: &Server| [server.ann(), server.bob()].map(|it| it.get(PLAN).send().status);
    for document in ["rights", "users"].map(|name| format!("store/state/{name}.json")) {
        let whole = server.read(&document);
        server.write(&document, &whole.as_bytes()[..whole.len() / 2]);
        assert_ne!(statuses(&server)[1], 200);
        server.stop();
        server.start();
        assert_eq!(statuses(&server), [503, 503], "{document}");
        server.anonymous().get("/.ourdav/health").expect(503);
        server.write(&document, whole);
        eventually("the repair to show", || statuses(&server) == [200, 403]);
    }
}

#[test]
fn the_rights_that_this_release_stores_keep_opening() {
    let mut server = Server::prepare(&["db:store", "--state", "kept"]).with_users();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/rights-2");
    shell(server.home(), &format!("cp -r {fixture} kept"));
    server.start();
    let listed = server.json(&command("folder list --state kept"));
    assert_eq!(listed["shared"][0]["to"], "@staff");
    server.bob().make(&["/taxes/", "/home/bob/f"]);
    server.ann().get("/taxes/").expect(403);
    server.ann().get("/home/bob/f").expect(403);
    server.ann().put("/home/ann/large", noise(1, 20_000)).expect(507);
    server.bob().put("/home/bob/large", noise(1, 20_000)).expect(201);
}
