//! Administering several nodes.

use serde_json::{Value, json};

use super::services::Services;
use crate::administration::invitations::{race_for, token_in};
use crate::administration::{act, column, page};
use crate::support::{assert_contains, eventually};
use crate::web::shares::link;

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn what_is_done_on_one_node_or_by_a_command_holds_on_the_other() {
    let services = Services::start();
    let [mut one, other] = services.nodes(&["--homes=/home"]);
    one.variables.push(("OURDAV_STORE", services.url()));
    one.ann().make(&["/f"]);
    one.run(&["user", "promote", "ann"]);
    let admin = one.anonymous().signed_in("ann", "pass:one");

    let token = token_in(&one.run(&["user", "invite", "carol"]));
    race_for(&token, &[&one, &other, &one, &other].map(|node| node.anonymous()));

    let href = link(&other.bob(), "/f", "read", Value::Null);
    let browser = other.anonymous().signed_in("bob", "second");
    act(&admin, "disable", &[("name", "bob")]).expect(303);
    let statuses = || {
        [other.bob().get("/f"), browser.get("/f"), other.anonymous().get(&href)]
            .map(|it| it.send().status)
    };
    assert_eq!(statuses(), [401, 401, 404]);
    one.run(&["user", "enable", "bob"]);
    assert_eq!(statuses(), [200, 401, 200]);
    one.run(&["link", "revoke", &column(&one.json(&["link", "list"]), "id")[0]]);
    other.anonymous().get(&href).expect(404);

    other.bob().lock("/f", "exclusive").expect(200);
    assert_contains(&page(&admin, "locks"), "Break the lock on /f");
    one.run(&["lock", "break", "/f"]);
    other.ann().put("/f", "").expect(204);
    one.run(&["folder", "allow", "/work", "bob", "read"]);
    other.bob().put("/work/f", "").expect(403);

    let password = one.run(&["user", "passwd", "carol", "--generate"]);
    other.anonymous().login("carol", &password).make(&["/home/carol/diary"]);
    one.run(&["user", "remove", "carol", "--hand-over=bob"]);
    other.bob().holds("/home/bob/From%20carol/diary", "/home/carol/diary");
    assert_eq!(one.json(&["space"])["homes"][0]["file_bytes"], 17);

    one.run(&["backup", &services.url(), "copy"]);
    assert_contains(&page(&other.ann(), ""), "/copy");
    assert_eq!(one.json(&["status"])["healthy"], true);

    other.bob().rename("/f", "/g").expect(201);
    one.ann().delete("/g").expect(204);
    let events = || one.json(&["audit", "--category=files"])["events"].take();
    eventually("both nodes' events", || events().as_array().unwrap().len() == 2);
    assert_eq!(column(&events(), "user").concat().len(), "annbob".len());
    assert_contains(&page(&other.ann(), "audit?user=bob"), "User disabled");
    let first = one.json(&["audit", "--category=files", "--limit=1"]);
    let next = format!("--page={}", first["next"].as_str().unwrap());
    assert_eq!(
        one.json(&["audit", "--category=files", &next]),
        json!({"events": [events()[1]], "next": null})
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_log_in_the_database_is_bounded_by_size_and_age() {
    let services = Services::without_s3();
    let state =
        ourdav::vfs_db::ClusterState::connect(&services.url().parse().unwrap()).await.unwrap();
    let line = |n: usize| format!("{n:099}").into_bytes();
    for batch in 0..10 {
        let lines = (batch * 300..batch * 300 + 300).map(line).collect();
        state.append_lines("long", lines, 150_000).await.unwrap();
    }
    state.append_lines("other", vec![line(0)], 150_000).await.unwrap();
    let mut kept = state.lines_before("long", u64::MAX).await.unwrap();
    kept.extend(state.lines_before("long", kept.last().unwrap().0).await.unwrap());
    assert!(kept.into_iter().map(|(_, line)| line).eq((1500..3000).rev().map(line)));

    services.sql(
        "UPDATE ourdav.log_lines SET written = now() - interval '2 hours' WHERE start < 290000",
    );
    state.expire_lines("long", std::time::Duration::from_secs(3600)).await.unwrap();
    assert_eq!(services.sql("SELECT count(*) FROM ourdav.log_lines"), "101");
}
