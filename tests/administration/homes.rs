//! What becomes of a removed user's home.

use serde_json::json;

use super::{act, add_user, column, fails, first_password, first_start, page};
use crate::support::{Server, assert_contains, shell};

#[test]
fn a_home_is_handed_over_whole_within_the_heirs_quota() {
    for store in ["db:store", "root"] {
        let mut server = Server::prepare(&[store, "--homes=/home"]).with_users();
        server.variables.push(("OURDAV_STORE", store.into()));
        server.start();
        add_user(&server, "carol").make(&["/home/carol/d/", "/home/carol/d/diary"]);
        server.bob().make(&["/home/bob/From%20carol"]);
        fails(&server, &["user", "remove", "carol", "--hand-over=bbo"], 1, "no user \"bbo\"");
        fails(&server, &["user", "home", "carol", "--delete-home"], 1, "no removed user");
        fails(&server, &["user", "remove", "bob", "--delete-home"], 1, "takes precedence");

        server.run(&["quota", "set", "30", "--user=bob"]);
        fails(&server, &["user", "remove", "carol", "--hand-over=bob"], 1, "their home is kept");
        server.run(&["quota", "unset", "--user=bob"]);
        assert_eq!(
            server.json(&["user", "home", "carol", "--hand-over=bob"]),
            json!({"home": "handed_over", "path": "/home/bob/From carol (2)"})
        );
        server.bob().holds("/home/bob/From%20carol%20(2)/d/diary", "/home/carol/d/diary");
        server.bob().holds("/home/bob/From%20carol", "/home/bob/From%20carol");
        assert_eq!(column(&server.json(&["space"])["homes"], "user"), ["bob", "ann", "zoë"]);
    }
}

#[test]
fn a_home_is_kept_unless_asked_and_a_namesake_sees_nothing_of_it() {
    let (server, admin) = first_start();
    let carol = add_user(&server, "carol");
    carol.make(&["/home/carol/diary", "/home/carol/gone"]);
    carol.delete("/home/carol/gone").expect(204);
    let delete = [("name", "carol"), ("home", "delete")];
    act(&admin, "remove", &delete).refused(401, "sign in again");
    act(&admin, "remove", &[("name", "carol")]).expect(303);
    assert_contains(&page(&admin, "users"), "Decide about /home/carol");
    assert_eq!(server.json(&["space"])["homes"][0]["removed"], true);

    let namesake = add_user(&server, "carol");
    assert_ne!(namesake.get("/home/carol/diary").send().status, 200);
    let admin = admin.confirmed("admin", &first_password(&server));
    act(&admin, "remove", &delete).refused(409, "belongs to an earlier");
    act(&admin, "afresh", &[("name", "carol")]).refused(409, "is still there");
    act(&admin, "home", &delete).expect(303);
    act(&admin, "afresh", &[("name", "carol")]).expect(303);
    assert_eq!(namesake.list("/home/carol/", "1"), [""; 0]);
    assert_eq!(namesake.list("/home/carol/.ourdav/trash/", "1"), [""; 0]);
    assert_eq!(server.json(&["stats", "db:ourdav-data"])["history_bytes"], 0);
}

#[test]
fn a_deleted_home_can_be_restored_and_commands_need_no_server() {
    let (mut server, _) = first_start();
    add_user(&server, "carol").make(&["/home/carol/diary"]);
    server.run(&["snapshot", "create", "db:ourdav-data", "before"]);
    server.stop();
    assert_eq!(
        server.json(&["user", "remove", "carol", "--delete-home"]),
        json!({"removed": "carol", "home": "deleted", "path": "/home/carol"})
    );
    assert!(!server.run(&["tree", "db:ourdav-data"]).contains("diary"));
    server.run(&["restore", "db:ourdav-data", "/home/carol", "--snapshot=before"]);
    assert_contains(&server.run(&["tree", "db:ourdav-data"]), "diary");
    // The state alone does not say which files are meant.
    let elsewhere =
        ["user", "home", "carol", "--delete-home", "--state=ourdav-data/state", "--store=root"];
    fails(&server, &elsewhere, 2, "last ran with other stores");
}

#[test]
fn files_that_an_invited_user_was_handed_do_not_pass_to_a_namesake() {
    let (server, admin) = first_start();
    add_user(&server, "carol").make(&["/home/carol/diary"]);
    server.run(&["user", "invite", "dave"]);
    server.run(&["user", "remove", "carol", "--hand-over=dave"]);
    server.run(&["user", "reset", "dave"]);
    server.run(&["user", "remove", "dave"]);
    assert_contains(&page(&admin, "users"), "Decide about /home/dave");
    let namesake = add_user(&server, "dave");
    assert_ne!(namesake.get("/home/dave/From%20carol/diary").send().status, 200);
    let admin = admin.confirmed("admin", &first_password(&server));
    act(&admin, "inherit", &[("name", "dave")]).expect(303);
    namesake.get("/home/dave/From%20carol/diary").expect(200);
}

#[test]
fn a_home_that_an_invited_user_has_inherited_does_not_pass_to_a_namesake() {
    let (server, admin) = first_start();
    add_user(&server, "carol").make(&["/home/carol/diary"]);
    for command in ["remove", "invite", "inherit", "remove"] {
        server.run(&["user", command, "carol"]);
    }
    assert_contains(&page(&admin, "users"), "Decide about /home/carol");
    assert_ne!(add_user(&server, "carol").get("/home/carol/diary").send().status, 200);
}

#[test]
fn a_link_in_a_home_brings_the_heir_no_files_of_others() {
    let settings =
        "store = 'root'\nhomes = '/home'\nmounts = [{ path = '/home/bob', store = 'other' }]";
    let server = Server::configured(settings).with_users();
    let files = "mkdir -p other root/home/{ann,carol}; cd root/home; echo x > ann/secret
        echo y > carol/diary; ln -s ../ann/secret carol/link";
    shell(server.home(), files);
    let server = server.started();
    server.run(&["user", "add", "carol", "--generate", "--config=ourdav.toml"]);
    server.run(&["user", "remove", "carol", "--hand-over=bob", "--config=ourdav.toml"]);
    server.bob().get("/home/bob/From%20carol/diary").expect(200);
    assert_ne!(server.bob().get("/home/bob/From%20carol/link").send().status, 200);
    assert!(server.path("other/From carol/link").is_symlink());
}

#[test]
fn a_namesake_cannot_start_afresh_while_the_old_home_is_out_of_sight() {
    let (server, admin) = first_start();
    add_user(&server, "carol").make(&["/home/carol/diary"]);
    server.run(&["user", "remove", "carol"]);
    server.run(&["folder", "homes", "--off"]);
    let namesake = add_user(&server, "carol");
    fails(&server, &["user", "inherit", "carol", "--afresh"], 1, "homes are off");
    assert!(!page(&admin, "user?name=carol").contains("/admin/afresh"));
    server.run(&["folder", "homes", "/home"]);
    assert_ne!(namesake.get("/home/carol/diary").send().status, 200);
}
