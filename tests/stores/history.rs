use crate::support::{Backend, Server, assert_contains};

fn encoded(href: &str) -> String {
    href.replace(' ', "%20")
}

#[test]
fn what_clients_destroy_comes_back_by_copy() {
    let server = Server::with(&["--mount", "/vault=db:store", "--mount", "/disk=root"]);
    let dav = server.ann();
    dav.make(&["/vault/d/"]);
    dav.put("/vault/d/db.kdbx", "precious").expect(201);
    dav.proppatch("/vault/d/db.kdbx", "<p>kept</p>").expect(207);
    let moment = jiff::Timestamp::now().to_string().replace(':', "-");
    server.run(&["snapshot", "create", "db:store", "good"]);
    dav.delete("/vault/d/db.kdbx").expect(204);

    let only = |view: &str| encoded(&<[String; 1]>::try_from(dav.list(view, "1")).unwrap()[0]);
    let version = only("/vault/d/.ourdav/versions/db.kdbx/");
    assert!(version.ends_with("%20ann).kdbx"), "{version}");
    let views = [
        version,
        only("/vault/.ourdav/trash/"),
        only("/vault/d/.ourdav/snapshots/good/"),
        only(&format!("/vault/d/.ourdav/at/{moment}/")),
    ];
    for (n, earlier) in views.iter().enumerate() {
        assert_eq!(dav.get(earlier).with("Range", "bytes=3-").expect(206).text(), "cious");
        for request in [
            dav.put(earlier, "x"),
            dav.delete(earlier),
            dav.rename(earlier, "/vault/x"),
            dav.lock(earlier, "shared"),
            dav.proppatch(earlier, "<p/>"),
        ] {
            request.expect(403);
        }
        for restored in [format!("/vault/{n}"), format!("/disk/{n}")] {
            dav.copy(earlier, &restored).expect(201);
            assert_eq!(dav.propfind(&restored, "0", "").expect(207).texts("p"), ["kept"]);
            dav.holds(&restored, "precious");
        }
    }
    dav.copy("/vault/d/.ourdav/snapshots/good/", "/vault/d/").expect(204);
    assert_eq!(dav.list("/vault/d/", "infinity"), ["/vault/d/db.kdbx"]);
    dav.propfind("/disk/.ourdav/snapshots/", "1", "").expect(404);
    dav.get("/vault/.ourdav/at/2001-01-01T00-00-00Z/").refused(404, "history reaches back to");
}

#[test]
fn snapshot_restore_undo_and_purge_from_the_command_line() {
    let server = Server::on(Backend::Db);
    let dav = server.ann();
    dav.put("/f", "then").expect(201);
    server.run(&["snapshot", "create", "db:store", "s"]);
    dav.put("/f", "now").expect(204);
    assert_contains(
        &server.run(&["restore", "db:store", "/", "--snapshot", "s", "--dry-run"]),
        "replace  /f",
    );
    dav.holds("/f", "now");
    let undo = server.json(&["restore", "db:store", "/f", "--snapshot", "s"])["undo"]
        .as_str()
        .unwrap()
        .to_owned();
    dav.holds("/f", "then");
    assert_contains(
        &server.command(&["restore", "db:store", "/f", "--at", &undo], "").1,
        &format!("({}Z)", &undo[..19]),
    );
    dav.holds("/f", "now");
    assert_eq!(server.command(&["restore", "db:store", "/f", "--at", "tuesday"], "").0, Some(2));
    assert_eq!(server.json(&["snapshot", "list", "db:store"])[0]["name"], "s");
    server.run(&["snapshot", "delete", "db:store", "s"]);
    assert_eq!(server.json(&["purge", "db:store", "/f"])["erased"], 3);
    assert_eq!(dav.list("/.ourdav/versions/f/", "1"), [""; 0]);
}

#[test]
fn a_backup_taken_under_load_can_be_served_with_its_users() {
    let server = Server::on(Backend::Db);
    let password = server.run(&["user", "add", "carol", "--generate", "--store", "db:store"]);
    server.ann().make(&["/before"]);
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            (0..60).for_each(|n| {
                drop(
                    server
                        .ann()
                        .put(&format!("/{}", n % 5), crate::support::noise(n, 200_000))
                        .send(),
                )
            })
        });
        while !writing.is_finished() {
            server.run(&["backup", "db:store", "copy"]);
            server.run(&["check", "db:copy"]);
        }
    });
    let restored = Server::prepare(&[&format!("db:{}", server.path("copy").display())]).started();
    restored.anonymous().login("carol", &password).holds("/before", "/before");
}

#[test]
fn a_mounts_rules_add_to_the_general_ones_and_the_page_promises_no_trash_that_is_off() {
    let settings =
        "history.keep = 'off'\nmounts = [{ path = '/', store = 'db:store', history.versions = 3 }]";
    let server = Server::configured(settings).with_users().started();
    server.ann().make(&["/f"]);
    let page = server.ann().get("/").expect(200).text();
    assert!(
        page.contains("data-name=\"f\"")
            && !page.contains("data-has-history")
            && !page.contains("Trash")
    );
}
