//! The protocol of Nextcloud's and ownCloud's clients, over the wire and with the real programs.

mod desktop;
mod discovery;
mod failures;
pub mod login;
mod markers;
mod previews;
mod properties;
mod rclone;
mod relay;
pub mod uploads;

use serde_json::Value;

use crate::support::{Client, Reply, Request};

const CLOUD: &str = "/.ourdav/cloud";
const DESKTOP: &str =
    "Mozilla/5.0 (Linux) mirall/3.16.0 (Nextcloud, debian-6.1 ClientArchitecture: x86_64)";

/// The URL of a path for ann's sync client.
pub fn file(path: &str) -> String {
    format!("{CLOUD}/remote.php/dav/files/ann{path}")
}

/// A PROPFIND of the ETag, and of these properties in ownCloud's namespace.
pub fn ask(client: &Client, url: &str, depth: &str, names: &[&str]) -> Request {
    let named = names.iter().map(|name| format!("<{name} xmlns='http://owncloud.org/ns'/>"));
    client.propfind(url, depth, &format!("<getetag/>{}", named.collect::<String>()))
}

/// One property of one of ann's paths.
#[track_caller]
fn property(ann: &Client, path: &str, name: &str) -> String {
    let names = if name == "getetag" { vec![] } else { vec![name] };
    let reply = ask(ann, &file(path), "0", &names).expect(207);
    assert_eq!(reply.statuses(name), [200], "{}", reply.text());
    reply.texts(name).remove(0)
}

#[track_caller]
fn json_of(reply: Reply) -> Value {
    serde_json::from_slice(&reply.body).unwrap_or_else(|error| panic!("{error}: {}", reply.text()))
}
