//! What a removed account leaves behind does not pass to the next one of its name.

use serde_json::Value;

use crate::support::{Client, Server, assert_contains, eventually};
use crate::web::shares::link;

const RIGHTS: &str = "
homes = '/home'
groups = { staff = ['carol'] }
rules = [
  { path = '/', write = '*' },
  { path = '/staff', write = '@staff' },
  { path = '/own', write = 'carol' },
  { path = '/barred', write = '*', none = 'carol' },
]
";
/// The password is "password".
const HTPASSWD_LINE: &str = "carol:{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\n";

fn carol(server: &Server, password: &str) -> Client {
    server.anonymous().login("carol", password)
}

fn with_carol(password: &str) -> String {
    format!("{RIGHTS}users.carol.password = '{password}'")
}

fn user(server: &Server, words: &[&str], input: &str) -> (Option<i32>, String) {
    server.command(&[&["user"], words].concat(), input)
}

/// Gives the URL of her share link and her lock's token.
fn settle_in(carol: &Client) -> (String, String) {
    carol.make(&["/home/carol/diary", "/staff/", "/own/", "/f"]);
    let token = carol.lock("/f", "exclusive").expect(200).token();
    (link(carol, "/f", "read", Value::Null) + "f", token)
}

fn assert_inherits_nothing(server: &Server, new: &Client, (href, token): (String, String)) {
    new.put("/f", "x").token(&token).expect(412);
    server.anonymous().get(&href).expect(404);
    for path in ["/home/carol/diary", "/home/carol/.ourdav/trash/", "/staff/", "/own/", "/barred/"]
    {
        new.get(path).expect(403);
    }
    server.ann().put("/f", "unlocked").expect(204);
    let everything = link(new, "/", "read", Value::Null);
    server.anonymous().get(&format!("{everything}home/carol/diary")).expect(403);

    assert_eq!(user(server, &["inherit", "carol"], "").0, Some(0));
    eventually("the home", || new.get("/home/carol/diary").send().status == 200);
    new.get("/staff/").expect(200);
    server.anonymous().get(&href).expect(404);
}

#[test]
fn a_stored_user_is_succeeded() {
    let server = Server::configured(RIGHTS).with_users().started();
    user(&server, &["add", "carol"], "first\n");
    let left = settle_in(&carol(&server, "first"));
    assert_eq!(user(&server, &["remove", "carol"], "").0, Some(0));
    assert_contains(&user(&server, &["add", "carol"], "second\n").1, "ourdav user inherit");
    assert_inherits_nothing(&server, &carol(&server, "second"), left);
    assert_eq!(user(&server, &["inherit", "nobody"], "").0, Some(1));
}

#[test]
fn a_user_of_the_flags_is_succeeded_across_restarts() {
    let mut server = Server::configured(RIGHTS).with_users();
    server.arguments.push("--user=carol:first".into());
    server.start();
    let left = settle_in(&carol(&server, "first"));
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    server.stop();
    server.arguments.pop();
    server.start();
    server.anonymous().get(&left.0).expect(404);
    server.stop();
    server.arguments.push("--user=carol:second".into());
    server.start();
    carol(&server, &phone).get("/").expect(401);
    assert_inherits_nothing(&server, &carol(&server, "second"), left);
    assert_contains(&server.log(), "ourdav user inherit");
}

#[test]
fn a_user_of_an_htpasswd_file_is_succeeded_without_a_reload() {
    let server = Server::configured(&format!("htpasswd = 'users'\n{RIGHTS}")).with_users();
    server.write("users", HTPASSWD_LINE);
    let server = server.started();
    let left = settle_in(&carol(&server, "password"));
    server.write("users", "");
    eventually("the lock's end", || server.ann().put("/f", "x").send().status == 204);
    server.write("users", "carol:{SHA}0JQeaNqPOBUf+Gph/Fn3xc+fyqI=\n");
    assert_inherits_nothing(&server, &carol(&server, "other"), left);
}

#[test]
fn a_mistake_in_the_configuration_costs_only_links_and_locks() {
    let server = Server::configured(&with_carol("first")).with_users().started();
    let (href, _) = settle_in(&carol(&server, "first"));
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    server.reload(&with_carol("changed"));
    server.anonymous().get(&href).expect(200);
    server.reload(RIGHTS);
    server.reload(&with_carol("changed"));
    server.anonymous().get(&href).expect(404);
    carol(&server, &phone).get("/home/carol/diary").expect(200);
    server.reload(&with_carol("changed again"));
    carol(&server, "changed again").get("/staff/").expect(200);
}

#[test]
fn commands_fail_for_a_name_that_is_defined_elsewhere() {
    let server = Server::prepare(&["--htpasswd", "users"]).with_users();
    server.write("users", HTPASSWD_LINE);
    let server = server.started();
    server.ann().get("/").expect(200);
    for (name, source) in [("ann", "flags"), ("carol", "users")] {
        server.run(&["user", "device", "add", name, "phone"]);
        for command in ["add", "passwd", "remove"] {
            let (code, said) = user(&server, &[command, name], "new\n");
            assert!(code == Some(1) && said.contains(source), "{command}: {said}");
        }
    }
    server.ann().get("/").expect(200);
}

#[test]
fn an_account_becomes_a_stored_one_without_loss() {
    let server = Server::configured(&with_carol("first")).with_users().started();
    let (href, _) = settle_in(&carol(&server, "first"));
    assert_eq!(user(&server, &["add", "carol", "--take-over"], "second\n").0, Some(0));
    server.reload(RIGHTS);
    carol(&server, "second").get("/home/carol/diary").expect(200);
    server.anonymous().get(&href).expect(200);
}

#[test]
fn a_slip_in_an_htpasswd_line_does_not_end_the_account() {
    let mut server = Server::configured(&format!("htpasswd = 'users'\n{RIGHTS}")).with_users();
    server.write("users", HTPASSWD_LINE);
    server.start();
    let (href, _) = settle_in(&carol(&server, "password"));
    server.write("users", HTPASSWD_LINE.replace(':', " "));
    server.reload(&server.read("ourdav.toml"));
    carol(&server, "password").get("/").expect(401);
    server.write("users", HTPASSWD_LINE);
    server.anonymous().get(&href).expect(200);
}

#[test]
fn no_home_is_given_while_it_is_unknown_whose_it_was() {
    let mut server = Server::configured(&with_carol("first")).started();
    carol(&server, "first").make(&["/home/carol/diary"]);
    server.stop();
    server.write("ourdav-data/state/users.json", "");
    server.start();
    carol(&server, "first").get("/home/carol/diary").expect(503);
}
