//! Stored rights across nodes.

use super::services::{BLOBS, Services};
use crate::sharing::revoking::nothing_is_left_of_a_revoked_grant;
use crate::sharing::{PLANS, grant, make_plans};
use crate::support::noise;

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_change_of_rights_holds_at_once_on_every_node() {
    let services = Services::start();
    let [one, other] = services.nodes(&[]);
    let (ann, bob, url) = (one.ann(), other.bob(), services.url());
    let set = |line: &str| {
        one.run(&Vec::from_iter(line.split(' ').chain(["--store", &url, "--blobs", BLOBS])));
    };
    set("folder homes /home");
    make_plans(&ann);
    bob.get("/home/ann/diary").expect(403);
    nothing_is_left_of_a_revoked_grant(&one, &other);

    ann.make(&["/home/ann/a/", "/home/ann/a/f"]);
    for _ in 0..3 {
        let revoke = grant(&ann, "/home/ann/a", "bob", "read");
        bob.get("/home/ann/a/f").expect(200);
        ann.rename("/home/ann/a/", "/home/ann/b/").expect(201);
        bob.get("/home/ann/b/f").expect(200);
        ann.delete(&revoke).expect(204);
        bob.get("/home/ann/b/f").expect(403);
        ann.rename("/home/ann/b/", "/home/ann/a/").expect(201);
    }

    set("quota set 10kB --user ann");
    bob.put(&format!("{PLANS}large"), noise(1, 20_000)).expect(507);
    bob.make(&["/taxes/"]);
    set("folder allow /taxes bob none");
    bob.get("/taxes/").expect(403);
}
