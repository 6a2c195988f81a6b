//! A grant never exceeds what the configuration allows.

use super::{PLAN, PLANS, configured, grant, paths, wish, zoe};

const RULES: &str = "groups = { staff = ['ann', 'bob', 'zoë'] }
rules = [
    { path = '/', write = '*' },
    { path = '/vault', write = 'ann' },
    { path = '/home/ann/work/plans/closed', write = 'ann', read = 'zoë' },
]";
const CLOSED: &str = "/home/ann/work/plans/closed/";

#[test]
fn a_rule_in_a_home_holds_against_a_grant() {
    let server = configured(RULES);
    let (ann, bob, zoe) = (server.ann(), server.bob(), zoe(&server));
    let file = &format!("{CLOSED}f");
    ann.make(&[CLOSED, file, "/home/ann/work/plans/closed/sub/"]);
    wish(&ann, CLOSED, "bob", "read").refused(403, "rules do not let bob read");
    wish(&ann, &format!("{CLOSED}sub"), "zoë", "write").refused(403, "do not let zoë change");
    grant(&ann, PLANS, "@staff", "write");
    bob.put(PLAN, "his").expect(204);
    assert_eq!(bob.list(PLANS, "infinity"), [PLAN]);
    bob.get(file).expect(403);
    zoe.holds(file, file);
    zoe.put(file, "hers").expect(403);

    // The rule would stay behind, and the grant would go along.
    ann.rename(PLANS, "/home/ann/work/ideas/").refused(403, "would stay behind");
    ann.rename(CLOSED, "/home/ann/work/plans/open/").refused(403, "would stay behind");
    ann.make(&["/vault/"]);
    ann.rename("/vault/", "/home/ann/work/plans/vault/").refused(403, "would stay behind");
    ann.rename("/vault/", "/home/ann/vault/").expect(201);
}

#[test]
fn a_reload_takes_back_what_it_no_longer_allows() {
    let server = configured("groups = { staff = ['bob'] }");
    let (ann, bob) = (server.ann(), server.bob());
    let reload = |more: &str| server.reload(&format!("store = 'db:store'\n{more}"));
    grant(&ann, PLANS, "@staff", "write");
    bob.put(PLAN, "his").expect(204);

    reload("homes = '/home'\ngroups.staff = ['zoë']");
    bob.get(PLAN).expect(403);
    zoe(&server).holds(PLAN, "his");

    reload(
        "homes = '/home'\ngroups.staff = ['bob']\nrules = [{ path = '/home/ann', read = 'bob' }]",
    );
    bob.put(PLAN, "again").expect(403);

    // The owner has no home there any more.
    reload("homes = '/users'\ngroups.staff = ['bob']\nrules = [{ path = '/users', none = '*' }]");
    bob.get(PLAN).expect(403);
    assert_eq!(paths(&bob, "received"), [""; 0]);
    ann.make(&["/users/ann/d/"]);
    wish(&ann, "/users/ann/d", "bob", "read").refused(403, "rules do not let");
}
