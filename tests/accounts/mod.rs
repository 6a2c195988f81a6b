//! Signing in, sessions, and what users do with their own accounts.

mod browsers;
mod my_account;
mod routes;
pub mod sessions;

use crate::support::{Client, Server};

/// Runs `ourdav user` on the state of a server that serves `db:store`.
#[track_caller]
pub fn user(server: &Server, arguments: &[&str], input: &str) -> String {
    let arguments = [&["user"], arguments, &["--store", "db:store"]].concat();
    let (code, output) = server.command(&arguments, input);
    assert_eq!(code, Some(0), "{output}");
    output
}

/// Makes a link that lasts an hour, and gives its href.
#[track_caller]
pub fn link(maker: &Client, path: &str, password: &str) -> String {
    let wanted =
        serde_json::json!({"path": path, "mode": "read", "seconds": 3600, "password": password});
    let made = maker.put("/.ourdav/shares", wanted.to_string()).expect(201);
    let made: serde_json::Value = serde_json::from_slice(&made.body).unwrap();
    made["href"].as_str().unwrap().to_owned()
}

/// The text between two markers, at each place where they stand.
pub fn between<'a>(page: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    page.split(start).skip(1).map(|rest| rest.split(end).next().unwrap()).collect()
}

/// Makes a device password as the page does, for a client that has just signed in again.
#[track_caller]
pub fn device_password(confirmed: &Client, label: &str) -> String {
    let page = confirmed.post("/.ourdav/account/add-device", &[("label", label)]).expect(200);
    between(&page.text(), "class=\"secret\" readonly value=\"", "\"")[0].to_owned()
}
