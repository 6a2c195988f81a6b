//! The state folder: its syncs, and damage to its documents.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{Backend, Server, assert_contains, eventually, run, shell};
use crate::web::shares::link;

const ADD_CAROL: [&str; 6] = ["user", "add", "carol", "--generate", "--store", "db:store"];

#[track_caller]
fn health_becomes(server: &Server, status: u16) {
    eventually("health", || server.anonymous().get("/.ourdav/health").send().status == status);
}

/// Empty, cut short, of another shape, and with one flipped bit that leaves valid JSON.
fn damaged(good: &[u8]) -> [Vec<u8>; 4] {
    let mut flipped = good.to_vec();
    let at = good.windows(2).rposition(|pair| pair[0] == b'"' && pair[1].is_ascii_lowercase());
    flipped[at.unwrap() + 1] ^= 0x20;
    serde_json::from_slice::<Value>(&flipped).unwrap();
    [Vec::new(), good[..good.len() / 2].into(), br#"{"version": 1}"#.into(), flipped]
}

#[test]
fn a_damaged_document_fails_health_and_check_and_spares_the_backup() {
    let server = Server::on(Backend::Db);
    server.run(&ADD_CAROL);
    server.ann().make(&["/f"]);
    link(&server.ann(), "/f", "read", Value::Null);
    server.ann().lock("/f", "exclusive").expect(200);
    server.run(&["backup", "db:store", "backup"]);
    let lock = server.path("store/state/locks").read_dir().unwrap().next().unwrap().unwrap();
    let lock = format!("locks/{}", lock.file_name().display());
    for name in ["users.json", "shares.json", &lock] {
        let path = format!("store/state/{name}");
        let good = fs::read(server.path(&path)).unwrap();
        for bad in damaged(&good) {
            server.write(&path, bad);
            health_becomes(&server, 503);
            let (code, report) = server.command(&["check", "db:store"], "");
            assert_eq!(code, Some(3), "{report}");
            assert_contains(&report, name);
            if name != lock {
                let (code, report) = server.command(&["backup", "db:store", "backup"], "");
                assert_eq!(code, Some(3), "{report}");
                assert_contains(&report, name);
                assert_eq!(fs::read(server.path("backup/state").join(name)).unwrap(), good);
            }
            server.write(&path, &good);
            health_becomes(&server, 200);
        }
    }
    fs::remove_file(server.path("store/state/users.json")).unwrap();
    let (code, report) = server.command(&["backup", "db:store", "backup"], "");
    assert_eq!(code, Some(3), "{report}");
    assert_contains(&server.read("backup/state/users.json"), "carol");
}

#[test]
fn a_repair_removes_a_damaged_lock_and_leaves_damaged_users() {
    let mut server = Server::on(Backend::Db);
    server.stop();
    shell(server.home(), "truncate -s 0 store/state/{users,locks/1}.json");
    server.start();
    eventually("the log line", || server.log().contains("users.json cannot be read: it is empty"));
    let (code, report) = server.command(&["check", "db:store", "--repair"], "");
    assert_eq!(code, Some(3), "{report}");
    assert_contains(&report, "repaired: the state document locks/1.json");
    assert_eq!(server.command(&ADD_CAROL, "").0, Some(1));
    health_becomes(&server, 503);
    fs::remove_file(server.path("store/state/users.json")).unwrap();
    health_becomes(&server, 200);
}

#[test]
fn a_document_that_was_edited_by_hand_is_taken_without_its_checksum() {
    let server = Server::on(Backend::Db);
    let password = server.run(&ADD_CAROL);
    shell(server.home(), "sed -i 's/\"carol\"/\"dave\"/' store/state/users.json");
    assert_contains(&server.command(&["check", "db:store"], "").1, "remove that line");
    shell(server.home(), "sed -i '/\"checksum\"/d' store/state/users.json");
    server.anonymous().login("dave", &password).make(&["/f"]);
}

/// The binary under strace, which writes the file `trace`.
fn traced(server: &Server) -> Command {
    let mut command = Command::new("strace");
    command.args([
        "-D",
        "-fy",
        "-o",
        "trace",
        "-e",
        "trace=fsync,/^rename,/^unlink,/^write,sendto",
    ]);
    command.arg(env!("CARGO_BIN_EXE_ourdav"));
    command.current_dir(server.home()).env("XDG_STATE_HOME", server.path("state"));
    command
}

/// The names of those `steps` that the trace shows, in its order. A step is a system call with
/// something that its line holds.
fn steps_in_trace(server: &Server, steps: &[(&'static str, &str, &str)]) -> Vec<&'static str> {
    eventually("the end of the trace", || server.read("trace").contains("+++ exited"));
    let name_of = |line: &str| {
        let is_meant =
            |call: &str, text: &str| line.contains(&format!(" {call}")) && line.contains(text);
        steps.iter().find(|(_, call, text)| is_meant(call, text)).map(|(name, ..)| *name)
    };
    server.read("trace").lines().filter_map(name_of).collect()
}

#[test]
#[ignore = "needs strace"]
fn a_new_state_folder_and_its_document_are_synced_before_the_command_reports() {
    let server = Server::prepare(&[]);
    run(traced(&server).args(["user", "add", "carol", "--generate", "--state", "root/a/b"]));
    let steps = [
        ("b in a", "fsync", "/root/a>"),
        ("a in root", "fsync", "/root>"),
        ("content", "fsync", "/users.draft>"),
        ("rename", "rename", "/users.json"),
        ("name", "fsync", "/root/a/b>"),
        ("report", "write", "Stored "),
    ];
    assert_eq!(steps_in_trace(&server, &steps), steps.map(|(name, ..)| name));
}

#[test]
#[ignore = "needs strace"]
fn a_lock_and_its_removal_are_synced_before_their_answers() {
    let mut server = Server::prepare(&["root"]).with_users();
    server.write("root/f", "x");
    server.start_as(traced(&server));
    let token = server.ann().lock("/f", "exclusive").expect(200).token();
    server.ann().unlock("/f", &token).expect(204);
    server.stop();
    let steps = [
        ("content", "fsync", "/locks/"),
        ("rename", "rename", "/locks/"),
        ("unlink", "unlink", "/locks/"),
        ("folder", "fsync", "/locks>"),
        ("answer", "", "HTTP/1.1 20"),
    ];
    let expected = ["content", "rename", "folder", "answer", "unlink", "folder", "answer"];
    assert_eq!(steps_in_trace(&server, &steps), expected);
}
