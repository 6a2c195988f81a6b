//! A server is killed at each step of an overwrite or a delete in a folder that keeps history.

use crate::protocol::folder_syncs::trace;
use crate::support::{Client, Request, Server, shell};

/// The calls that change the folder or the journal.
const CALLS: [&str; 4] = ["pwrite64", "linkat", "renameat", "renameat2"];

fn content(dav: &Client, path: &str) -> Option<String> {
    Some(dav.get(&path.replace(' ', "%20")).send())
        .filter(|it| it.status == 200)
        .map(|it| it.text())
}

/// Kills a server at every call in turn while it makes the change of `request`. Afterwards `/d/f` must
/// hold "old" or what is `new`, and in that case "old" must be one of its versions.
fn sweep(has_links: bool, new: Option<&str>, request: fn(&Client) -> Request) {
    let mut server = Server::prepare(&["root"]).with_users().started();
    server.ann().make(&["/first"]);
    server.ann().delete("/first").expect(204);
    server.stop();
    shell(
        server.home(),
        "mkdir root/d root/e; printf old >root/d/f; printf new >root/e/f; mv root ready",
    );
    let mut kills = 0;
    for call in CALLS.iter().filter(|call| has_links || **call != "linkat") {
        for number in 1.. {
            shell(
                server.home(),
                "mkdir -p root; find root -mindepth 1 -delete; cp -a ready/. root",
            );
            let kill = format!("inject={call}:signal=KILL:when={number}");
            let faults = [&*kill, "inject=linkat:error=EPERM"];
            server = trace(server, &faults[..if has_links { 1 } else { 2 }]);
            let reply = request(&server.ann()).try_send();
            server.kill();
            server.start();

            let (ann, step) = (server.ann(), format!("{call} {number}"));
            let found = content(&ann, "/d/f");
            if found.as_deref() == new {
                let versions = ann.list("/d/.ourdav/versions/f/", "1");
                assert_eq!(content(&ann, &versions[0]).as_deref(), Some("old"), "{step}");
            } else {
                assert!(reply.is_err(), "{step}: it was acknowledged");
                assert_eq!(found.as_deref(), Some("old"), "{step}");
                assert_eq!(content(&ann, "/e/f").as_deref(), Some("new"), "{step}");
                shell(server.home(), "[ $(stat -c %h root/d/f) = 1 ]");
                assert_eq!(ann.list("/d/.ourdav/versions/f/", "1").len(), 0, "{step}");
            }
            server.stop();
            if reply.is_ok() {
                break;
            }
            kills += 1;
        }
    }
    assert!(kills >= 3, "{kills}");
}

#[test]
#[ignore = "needs strace"]
fn during_an_overwrite() {
    for has_links in [true, false] {
        sweep(has_links, Some("new"), |dav| dav.put("/d/f", "new"));
    }
}

#[test]
#[ignore = "needs strace"]
fn during_a_delete() {
    sweep(true, None, |dav| dav.delete("/d/"));
}

#[test]
#[ignore = "needs strace"]
fn during_a_move_over_a_folder() {
    sweep(true, Some("new"), |dav| dav.rename("/e/", "/d/"));
}
