//! Who is an administrator, and that one always remains.

use std::sync::Barrier;

use super::{PASSWORD, act, add_user, column, fails, first_password, first_start};
use crate::support::{Client, Server, assert_contains, eventually};

const NOTICE: &str = "ourdav user promote";

fn status_of(client: &Client) -> u16 {
    client.get("/.ourdav/admin").send().status
}

/// State as the last release stored it, in which each of these users has the password "password".
fn upgraded(names: &[&str], settings: &str) -> Server {
    let mut state: serde_json::Value =
        serde_json::from_str(include_str!("../fixtures/state-1/users.json")).unwrap();
    let hash = "{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=";
    state["users"] = names.iter().map(|name| (name.to_string(), hash)).collect();
    state["devices"] = serde_json::json!({});
    let server = Server::configured(&format!("state = 'root'\n{settings}"));
    server.write("root/users.json", state.to_string());
    server.started()
}

#[test]
fn the_admin_of_the_last_release_is_one_only_if_that_takes_nothing_from_anybody() {
    let server = upgraded(&["admin"], "");
    assert_eq!(status_of(&server.anonymous().login("admin", "password")), 200);
    eventually("the log line", || server.log().contains("is an administrator from now on"));
    assert!(!server.read("out").contains(NOTICE));

    for (names, settings) in [
        (&["admin", "ann"][..], "admins = ['admin', 'ann']"),
        (&["admin"], "users.ann.password = 'password'"),
        (&["admin"], "rules = [{ path = '/', read = 'admin' }]"),
        (&["ann"], "admins = 'ann'"),
    ] {
        let mut server = upgraded(names, settings);
        assert_contains(&server.read("out"), NOTICE);
        let client = server.anonymous().login(names[0], "password");
        client.get("/.ourdav/metrics").expect(200);
        assert_eq!(status_of(&client), 403, "{settings}");
        if names.len() == 2 {
            // The question is not asked again once `admin` happens to be alone.
            server.run(&["user", "remove", "ann", "--state", "root"]);
            server.stop();
            server.start();
            assert_eq!(status_of(&server.anonymous().login("admin", "password")), 403);
        }
    }
}

#[test]
fn a_user_of_the_configuration_can_be_one_but_a_successor_is_not() {
    let with_carol = |password| format!("users.carol.password = '{password}'");
    let server = Server::configured(&with_carol("first")).with_users().started();
    assert_contains(&server.read("out"), NOTICE);
    let carol = |password| status_of(&server.anonymous().login("carol", password));
    assert_eq!(carol("first"), 403);
    server.run(&["user", "promote", "carol"]);
    assert_eq!(carol("first"), 200);
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    assert_eq!(status_of(&server.anonymous().login("carol", &phone)), 403);
    server.reload("");
    server.reload(&with_carol("first"));
    assert_eq!(carol("first"), 200);
    server.reload("");
    server.reload(&with_carol("of somebody else"));
    assert_eq!(carol("of somebody else"), 403);
}

#[test]
fn the_last_one_who_can_log_in_stays() {
    let (mut server, admin) = first_start();
    let admin = admin.confirmed("admin", &first_password(&server));
    server.run(&["user", "invite", "invited"]);
    add_user(&server, "disabled");
    for command in [["promote", "invited"], ["promote", "disabled"], ["disable", "disabled"]] {
        server.run(&[&["user"][..], &command].concat());
    }
    for action in ["demote", "disable", "remove", "reset"] {
        let fields = [("name", "admin"), ("lock_out", "on")];
        act(&admin, action, &fields).refused(409, "only administrator");
    }
    fails(&server, &["user", "demote", "admin"], 1, "only administrator");
    fails(&server, &["user", "disable", "admin"], 1, "only administrator");
    assert_eq!(status_of(&admin), 200);

    // The shell can always name another, and with no user left a start makes a new one.
    fails(&server, &["user", "remove", "admin"], 0, NOTICE);
    server.run(&["user", "remove", "invited"]);
    server.run(&["user", "remove", "disabled"]);
    server.stop();
    server.start();
    assert_eq!(status_of(&server.anonymous().login("admin", &first_password(&server))), 200);
}

#[test]
fn two_cannot_remove_each_other() {
    let (server, admin) = first_start();
    add_user(&server, "carol");
    server.run(&["user", "promote", "carol"]);
    let (carol, start) = (server.anonymous().signed_in("carol", PASSWORD), Barrier::new(2));
    std::thread::scope(|scope| {
        scope.spawn(|| (start.wait(), act(&admin, "demote", &[("name", "carol")]).send()));
        scope.spawn(|| (start.wait(), act(&carol, "demote", &[("name", "admin")]).send()));
    });
    let mut roles = column(&server.json(&["user", "list"]), "administrator");
    roles.sort();
    assert_eq!(roles, ["false", "true"]);
}

#[test]
fn the_role_ends_with_an_account_that_no_server_has_seen() {
    let mut server = Server::configured("").with_users().started();
    server.stop();
    server.write("ourdav.toml", "users.carol.password = 'first'");
    server.run(&["user", "promote", "carol", "--config=ourdav.toml"]);
    server.write("ourdav.toml", "");
    server.start();
    let names = || column(&server.json(&["user", "list", "--all"]), "name").join(" ");
    eventually("her account to end", || names() == "ann bob zoë");
    assert_eq!(status_of(&add_user(&server, "carol")), 403);
}

#[test]
fn a_browser_that_is_found_signed_in_gives_nobody_a_role_or_an_account() {
    let (server, admin) = first_start();
    add_user(&server, "carol");
    act(&admin, "promote", &[("name", "carol")]).refused(401, "sign in again");
    for (action, name) in [("reset", "admin"), ("reset", "carol"), ("inherit", "carol")] {
        act(&admin, action, &[("name", name)]).refused(401, "sign in again");
    }
    let admin = admin.confirmed("admin", &first_password(&server));
    act(&admin, "promote", &[("name", "carol")]).expect(303);
    act(&admin, "reset", &[("name", "admin")]).expect(200);
}

#[test]
fn a_removed_admin_is_not_made_again_while_a_directory_has_users() {
    let mut server = Server::configured("state = 'root'");
    server.write("root/users.json", include_str!("../fixtures/state-2-directory/users.json"));
    server.run(&["user", "remove", "admin", "--config=ourdav.toml"]);
    server.start();
    assert_contains(&server.read("out"), NOTICE);
    assert_eq!(column(&server.json(&["user", "list", "--config=ourdav.toml"]), "name"), ["olga"]);
}
