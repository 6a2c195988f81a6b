//! The audit trail, and the access log's destinations.

use serde_json::{Value, json};

use super::{PASSWORD, act, add_user, column, fails, first_password, first_start, page};
use crate::accounts::between;
use crate::support::{Server, assert_contains, eventually, shell};
use crate::web::shares::link;

/// The events that a search finds, oldest first, once there are at least so many.
#[track_caller]
fn events(server: &Server, flags: &[&str], count: usize) -> Value {
    let search = || server.json(&[&["audit"], flags].concat())["events"].take();
    eventually("the events", || search().as_array().unwrap().len() >= count);
    search().as_array().unwrap().iter().rev().cloned().collect()
}

#[test]
fn deletes_and_moves_are_recorded_with_who_and_where_and_survive_a_restart() {
    let mut server = Server::with(&[]);
    server.ann().make(&["/d/", "/a", "/b", "/two%0Alines%1B%22%3Ci%3E"]);
    server.ann().copy("/a", "/c").expect(201);
    server.ann().copy("/a", "/b").expect(204);
    server.bob().rename("/a", "/d/a").expect(201);
    server.bob().rename("/b", "/c").expect(204);
    server.bob().delete("/absent").expect(404);
    server.ann().delete("/d/").expect(204);
    server.ann().delete("/two%0Alines%1B%22%3Ci%3E").expect(204);
    server.stop();
    let mut found = events(&server, &["--category=files"], 0);
    assert_eq!(column(&found, "action"), ["replaced", "moved", "moved", "deleted", "deleted"]);
    assert_eq!(column(&found, "subject"), ["/b", "/a", "/b", "/d", "/two\nlines\u{1b}\"<i>"]);
    assert_eq!(column(&found, "detail")[2], "over /c");
    found[1]["time"].take().as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!(
        found[1],
        json!({"time": null, "action": "moved", "user": "bob", "address": "127.0.0.1", "via": null,
            "subject": "/a", "detail": "to /d/a", "count": 1})
    );
    let text = server.run(&["audit", "--category=files"]);
    assert!(text.lines().count() == 6 && !text.contains('\u{1b}'), "{text}");
    server.start();
    server.run(&["user", "promote", "ann"]);
    assert!(!page(&server.ann(), "audit").contains("<i>"));
}

