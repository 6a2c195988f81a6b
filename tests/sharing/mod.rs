//! Rights that are stored in the state: folders shared with colleagues, groups, quotas and rules.

mod colleagues;
mod following;
mod limits;
mod pages;
pub mod revoking;
mod stored;

use serde_json::{Value, json};

use crate::support::{Backend, Client, Request, Server};

/// A folder in ann's home.
pub const PLANS: &str = "/home/ann/work/plans/";
pub const PLAN: &str = "/home/ann/work/plans/plan";

pub fn wish(owner: &Client, path: &str, to: &str, right: &str) -> Request {
    owner.put("/.ourdav/grants", json!({"path": path, "to": to, "right": right}).to_string())
}

/// Shares a folder, and gives the URL that revokes it.
#[track_caller]
pub fn grant(owner: &Client, path: &str, to: &str, right: &str) -> String {
    let made: Value =
        serde_json::from_slice(&wish(owner, path, to, right).expect(201).body).unwrap();
    format!("/.ourdav/grants/{}", made["id"].as_str().unwrap())
}

/// The paths of the grants that a user has "given" or "received".
#[track_caller]
pub fn paths(user: &Client, list: &str) -> Vec<String> {
    let all: Value = serde_json::from_slice(&user.get("/.ourdav/grants").expect(200).body).unwrap();
    all[list].as_array().unwrap().iter().map(|it| it["path"].as_str().unwrap().into()).collect()
}

pub fn make_plans(ann: &Client) {
    ann.make(&["/home/ann/work/", PLANS, PLAN, "/home/ann/work/salary", "/home/ann/diary"]);
}

fn zoe(server: &Server) -> Client {
    server.anonymous().login("zoë", "mötley")
}

/// A server with homes, where ann has [made her plans](make_plans).
fn with_homes(arguments: &[&str]) -> Server {
    let server = Server::with(&[arguments, &["--homes", "/home"]].concat());
    make_plans(&server.ann());
    server
}

fn each_with_homes() -> impl Iterator<Item = Server> {
    [Backend::Local, Backend::Db].into_iter().map(|backend| with_homes(backend.arguments()))
}

/// Like [`with_homes`], on a store, with further settings.
fn configured(settings: &str) -> Server {
    let settings = format!("store = 'db:store'\nhomes = '/home'\n{settings}");
    let server = Server::configured(&settings).with_users().started();
    make_plans(&server.ann());
    server
}
