//! History in a plain folder, through the binary.

use std::os::unix::fs::PermissionsExt;

use crate::support::{Backend, Server, assert_contains, eventually, noise, shell};

fn now() -> String {
    jiff::Timestamp::now().to_string()
}

fn versions(server: &Server, name: &str) -> Vec<String> {
    let hrefs = server.ann().list(&format!("/.ourdav/versions/{name}/"), "1");
    hrefs
        .iter()
        .map(|href| server.ann().get(&href.replace(' ', "%20")).expect(200).text())
        .collect()
}

#[test]
fn it_is_on_by_default_and_says_how_to_turn_it_off() {
    let mut server = Server::on(Backend::Local);
    assert_contains(&server.read("out"), ".ourdav/history (30d, at most a tenth of the disk)");
    assert_contains(&server.read("out"), "--history off");
    server.ann().make(&["/f.txt"]);
    server.bob().put("/f.txt", "newer").expect(204);
    assert_contains(&server.ann().list("/.ourdav/versions/f.txt/", "1")[0], " ann).txt");
    server.stop();
    shell(server.home(), "cp root/.ourdav/history/*/'f ('*.txt found; [ $(cat found) = /f.txt ]");

    // A server that only reads shows history, and changes none of it.
    server.arguments.extend(["--read-only".into(), "--history=1s".into()]);
    server.start();
    assert!(!server.read("out").contains("history"));
    assert_eq!(versions(&server, "f.txt"), ["/f.txt"]);
    assert_contains(server.json(&["stats", "root"])["retention"].as_str().unwrap(), "30d");
    server.stop();

    server.arguments.truncate(server.arguments.len() - 2);
    server.arguments.push("--history=off".into());
    server.start();
    assert!(!server.read("out").contains("history"));
    server.ann().delete("/f.txt").expect(204);
    server.ann().propfind("/.ourdav/trash/", "1", "").refused(404, "no history is kept");
    eventually("history is erased", || !server.path("root/.ourdav/history").exists());
}

#[test]
fn the_commands_work_beside_a_server() {
    for store in ["root", "db:store"] {
        let server = Server::with(&[store]);
        let ann = server.ann();
        ann.make(&["/work/", "/work/a", "/work/b", "/other/", "/other/c"]);
        let then = now();
        ann.put("/work/a", "junk").expect(204);
        ann.delete("/work/b").expect(204);
        ann.delete("/other/c").expect(204);

        let stats = server.json(&["stats", store]);
        assert_eq!(stats["history_by_folder"], serde_json::json!({"/work": 14, "/other": 8}));
        assert_contains(&server.run(&["stats", store, "/work"]), "14 B  /work");
        let planned = server.run(&["restore", store, "/work", "--at", &then, "--dry-run"]);
        assert_contains(&planned, "Would make 2 changes");
        ann.holds("/work/a", "junk");
        let done = server.json(&["restore", store, "/work", "--at", &then]);
        ann.holds("/work/a", "/work/a");
        ann.holds("/work/b", "/work/b");
        server.run(&["restore", store, "/work", "--at", done["undo"].as_str().unwrap()]);
        ann.holds("/work/a", "junk");

        let planned = server.run(&["purge", store, "/other", "--dry-run"]);
        assert!(planned.contains("/other/c") && planned.contains("Would erase"), "{planned}");
        assert_eq!(ann.list("/other/.ourdav/trash/", "1").len(), 1);
        assert_eq!(server.json(&["purge", store, "/other"])["bytes"], 8);
        assert_eq!(ann.list("/other/.ourdav/trash/", "1").len(), 0);
        assert!(server.json(&["gc", store])["freed_bytes"].is_u64());
    }
}

#[test]
fn a_mount_has_its_own_rules_and_commands_follow_them() {
    let settings =
        "[history]\nsize = '1MB'\n[[mounts]]\npath = '/'\nstore = 'root'\nhistory.versions = 1";
    let server = Server::configured(settings).with_users().started();
    let ann = server.ann();
    ann.put("/f", "one").expect(201);
    let then = now();
    ["two", "three"].iter().for_each(|content| drop(ann.put("/f", content).expect(204)));
    server.run(&["gc", "root"]);
    assert_eq!(versions(&server, "f"), ["two"]);
    let (code, output) = server.command(&["restore", "root", "/", "--at", &then], "");
    assert_eq!(code, Some(3), "{output}");
    assert_contains(&output, "skip     /f");
    ann.holds("/f", "three");

    ann.put("/large", noise(1, 1_000_000)).expect(201);
    ann.delete("/large").expect(204);
    eventually("the warning", || server.log().contains("it is too large for the room"));
    let (code, output) = server.command(&["restore", "root", "/", "--snapshot", "x"], "");
    assert_eq!(code, Some(1));
    assert_contains(&output, "a plain folder has no snapshots");
}

#[test]
fn copy_begins_no_history_but_adds_to_one_that_is_there() {
    let server = Server::on(Backend::Local);
    shell(server.home(), "mkdir from; printf copied >from/f");
    server.ann().make(&["/f"]);
    server.run(&["copy", "from", "root", "--overwrite"]);
    assert_eq!(versions(&server, "f"), ["/f"]);
    server.run(&["copy", "root", "export"]);
    assert_eq!(shell(server.home(), "ls -A export 2>&1").lines().next(), Some("f"));
    let (code, output) = server.command(&["purge", "export", "/"], "");
    assert_eq!(code, Some(1));
    assert_contains(&output, "no history is kept");
    assert_contains(&server.run(&["stats", "export"]), "history    none");
}

#[test]
#[ignore = "needs root, to run as another user"]
fn an_unprivileged_server_keeps_history_where_it_may_write() {
    let mut server = Server::prepare(&["root"]).with_users();
    std::fs::set_permissions(server.home(), std::fs::Permissions::from_mode(0o777)).unwrap();
    let script = "mkdir -p root/mine root/planted/.ourdav/history; chmod -R 777 root/planted
        chown 1234 root/mine; touch root/planted/.ourdav/history/journal";
    shell(server.home(), script);
    std::fs::copy(env!("CARGO_BIN_EXE_ourdav"), server.path("ourdav")).unwrap();
    let mut command = std::process::Command::new("setpriv");
    command.args(["--reuid=1234", "--regid=1234", "--clear-groups", "./ourdav"]);
    command.current_dir(server.home()).env("XDG_STATE_HOME", server.path("own-state"));
    server.start_as(command);
    let ann = server.ann();
    ann.make(&["/mine/f", "/planted/f"]);
    let then = now();
    ann.put("/mine/f", "newer").expect(204);
    // Whoever made that folder could read all that was put in it.
    ann.delete("/planted/f").expect(204);
    assert_eq!(server.path("root/planted/.ourdav/history").read_dir().unwrap().count(), 1);
    shell(server.home(), "rm -r root/planted");

    // What root's commands leave behind must not lock the server out.
    server.run(&["restore", "root", "/mine", "--at", &then]);
    server.run(&["purge", "root", "/mine/other"]);
    ann.holds("/mine/f", "/mine/f");
    ann.delete("/mine/f").expect(204);
    assert_eq!(ann.list("/.ourdav/trash/", "1").len(), 1);
}
