//! Groups, quotas and folders, and what a user can reach.

use serde_json::json;

use super::{act, add_user, column, fails, first_start, page};
use crate::support::{Server, assert_contains, eventually, noise, shell};

#[test]
fn commands_open_a_folder_to_a_group_and_limit_a_home() {
    let (server, admin) = first_start();
    let (carol, dave) = (add_user(&server, "carol"), add_user(&server, "dave"));
    server.run(&["group", "create", "family"]);
    fails(&server, &["group", "create", "family"], 1, "already");
    fails(&server, &["group", "add", "family", "carl"], 1, "there is no user \"carl\"");
    assert_eq!(
        server.json(&["group", "add", "family", "carol"]),
        json!([{"name": "family", "members": ["carol"], "source": "stored"}])
    );
    fails(&server, &["folder", "allow", "/a/b", "carol", "read"], 2, "/a/b");
    fails(&server, &["folder", "allow", "/photos", "@famly", "read"], 1, "no group");
    admin.get("/photos/").expect(404);
    let rules = server.json(&["folder", "allow", "/photos", "@family", "write"]);
    assert_eq!(rules["rules"][1]["write"], json!(["@family", "admin"]));
    carol.make(&["/photos/f"]);
    admin.get("/photos/f").expect(200);
    assert_ne!(dave.get("/photos/f").send().status, 200);

    let reach = server.json(&["user", "reach", "carol"]);
    assert_eq!(column(&reach["places"], "path"), ["/", "/home", "/home/carol", "/photos"]);
    assert_eq!(column(&reach["places"], "right"), ["none", "none", "write", "write"]);
    assert_contains(&page(&admin, "user?name=carol"), "names their group @family");
    assert_contains(&server.run(&["user", "reach", "anonymous"]), "none");

    server.run(&["folder", "allow", "/photos", "@family", "read"]);
    carol.delete("/photos/f").expect(403);
    fails(&server, &["group", "delete", "family"], 1, "/photos");
    server.run(&["folder", "forget", "/photos", "@family"]);
    assert_ne!(carol.get("/photos/f").send().status, 200);
    server.run(&["folder", "reset", "/photos"]);
    assert_eq!(server.json(&["group", "delete", "family"]), json!([]));

    server.run(&["quota", "set", "1kB"]);
    let quotas = server.json(&["quota", "set", "3kB", "--user", "dave"]);
    assert_eq!(quotas["users"], json!({"dave": {"bytes": 3000, "source": "stored"}}));
    carol.put("/home/carol/f", noise(1, 2000)).expect(507);
    dave.put("/home/dave/f", noise(1, 2000)).expect(201);
    act(&admin, "quota", &[("name", "dave"), ("size", "lots")]).refused(400, "not a size");
}

#[test]
fn what_users_share_with_each_other_is_listed_and_ended() {
    let (server, admin) = first_start();
    let (carol, dave) = (add_user(&server, "carol"), add_user(&server, "dave"));
    carol.make(&["/home/carol/plans/", "/home/carol/plans/f"]);
    crate::sharing::grant(&carol, "/home/carol/plans", "dave", "read");
    let is_open = || dave.get("/home/carol/plans/f").send().status == 200;
    assert!(is_open());
    assert_contains(&server.run(&["user", "reach", "dave"]), "carol shares /home/carol/plans");
    assert_contains(&page(&admin, "folders"), "/home/carol/plans");
    server.run(&["user", "disable", "carol"]);
    eventually("her folder to close", || !is_open());
    server.run(&["user", "enable", "carol"]);
    eventually("her folder to open", is_open);
    let id = column(&server.json(&["folder", "list"])["shared"], "id").remove(0);
    assert_eq!(server.json(&["folder", "unshare", &id])["shared"], json!([]));
    assert!(!is_open());
}

#[test]
fn a_rule_for_a_link_closes_its_target_and_nothing_else() {
    let server = Server::with(&["root", "--state=kept"]);
    shell(
        server.home(),
        "mkdir root/real; echo x > root/real/f; echo x > root/open; ln -s real root/link",
    );
    server.ann().get("/").expect(200);
    server.run(&["folder", "allow", "/link", "bob", "none", "--state=kept"]);
    assert_ne!(server.bob().get("/real/f").send().status, 200);
    server.bob().get("/open").expect(200);
    server.ann().put("/real/f", "").expect(204);
}

#[test]
fn what_the_configuration_sets_is_shown_but_not_editable_even_without_its_file() {
    let mut server = Server::configured(
        "home_quota = '1MB'\ngroups.staff = 'bob'\nrules = [{ path = '/work', write = '@staff' }]",
    );
    server.arguments.push("--homes=/people".into());
    let server = server.with_users().started();
    server.ann().get("/").expect(200);
    server.run(&["user", "promote", "ann"]);
    let listed = server.json(&["folder", "list"]);
    assert_eq!(listed["homes"], json!({"path": "/people", "source": "configuration"}));
    assert_eq!(column(&listed["rules"], "source"), ["configuration"]);
    for command in [
        &["group", "add", "staff", "ann"][..],
        &["group", "delete", "staff"],
        &["quota", "set", "2MB"],
        &["folder", "allow", "/work", "ann", "write"],
        &["folder", "forget", "/work", "@staff"],
        &["folder", "reset", "/work"],
        &["folder", "homes", "--off"],
    ] {
        fails(&server, command, 1, "the configuration sets");
    }
    let ann = server.anonymous().signed_in("ann", "pass:one");
    for (name, forms) in [
        ("groups", ["join", "leave", "delete-group"]),
        ("folders", ["forget", "remove-rule", "homes"]),
        ("space", ["quota"; 3]),
    ] {
        let text = page(&ann, name);
        assert_contains(&text, "The configuration sets this");
        assert!(!forms.iter().any(|form| text.contains(&format!("/admin/{form}\""))), "{name}");
    }
}
