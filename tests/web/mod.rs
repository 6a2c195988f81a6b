//! The file manager: its pages, zip files and share links, and a real browser on top.

pub mod following;
mod guests;
mod pages;
mod replacing;
pub mod shares;
mod stored_links;
mod zips;

use std::process::Command;

use crate::support::{Server, run};

#[test]
#[ignore = "needs Chromium, Node.js and unzip"]
fn in_a_real_browser() {
    let settings =
        "store = 'db:store'\nprefix = '/dav'\nrules = [{ path = '/', write = 'ann', read = '*' }]";
    let server = Server::configured(settings).with_users().started();
    let mut node = Command::new("node");
    node.arg("--test")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/web/browser/manager.test.js"));
    println!("{}", run(node.env("OURDAV_URL", server.url("/dav/")).current_dir(server.home())));
}
