//! Disabling, and what the list of users shows.

use serde_json::{Value, json};

use super::{PASSWORD, act, add_user, column, fails, first_start, page};
use crate::support::{Server, assert_contains, eventually, noise};
use crate::web::shares::link;

#[test]
fn disabling_ends_every_way_in_at_once_and_can_be_undone() {
    let server = Server::with(&[]);
    add_user(&server, "carol");
    server.ann().make(&["/f"]);
    for (name, password) in [("carol", PASSWORD), ("bob", "second")] {
        let nobody = server.anonymous();
        let drive = nobody.clone().login(name, password);
        let phone =
            nobody.clone().login(name, &server.run(&["user", "device", "add", name, "phone"]));
        let (browser, href) =
            (nobody.signed_in(name, password), link(&drive, "/f", "read", Value::Null));
        let statuses = || {
            [drive.get("/f"), phone.get("/f"), browser.get("/f"), nobody.get(&format!("{href}f"))]
                .map(|request| request.send().status)
        };
        assert_eq!(statuses(), [200; 4]);
        assert_eq!(server.json(&["user", "disable", name])["disabled"], true);
        assert_eq!(statuses(), [401, 401, 401, 404]);
        nobody.post("/.ourdav/sign-in", &[("name", name), ("password", password)]).expect(403);
        server.run(&["user", "enable", name]);
        assert_eq!(statuses(), [200, 200, 401, 200]);
    }
    fails(&server, &["user", "disable", "nobody"], 1, "there is no user");
}

#[test]
fn an_upload_by_a_disabled_users_link_is_not_finished() {
    let (server, admin) = first_start();
    let carol = add_user(&server, "carol");
    carol.make(&["/home/carol/inbox/"]);
    let href = link(&carol, "/home/carol/inbox", "upload", Value::Null);
    let upload = server.anonymous().put(&format!("{href}late"), noise(1, 1000)).admitted();
    act(&admin, "disable", &[("name", "carol")]).expect(303);
    assert_ne!(upload.finish().status, 201);
    act(&admin, "enable", &[("name", "carol")]).expect(303);
    assert_eq!(carol.list("/home/carol/inbox/", "1"), [""; 0]);
}

#[test]
fn a_mistake_in_the_configuration_does_not_enable_a_user() {
    const CAROL: &str = "users.carol.password = 'first'";
    let server = Server::configured(CAROL).with_users().started();
    let carol = server.anonymous().login("carol", "first");
    carol.get("/").expect(200);
    server.run(&["user", "disable", "carol"]);
    server.reload("");
    server.reload(CAROL);
    carol.get("/").expect(401);
}

#[test]
fn users_of_the_configuration_are_shown_but_not_editable() {
    let server = Server::with(&[]);
    add_user(&server, "<b>carol");
    server.ann().get("/").expect(200);
    server.run(&["user", "promote", "ann"]);
    assert_eq!(column(&server.json(&["user", "list"]), "name"), ["<b>carol"]);
    let all = server.json(&["user", "list", "--all"]);
    assert_eq!(
        column(&all, "source"),
        ["stored", "configuration", "configuration", "configuration"]
    );
    assert_eq!(
        all[1],
        json!({"name": "ann", "source": "configuration", "administrator": true, "disabled": false,
            "defined_in": "the server's flags or configuration file", "successor": false,
            "link": null, "devices": [], "paused": false, "directory_groups": []})
    );

    let ann = server.anonymous().confirmed("ann", "pass:one");
    let phone = server.run(&["user", "device", "add", "bob", "phone"]);
    for action in ["reset", "remove"] {
        act(&ann, action, &[("name", "bob")]).refused(409, "takes precedence");
        assert!(!page(&ann, "user?name=bob").contains(&format!("/admin/{action}\"")));
    }
    act(&ann, "invite", &[("name", "bob")]).expect(409);
    server.anonymous().login("bob", &phone).get("/").expect(200);
    for name in ["users", "groups", "folders", "audit", "user?name=%3Cb%3Ecarol"] {
        let text = page(&ann, name);
        assert_contains(&text, "carol");
        assert!(!text.contains("<b>carol"), "{name}");
    }
}

#[test]
fn a_command_for_the_wrong_place_makes_nothing_there() {
    let server = Server::prepare(&[]);
    for command in [&["audit"][..], &["space"], &["group", "list"], &["user", "promote", "ann"]] {
        fails(&server, command, 1, "no server has its state in");
    }
    assert!(!server.path("ourdav-data").exists());
}

#[test]
fn a_removed_users_locks_and_links_end() {
    let (server, admin) = first_start();
    let carol = add_user(&server, "carol");
    carol.make(&["/home/carol/f"]);
    let href = link(&carol, "/home/carol/f", "read", Value::Null);
    carol.lock("/home/carol/f", "exclusive").expect(200);
    act(&admin, "remove", &[("name", "carol")]).expect(303);
    carol.get("/home/carol/f").expect(401);
    server.anonymous().get(&href).expect(404);
    eventually("the lock to end", || server.json(&["lock", "list"]) == json!([]));
}

#[test]
fn only_setting_a_password_needs_the_htpasswd_file() {
    const CONFIG: &str = "--config=ourdav.toml";
    let server = Server::configured("htpasswd = 'people'");
    server.write("people", "");
    server.run(&["user", "add", "carol", "--generate", CONFIG]);
    std::fs::remove_file(server.path("people")).unwrap();
    fails(&server, &["user", "add", "dave", "--generate", CONFIG], 1, "people");
    assert_eq!(column(&server.json(&["user", "list", CONFIG]), "name"), ["carol"]);
    for command in [
        &["user", "device", "add", "carol", "phone", CONFIG][..],
        &["user", "device", "remove", "carol", "phone", CONFIG],
        &["user", "remove", "carol", CONFIG],
    ] {
        fails(&server, command, 0, "The htpasswd file cannot be read");
    }
    assert_eq!(server.json(&["user", "list", CONFIG]), json!([]));
}

#[test]
fn a_search_without_hits_does_not_say_that_a_list_is_empty() {
    let (_server, admin) = first_start();
    for name in ["links", "locks", "folders", "space"] {
        assert!(!page(&admin, name).contains("Nothing fits the search."), "{name}");
        assert_contains(&page(&admin, &format!("{name}?q=absent")), "Nothing fits the search.");
    }
}