#[test]
fn the_access_log_has_the_destination_and_no_secret_from_it() {
    let server = Server::with(&[]);
    server.ann().make(&["/a"]);
    server.ann().copy("/a", "/b%20c").expect(201);
    let secrets = "http://ann:s3cret@elsewhere/.ourdav/s/s3cret/f?s3cret#s3cret";
    server.ann().request("MOVE", "/a").with("Destination", secrets).expect(502);
    eventually("the log", || server.log().contains("method=MOVE"));
    assert_contains(&server.log(), r#"method=COPY path="/a" destination="/b%20c" status=201"#);
    assert_contains(&server.log(), r#"destination="/.ourdav/s/TOKEN/f" status=502"#);
    assert!(!server.log().contains("s3cret"));
}

#[test]
fn repeated_logins_and_guesses_make_few_events_and_no_secret() {
    let mut server = Server::with(&[]);
    for _ in 0..30 {
        server.ann().get("/").expect(200);
    }
    for guess in 0..4 {
        server.anonymous().login("bob", &format!("s3cret {guess}")).get("/").expect(401);
    }
    server.anonymous().login("s3cret typed as a name", "x").get("/").expect(401);
    server.stop();
    assert_eq!(column(&events(&server, &["--category=logins"], 0), "user"), ["ann"]);
    let failures = events(&server, &["--category=failures", "--user=bob"], 0);
    let counts = column(&failures, "count").into_iter().map(|it| it.parse::<usize>().unwrap());
    assert!(counts.len() < 4 && counts.sum::<usize>() == 4, "{failures}");
    assert!(
        column(&events(&server, &["--category=failures"], 0), "subject").contains(&String::new())
    );
    shell(server.home(), "! grep -r s3cret ourdav-data/state || exit 1");
}

#[test]
fn changes_of_rights_are_recorded_before_they_are_answered() {
    let (mut server, admin) = first_start();
    let admin = admin.confirmed("admin", &first_password(&server));
    let carol = add_user(&server, "carol");
    carol.make(&["/home/carol/f"]);
    link(&carol, "/home/carol/f", "read", json!({"password": PASSWORD}));
    act(&admin, "create-group", &[("group", "family")]).expect(303);
    act(&admin, "join", &[("group", "family"), ("name", "carol")]).expect(303);
    act(&admin, "allow", &[("path", "photos"), ("who", "carol"), ("right", "read")]).expect(303);
    act(&admin, "quota", &[("name", "carol"), ("size", "1 GB")]).expect(303);
    act(&admin, "promote", &[("name", "carol")]).expect(303);
    act(&admin, "disable", &[("name", "carol")]).expect(303);
    server.kill();
    let found = events(&server, &["--category=administration"], 0);
    let expected = "homes_changed user_added group_changed group_changed rule_changed \
                    quota_changed administrator_added user_disabled";
    assert_eq!(column(&found, "action").join(" "), expected);
    assert_eq!(column(&found, "via")[0], "command");
    assert_eq!(column(&found, "user")[2..], ["admin"; 6]);
    assert_eq!(column(&events(&server, &["--category=sharing"], 0), "action"), ["link_created"]);
    assert_eq!(events(&server, &["--search=PHOTOS"], 0)[0]["detail"], "carol: read");
}

#[test]
fn a_change_of_the_configuration_is_recorded() {
    let server = Server::configured("").with_users().started();
    server.ann().get("/").expect(200);
    server.reload("users.carol.password = 'x'\nrules = [{ path = '/', read = '*' }]");
    let mut details = column(&events(&server, &["--category=administration"], 2), "detail");
    details.sort();
    assert_eq!(details, ["", "added carol"]);
}

#[test]
fn the_trail_is_paged_without_gaps() {
    let (server, admin) = first_start();
    admin.make(&["/0"]);
    for n in 0..60 {
        admin.rename(&format!("/{n}"), &format!("/{}", n + 1)).expect(201);
    }
    let first = page(&admin, "audit?category=files");
    let next =
        between(&first, "class=\"button\" href=\"/.ourdav/admin/", "\"")[0].replace("&#38;", "&");
    let second = page(&admin, &next);
    assert_eq!([&first, &second].map(|text| text.matches(">Moved<").count()), [50, 10]);
    assert!(!second.contains("Earlier events"));
    admin.get("/.ourdav/admin/audit?page=1.2").refused(400, "earlier page");

    let (mut seen, mut flags) = (Vec::new(), vec!["--category=files".to_owned()]);
    loop {
        let arguments = ["audit", "--limit=25"].into_iter().chain(flags.iter().map(|it| &**it));
        let found = server.json(&arguments.collect::<Vec<_>>());
        seen.extend(column(&found["events"], "subject"));
        let Some(next) = found["next"].as_str() else { break };
        flags = vec![flags.remove(0), format!("--page={next}")];
    }
    assert_eq!(seen, (0..60).rev().map(|n| format!("/{n}")).collect::<Vec<_>>());
    assert_eq!(server.json(&["audit", "--until=2001-01-01"])["events"], json!([]));
    fails(&server, &["audit", "--since=soon"], 2, "not a time");
}

#[test]
fn old_events_are_erased() {
    let mut server = Server::configured("audit_keep = '7d'").with_users().started();
    server.ann().make(&["/old"]);
    server.ann().delete("/old").expect(204);
    server.stop();
    let segment = "ourdav-data/state/audit/files/0000000000000000.jsonl";
    shell(server.home(), &format!("sed -i 's/\"time\":\"..../\"time\":\"2000/' {segment}"));
    assert_eq!(events(&server, &["--category=files"], 0), json!([]));
    shell(server.home(), &format!("touch -d '8 days ago' {segment}"));
    server.start();
    eventually("the segment to go", || !server.path(segment).exists());
    assert_eq!(column(&events(&server, &["--category=logins"], 0), "user"), ["ann"]);
}
