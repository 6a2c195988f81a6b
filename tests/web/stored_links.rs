//! Share links and accounts as each version of the state has stored them.

use serde_json::Value;

use crate::support::{Server, assert_contains, shell};

const TOP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn stored(server: &Server, name: &str) -> Value {
    serde_json::from_str(&server.read(&format!("kept/{name}.json"))).unwrap()
}

#[test]
fn a_link_of_state_1_waits_for_its_mount_and_ends_only_there() {
    const TOKEN: &str = "aaaaabbbbbcccccdddddeeeeefffff";
    for is_there in [true, false] {
        let server = Server::prepare(&["--state", "kept", "--mount", "/a=root"]);
        let copy = format!("cp -r {TOP}/tests/fixtures/state-1 kept; mkdir b");
        shell(server.home(), &format!(r#"{copy}; sed -i 's|"/f"|"/b/f"|' kept/shares.json"#));
        server.write(if is_there { "b/f" } else { "b/other" }, "shared");
        let (mut server, url) = (server.started(), format!("/.ourdav/s/{TOKEN}/f"));
        server.anonymous().get(&url).expect(404);
        server.stop();
        assert_eq!(stored(&server, "shares")["shares"][TOKEN]["path"], "/b/f");

        server.arguments.extend(["--mount".into(), "/b=b".into()]);
        server.start();
        server.anonymous().get(&url).expect(if is_there { 200 } else { 404 });
        assert_eq!(stored(&server, "shares")["version"], 2);
        // A thread of its own writes the log, which is whole only after a stop.
        server.stop();
        let log = server.log();
        assert_eq!(log.contains("a share link ends"), !is_there, "{log}");
        assert!(!log.contains(TOKEN));
    }
}

/// The state belongs to the store of format 5. Its link was made to `/early/first`, and last saw that
/// file as `/early/moved`. The external account `carol` is present, and `dave` has been removed.
#[test]
fn state_2_is_read() {
    let server = Server::prepare(&["db:store", "--state", "kept", "--user", "carol:fixture"]);
    shell(server.home(), &format!("cp -r {TOP}/vfs-db/tests/fixtures/format-5 store"));
    shell(server.home(), &format!("cp -r {TOP}/tests/fixtures/state-2 kept"));
    let (url, before) = (server.read("kept/link"), stored(&server, "users"));
    let mut server = server.started();
    server.anonymous().holds(url.trim(), "saved");
    server.anonymous().login("erin", "fixture").put("/late/journaled", "x").expect(423);
    server.stop();
    let users = stored(&server, "users");
    assert!(users["external"]["carol"].is_object() && users["removed"]["dave"].is_object());
    assert_eq!(users, before);

    shell(server.home(), r#"sed -i 's/"version": 2/"version": 3/' kept/users.json"#);
    let (_, refusal) = server.command(&["user", "list", "--state", "kept"], "");
    assert_contains(&refusal, "newer format 3");
}
