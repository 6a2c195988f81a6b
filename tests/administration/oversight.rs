//! Links, locks, space, health and backups.

use serde_json::{Value, json};

use super::{act, add_user, column, fails, first_start, page};
use crate::support::{Server, assert_contains, eventually, noise, shell};
use crate::web::shares::link;

#[test]
fn links_are_listed_without_their_tokens_and_revoked() {
    let (server, admin) = first_start();
    let carol = add_user(&server, "carol");
    carol.make(&["/home/carol/a", "/home/carol/b"]);
    let hrefs =
        ["a", "b"].map(|name| link(&carol, &format!("/home/carol/{name}"), "read", Value::Null));
    carol.rename("/home/carol/b", "/home/carol/c").expect(201);
    let links = server.json(&["link", "list"]);
    assert_eq!(column(&links, "path"), ["/home/carol/a", "/home/carol/c"]);
    assert_eq!(server.json(&["link", "list", "--user=admin"]), json!([]));
    let (ids, shown) = (column(&links, "id"), page(&admin, "links"));
    act(&admin, "revoke-link", &[("id", &ids[0])]).expect(303);
    server.anonymous().get(&hrefs[1]).expect(200);
    server.run(&["link", "revoke", &ids[1]]);
    fails(&server, &["link", "revoke", &ids[1]], 1, "no share link");
    let everything = format!("{links}{shown}{}", server.json(&["audit"]));
    for href in hrefs {
        server.anonymous().get(&href).expect(404);
        assert!(!everything.contains(href.rsplit('/').nth(1).unwrap()));
    }
}

#[test]
fn a_stuck_lock_is_broken_beside_the_server_and_without_it() {
    let mut server = Server::with(&[]);
    server.ann().make(&["/d/", "/d/a", "/d/b", "/c"]);
    let tokens =
        ["/d/a", "/d/b", "/c"].map(|it| server.ann().lock(it, "exclusive").expect(200).token());
    let locks = server.json(&["lock", "list", "/d"]);
    assert_eq!(column(&locks, "path"), ["/d/a", "/d/b"]);
    assert!(!locks.to_string().contains(&tokens[0][20..30]));
    fails(&server, &["lock", "break", "/d"], 1, "there is no lock");
    server.run(&["lock", "break", &column(&locks, "id")[0]]);
    server.bob().put("/d/a", "").expect(204);
    server.bob().put("/d/b", "").expect(423);
    server.ann().put("/d/a", "").token(&tokens[0]).expect(412);

    server.kill();
    assert_eq!(column(&server.json(&["lock", "break", "/d/b"]), "user"), ["ann"]);
    server.start();
    server.bob().put("/d/b", "").expect(204);
    server.bob().put("/c", "").expect(423);
}

#[test]
fn space_counts_files_and_history_by_mount_and_user() {
    let settings = "homes = '/home'\nhome_quota = '1MB'\nstore = 'db:ourdav-data'
        mounts = [{ path = '/plain', store = 'root', quota = '2MB' }]";
    let server = Server::configured(settings).with_users().started();
    server.bob().put("/home/bob/f", noise(1, 5000)).expect(201);
    server.bob().put("/home/bob/f", noise(2, 700)).expect(204);
    server.ann().put("/home/ann/f", noise(3, 30)).expect(201);
    server.ann().put("/plain/f", noise(4, 200)).expect(201);
    let space = server.json(&["space"]);
    assert_eq!(column(&space["mounts"], "file_bytes"), ["730", "200"]);
    assert_eq!(space["mounts"][0]["history_bytes"], 5000);
    assert_eq!(space["mounts"][1]["quota_bytes"], 2_000_000);
    assert_eq!(
        space["homes"][0],
        json!({"user": "bob", "path": "/home/bob", "file_bytes": 700, "history_bytes": 5000,
            "quota_bytes": 1_000_000, "removed": false, "problem": null})
    );
    assert_eq!(column(&space["homes"], "history_bytes"), ["5000", "0", "0"]);
}

#[test]
fn status_names_what_is_wrong_and_the_last_backup() {
    let server = Server::with(&["db:store", "--mount=/plain=root", "--state=kept"]);
    server.ann().make(&["/f"]);
    server.run(&["user", "promote", "ann", "--state=kept"]);
    let backups = || server.json(&["status", "--state=kept"])["backups"].take();
    assert_eq!(column(&backups(), "supported"), ["true", "false"]);
    assert_contains(&page(&server.ann(), ""), "none yet");

    for _ in 0..2 {
        server.run(&["backup", "db:store", "copy"]);
    }
    let good = backups()[0]["last_good"].take();
    assert!(good["destination"].as_str().unwrap().ends_with("/copy"), "{good}");
    assert_eq!(server.command(&["backup", "db:store", "absent/copy"], "").0, Some(1));
    assert_eq!(backups()[0]["last_good"], good);
    assert_contains(&backups()[0]["last_failed"].to_string(), "absent/copy");
    assert_contains(&page(&server.ann(), ""), "has failed");

    shell(server.home(), "mv root away");
    let status = || server.command(&["status", "--state=kept"], "");
    eventually("the mount to fail", || status().0 == Some(3));
    assert_contains(&status().1, "Storage at /: ok");
    assert_contains(&page(&server.ann(), ""), "needs attention");
    for name in ["users", "space", "locks", "links"] {
        page(&server.ann(), name);
    }
}
