//! Share links when one file is moved over another.

use std::time::Duration;

use super::following::{listed, shared};
use crate::support::{Backend, Server, shell};

/// Makes the next file younger than the last, even by a filesystem's coarse clock.
fn let_clock_tick() {
    std::thread::sleep(Duration::from_millis(50));
}

#[test]
fn only_a_save_shows_under_the_replaced_files_link_within_a_mount_and_between_two() {
    for (from, to) in [("", ""), ("/~disk", "/~disk"), ("", "/~disk"), ("/~disk", "")] {
        let server = Server::on(Backend::Nested);
        let (ann, guest) = (server.ann(), server.anonymous());
        let (private, temporary) = (format!("{from}/private"), format!("{from}/tmp"));
        let (own, public) = (shared(&ann, &private), format!("{to}/public"));
        let_clock_tick();
        let url = shared(&ann, &public);
        let_clock_tick();
        ann.put(&temporary, "saved").expect(201);
        ann.rename(&temporary, &public).expect(204);
        guest.holds(&url, "saved");

        ann.rename(&private, &public).with("Overwrite", "F").expect(412);
        ann.put(&public, "edited").expect(204);
        guest.holds(&url, "edited");

        ann.rename(&private, &public).expect(204);
        guest.get(&url).expect(404);
        guest.holds(&own, &private);
        assert_eq!(listed(&ann, ""), [public]);
    }
}

#[test]
fn a_link_goes_along_when_its_file_replaces_an_older_one() {
    for server in Server::each() {
        let (ann, guest) = (server.ann(), server.anonymous());
        let older = shared(&ann, "/final");
        ann.make(&["/doc.bak"]);
        let (draft, doc) = (shared(&ann, "/draft"), shared(&ann, "/doc"));
        ann.rename("/draft", "/final").expect(204);
        guest.holds(&draft, "/draft");
        guest.holds(&older, "/draft");

        ann.put("/tmp", "saved").expect(201);
        ann.rename("/doc", "/doc.bak").expect(204);
        ann.rename("/tmp", "/doc").expect(201);
        guest.holds(&doc, "/doc");
        ann.delete("/doc.bak").expect(204);
        guest.holds(&doc, "saved");
    }
}

/// Restarts the server under strace, which injects a fault into calls on the folder `root` itself.
fn restart_with(mut server: Server, fault: &str) -> Server {
    server.stop();
    let folder = format!("trace-path={}", server.path("root").display());
    crate::protocol::folder_syncs::trace(server, &[&folder, &format!("inject={fault}")])
}

/// The kill comes at the folder's sync, which follows the rename that shows the new content.
fn killed_during(server: Server, method: &str, from: &str, to: &str) -> Server {
    let mut server = restart_with(server, "fsync:signal=KILL");
    assert!(server.ann().request(method, from).with("Destination", to).try_send().is_err());
    server.wait();
    server.started()
}

#[test]
#[ignore = "needs strace"]
fn a_kill_during_a_move_between_mounts_shows_a_guest_nothing_new() {
    let server = Server::on(Backend::Nested);
    server.ann().make(&["/private"]);
    let_clock_tick();
    let url = shared(&server.ann(), "/~disk/public");
    let server = killed_during(server, "MOVE", "/private", "/~disk/public");
    server.ann().holds("/~disk/public", "/private");
    server.anonymous().get(&url).expect(404);
}

#[test]
#[ignore = "needs strace"]
fn a_kill_during_a_save_in_a_plain_folder_keeps_the_link() {
    for method in ["MOVE", "COPY"] {
        let server = Server::with(&["root"]);
        let url = shared(&server.ann(), "/doc");
        server.ann().put("/tmp", "saved").expect(201);
        killed_during(server, method, "/tmp", "/doc").anonymous().holds(&url, "saved");
    }
}

#[test]
#[ignore = "needs strace"]
fn a_move_that_fails_in_a_plain_folder_leaves_each_file_its_link() {
    let server = Server::with(&["root"]);
    let (doc, draft) = (shared(&server.ann(), "/doc"), shared(&server.ann(), "/draft"));
    let server = restart_with(server, "renameat,renameat2:error=EPERM");
    server.ann().rename("/draft", "/doc").expect(403);
    server.anonymous().holds(&draft, "/draft");
    server.anonymous().holds(&doc, "/doc");
    shell(&server.path("root"), "rm doc");
    server.anonymous().get(&doc).expect(404);
}
