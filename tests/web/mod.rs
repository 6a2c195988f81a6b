//! The file manager: its pages, zip files and share links, and a real browser on top.

mod everyday;
pub mod following;
mod guests;
mod history;
mod markdown;
mod pages;
mod replacing;
pub mod search;
pub mod shares;
mod stored_links;
mod thumbnails;
mod zips;

use std::process::Command;

use crate::support::{Server, run};

/// Runs a file of `browser/` with Node.js, in the server's folder.
pub fn in_browser(server: &Server, file: &str, variables: &[(&str, String)]) {
    let mut node = Command::new("node");
    node.arg("--test").arg(format!("{}/../tests/web/browser/{file}", env!("CARGO_MANIFEST_DIR")));
    println!("{}", run(node.envs(variables.iter().cloned()).current_dir(server.home())));
}

#[test]
#[ignore = "needs Chromium, Node.js and unzip"]
fn in_a_real_browser() {
    let settings =
        "store = 'db:store'\nprefix = '/dav'\nrules = [{ path = '/', write = 'ann', read = '*' }]";
    let server = Server::configured(settings).with_users().started();
    in_browser(&server, "manager.test.js", &[("OURDAV_URL", server.url("/dav/"))]);
}

#[test]
#[ignore = "needs Chromium, Node.js and unzip"]
fn photos_and_search_in_a_real_browser() {
    let server = Server::with(&["root"]);
    search::make_maze(&server);
    in_browser(&server, "photos.test.js", &[("OURDAV_URL", server.url("/"))]);
}
