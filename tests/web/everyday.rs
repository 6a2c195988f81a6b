//! Long work, the editor, share links and everyday habits, mostly in Chromium.

use super::in_browser;
use crate::support::{Server, assert_contains};

fn household() -> Server {
    Server::configured(include_str!("browser/household.toml")).with_users().started()
}

fn passes_in_browser(file: &str) {
    let (server, binary) = (household(), env!("CARGO_BIN_EXE_ourdav"));
    in_browser(&server, file, &[("OURDAV_URL", server.url("/dav/")), ("OURDAV", binary.into())]);
}

#[test]
#[ignore = "needs Chromium and Node.js"]
fn long_work_in_a_real_browser() {
    passes_in_browser("work.test.js");
}

#[test]
#[ignore = "needs Chromium and Node.js"]
fn the_editor_in_a_real_browser() {
    passes_in_browser("editor.test.js");
}

#[test]
#[ignore = "needs Chromium, Node.js and unzip"]
fn habits_and_links_in_a_real_browser() {
    passes_in_browser("habits.test.js");
}

#[test]
fn only_a_browser_is_sent_from_the_root_to_its_home() {
    let server = household();
    let browser =
        |name, password| server.anonymous().navigating().signed_in_at("/dav", name, password);
    let bob = browser("bob", "second");
    assert_eq!(bob.get("/dav/").expect(303).header("Location"), "/dav/home/bob/");
    assert_contains(&bob.get("/dav/home/bob/").expect(200).text(), "href=\"/dav/?top\"");
    bob.get("/dav/?top").expect(200);
    server.bob().get("/dav/").expect(200);
    browser("ann", "pass:one").get("/dav/").expect(200);
}
