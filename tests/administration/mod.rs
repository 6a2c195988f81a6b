//! Administering a server, by its page and by its commands.

mod administrators;
mod audit;
mod homes;
pub mod invitations;
mod oversight;
mod rights;
mod users;

use serde_json::Value;

use crate::support::{Client, Request, Server, assert_contains, shell};
use crate::web::in_browser;

pub const PASSWORD: &str = "long enough";

/// The password that a first start has shown.
pub fn first_password(server: &Server) -> String {
    server.read("out").split_once("password: ").unwrap().1.lines().next().unwrap().to_owned()
}

/// A server that was started with no arguments and then given homes, and its administrator's browser.
pub fn first_start() -> (Server, Client) {
    let server = Server::prepare(&[]).started();
    let admin = server.anonymous().signed_in("admin", &first_password(&server));
    server.run(&["folder", "homes", "/home"]);
    (server, admin)
}

/// Sends one of the page's forms.
pub fn act(admin: &Client, action: &str, fields: &[(&str, &str)]) -> Request {
    admin.post(&format!("/.ourdav/admin/{action}"), fields)
}

#[track_caller]
pub fn page(admin: &Client, name: &str) -> String {
    admin.get(&format!("/.ourdav/admin/{name}")).expect(200).text()
}

/// Stores a user of the default store, and gives their WebDAV client.
#[track_caller]
pub fn add_user(server: &Server, name: &str) -> Client {
    assert_eq!(server.command(&["user", "add", name], PASSWORD).0, Some(0));
    server.anonymous().login(name, PASSWORD)
}

#[track_caller]
pub fn fails(server: &Server, arguments: &[&str], code: i32, cause: &str) {
    let (found, said) = server.command(arguments, "");
    assert_eq!(found, Some(code), "{arguments:?}: {said}");
    assert_contains(&said, cause);
}

/// One field of each object in a list, as text.
pub fn column(list: &Value, key: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    list.as_array().unwrap().iter().map(|item| text(&item[key])).collect()
}

#[test]
#[ignore = "needs Chromium and Node.js"]
fn after_a_first_start_a_browser_is_enough() {
    let server = Server::prepare(&[]).started();
    let variables = [("OURDAV_URL", server.url("/")), ("FIRST_PASSWORD", first_password(&server))];
    in_browser(&server, "administration.test.js", &variables);
}

/// ann administers and has deleted `/f`, bob is disabled, and carol is invited. The invitation's year
/// was raised afterwards.
#[test]
fn state_of_format_2_is_read() {
    let mut server = Server::configured("audit_keep = '900y'").started();
    server.stop();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/state-2-administration");
    shell(server.home(), &format!("rm -r ourdav-data/state; cp -r {fixture} ourdav-data/state"));
    assert_eq!(column(&server.json(&["group", "list"]), "name"), ["staff"]);
    assert_eq!(column(&server.json(&["audit", "--category=files"])["events"], "subject"), ["/f"]);
    server.start();
    assert_contains(&page(&server.anonymous().login("ann", "fixture"), ""), "/srv/b");
    server.anonymous().login("bob", "fixture").get("/").expect(401);
    let token = server.read("ourdav-data/state/invitation");
    invitations::accept(&server.anonymous(), token.trim(), PASSWORD).expect(303);
}
