//! Links in copies and moves, whose mending uses transactions of its own.

use super::services::{BLOBS, Services};
use crate::support::shell;

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_copy_takes_the_content_of_a_link_and_a_move_retargets_it() {
    let services = Services::start();
    let [node] = services.nodes(&[]);
    shell(&node.path("root"), "mkdir d deep; echo -n old > original; ln -s ../original d/link");
    node.run(&["copy", "root", &services.url(), "--blobs", BLOBS]);
    let dav = node.ann();
    dav.copy("/d/", "/copy/").expect(201);
    dav.rename("/d/", "/deep/d/").expect(201);
    dav.put("/original", "new").expect(204);
    dav.holds("/copy/link", "old");
    dav.holds("/deep/d/link", "new");
    assert_eq!(dav.list("/.ourdav/trash/", "1"), [""; 0]);
    node.run(&["check", &services.url(), "--blobs", BLOBS]);
}
