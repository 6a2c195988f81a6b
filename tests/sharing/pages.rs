//! What the file manager shows of sharing, and to whom.

use super::{PLANS, configured, grant, zoe};
use crate::support::{Client, Server, assert_contains};
use crate::web::in_browser;
use crate::web::shares::link;

const RULES: &str = "groups = { parents = ['ann', 'bob'], secret = ['zoë'] }
rules = [
    { path = '/', write = '*' },
    { path = '/public', write = '*', read = 'anonymous' },
    { path = '/taxes', write = '@parents' },
]";

fn page(caller: &Client, path: &str) -> String {
    let text = caller.get(path).expect(200).text();
    text.split_once("<main>").unwrap().1.to_owned()
}

#[test]
fn marks_name_only_those_whom_the_caller_may_know_of() {
    let server = configured(RULES);
    let (ann, bob, zoe) = (server.ann(), server.bob(), zoe(&server));
    ann.make(&["/public/", "/taxes/"]);
    grant(&ann, PLANS, "bob", "read");
    grant(&ann, PLANS, "@secret", "write");

    for path in ["/home/ann/work/", PLANS] {
        assert_contains(&page(&ann, path), "shared with @secret, bob");
    }
    for path in ["/", "/home/bob/", "/home/ann/work/", PLANS] {
        let his = page(&bob, path);
        assert_contains(&his, "shared by ann, read-only");
        assert!(!his.contains("secret") && !his.contains("zoë"), "{his}");
    }
    assert!(!bob.get("/.ourdav/grants").expect(200).text().contains("secret"));
    let parents = page(&bob, "/");
    assert!(parents.matches("restricted").count() == 1 && !parents.contains("parents"));
    assert!(!page(&zoe, "/").contains("restricted"));
    let guests = page(&server.anonymous(), &link(&ann, "/home/ann/work", "read", ().into()));
    assert!(guests.contains("plans") && !guests.contains("shared with"), "{guests}");

    ann.delete(PLANS).expect(204);
    ann.make(&[PLANS]);
    assert!(!page(&ann, "/home/ann/work/").contains("shared with"));
    assert!(!page(&bob, "/").contains("Shared with me"));
}

#[test]
#[ignore = "needs Chromium and Node.js"]
fn in_a_real_browser() {
    let settings = format!("store = 'db:store'\nprefix = '/dav'\nhomes = '/home'\n{RULES}");
    let server = Server::configured(&settings).with_users().started();
    in_browser(&server, "sharing.test.js", &[("OURDAV_URL", server.url("/dav/"))]);
}
