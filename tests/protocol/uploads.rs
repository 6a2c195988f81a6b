//! Uploads in pieces, and uploads that are cut off: no reader ever gets a mix of two contents.

use std::ops::Range;
use std::os::unix::fs::PermissionsExt;

use crate::support::{
    Backend, Client, Mounted, Request, Server, assert_contains, eventually, noise,
};

/// The request that sends these bytes of `content`.
pub fn piece(dav: &Client, path: &str, content: &[u8], bytes: Range<usize>) -> Request {
    let range = format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, content.len());
    dav.put(path, &content[bytes]).with("Content-Range", range)
}

#[track_caller]
pub fn is_sent_to(request: Request, offset: usize) {
    assert_eq!(request.expect(409).header("Upload-Offset"), offset.to_string());
}

fn quota_left(dav: &Client, path: &str) -> String {
    let reply = dav.propfind(path, "0", "<quota-available-bytes/>").expect(207);
    reply.texts("quota-available-bytes").remove(0)
}

#[test]
fn a_stalled_replacement_cannot_be_resumed_onto_the_old_file() {
    let (old, new) = (noise(1, 300_000), noise(2, 1_000_000));
    for mut server in Server::each() {
        let dav = server.ann();
        let etag = dav.put("/f", &old).expect(201).header("ETag");
        dav.put("/chunked", &old).expect(201);
        let _stalled = dav.put("/f", &new).admitted();
        let _of_unknown_length = dav.request("PUT", "/chunked").chunked(&["new"]).admitted();
        let is_refused = |dav: Client| {
            for (path, from) in [("/f", 300_000), ("/f", 100_000), ("/chunked", 300_000)] {
                is_sent_to(piece(&dav, path, &new, from..1_000_000), 0);
                dav.holds(path, &old);
            }
            is_sent_to(piece(&dav, "/f", &new, 300_000..1_000_000).with("If-Match", &etag), 0);
            is_sent_to(dav.put("/f", "x").with("Content-Range", "bytes 300000-300000/*"), 0);
            for range in ["bytes=300000-", "append"] {
                is_sent_to(dav.request("PATCH", "/f").with("X-Update-Range", range).body("x"), 0);
            }
        };
        is_refused(dav);
        server.kill();
        server.start();
        is_refused(server.ann());

        // Nor onto a file that has replaced the old one since.
        let dav = server.ann();
        dav.put("/f", "another").expect(204);
        is_sent_to(piece(&dav, "/f", &new, 7..1_000_000), 0);
        dav.put("/f", &new).expect(204);
        piece(&dav, "/f", &new, 10..20).expect(204);
    }
}

#[test]
fn even_a_small_or_refused_replacement_is_on_record() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/f", "/g"]);
        dav.put("/f", "longer").with("Content-MD5", "kAFQmDzST7DWlj99KOF/cg==").expect(400);
        is_sent_to(piece(&dav, "/f", b"longer", 2..6), 0);
        // It says nothing about what others send, or about an edit that names its version.
        piece(&server.bob(), "/f", b"/f+bob", 2..6).expect(204);
        dav.put("/g", "longer").with("If-Match", "\"other\"").expect(412);
        is_sent_to(piece(&dav, "/g", b"longer", 2..6), 0);
        let edit = dav.put("/g", "!").with("Content-Range", "bytes 2-2/*");
        edit.with("If-Match", dav.get("/g").expect(200).header("ETag")).expect(204);
        dav.holds("/g", "/g!");
        // One that was only meant to make the file replaces nothing.
        dav.put("/g", "new").with("If-None-Match", "*").expect(412);
        piece(&dav, "/g", b"new", 1..2).expect(204);
    }
}

#[test]
fn a_damaged_record_still_refuses_the_rest() {
    let mut server = Server::with(&["db:store"]);
    server.ann().make(&["/f"]);
    let _stalled = server.ann().put("/f", "longer").admitted();
    server.kill();
    let record = server.path("store/state/uploads").read_dir().unwrap().next().unwrap().unwrap();
    std::fs::write(record.path(), "").unwrap();
    server.start();
    let dav = server.ann();
    is_sent_to(piece(&dav, "/f", b"longer", 2..6), 0);
    dav.put("/f", "longer").expect(204);
    piece(&dav, "/f", b"LONGER", 2..6).expect(204);
}

#[test]
fn a_piece_joins_only_an_upload_that_it_is_sure_to_belong_to() {
    for server in Server::each() {
        let (dav, named) = (server.ann(), server.ann().with("Upload-Id", "id"));
        dav.make(&["/f"]);
        piece(&dav, "/f", b"aaaa", 0..2).expect(202);
        piece(&named, "/f", b"bbbb", 0..2).expect(202);
        let etag = piece(&dav, "/f", b"aaaa", 2..4).expect(204).header("ETag");
        dav.holds("/f", "aaaa");
        piece(&dav, "/f", b"edit", 2..3).with("If-Match", etag).expect(204);
        dav.holds("/f", "aaia");
        piece(&named, "/f", b"cccc", 0..2).with("If-None-Match", "*").expect(412);
        piece(&named, "/f", b"bbbb", 2..4).expect(204);
        dav.holds("/f", "bbbb");

        // The rest of a cancelled upload stays off a file that has come since.
        piece(&dav, "/f", b"cancel", 0..2).expect(202);
        dav.delete("/f/.ourdav/upload").expect(204);
        dav.put("/f", "second").expect(204);
        is_sent_to(piece(&dav, "/f", b"cancel", 2..6), 0);
        dav.holds("/f", "second");
    }
}

#[test]
fn a_replacement_in_pieces_shows_only_when_whole_and_survives_a_kill() {
    let new = noise(3, 1_000_000);
    for backend in [Backend::Local, Backend::Db, Backend::Nested] {
        let mut server = Server::on(backend);
        for old in [noise(4, 600_000), noise(5, 1_400_000)] {
            let (dav, path) = (server.ann(), format!("/{}", old.len()));
            let on_disk = server.path(&format!("root{path}"));
            dav.put(&path, &old).expect(201);
            dav.proppatch(&path, "<p xmlns='urn:x'>blue</p>").expect(207);
            if backend == Backend::Local {
                std::fs::set_permissions(&on_disk, PermissionsExt::from_mode(0o600)).unwrap();
            }
            let listed = dav.list("/", "infinity");
            let first = piece(&dav, &path, &new, 0..250_000).expect(202);
            assert_eq!(first.header("Upload-Offset"), "250000");
            let _stalled = piece(&dav, &path, &new, 250_000..700_000).begin(400_000).unwrap();
            server.kill();
            server.start();

            let dav = server.ann();
            for wrong in [100_000, 600_000] {
                is_sent_to(piece(&dav, &path, &new, wrong..1_000_000), 250_000);
            }
            let late = piece(&dav, &path, &new, 250_000..700_000).admitted();
            piece(&dav, &path, &new, 250_000..700_000).expect(202);
            assert_eq!(late.finish().header("Upload-Offset"), "700000");
            let state = dav.request("HEAD", &format!("{path}/.ourdav/upload")).expect(204);
            assert_eq!(state.header("Upload-Offset"), "700000");
            server.bob().get(&format!("{path}/.ourdav/upload")).expect(404);
            dav.holds(&path, &old);
            assert_eq!(dav.list("/", "infinity"), listed);

            let last = piece(&dav, &path, &new, 700_000..1_000_000).with("X-OC-Mtime", 86400);
            assert_contains(&last.expect(204).header("Last-Modified"), "02 Jan 1970");
            dav.holds(&path, &new);
            let properties = dav.propfind(&path, "0", "<p xmlns='urn:x'/>").expect(207);
            assert_eq!(properties.texts("p")[0], "blue");
            if backend == Backend::Local {
                assert_eq!(on_disk.metadata().unwrap().permissions().mode() & 0o777, 0o600);
                assert!(!server.path("root/.ourdav/uploads").exists());
            } else {
                assert_eq!(dav.list(&format!("/.ourdav/versions{path}/"), "1").len(), 1);
                assert_eq!(dav.list("/.ourdav/trash/", "1"), [""; 0]);
            }
        }
    }
}

#[test]
fn staged_pieces_pass_check_and_outlast_a_collection() {
    let (server, new) = (Server::on(Backend::Db), noise(6, 3_000_000));
    let dav = server.ann().with("Upload-Id", "one");
    for bytes in [0..100, 100..1_500_000, 1_500_000..2_900_000] {
        piece(&dav, "/f", &new, bytes).expect(202);
        server.run(&["gc", "db:store"]);
        server.run(&["check", "db:store"]);
    }
    let etag = piece(&dav, "/f", &new, 2_900_000..3_000_000).expect(201).header("ETag");
    assert_eq!(dav.put("/whole", &new).expect(201).header("ETag"), etag);
    piece(&dav, "/g", &noise(7, 3_000_000), 0..2_000_000).expect(202);
    dav.delete("/g/.ourdav/upload").expect(204);
    server.run(&["gc", "db:store"]);
    server.run(&["check", "db:store"]);
    dav.holds("/f", &new);
    let stats = server.json(&["stats", "db:store"]);
    assert!(stats["stored_bytes"].as_u64().unwrap() < 3_100_000, "{stats}");
}

#[test]
fn a_first_piece_that_may_be_an_edit_is_asked_which_it_is() {
    for server in Server::each() {
        let dav = server.ann();
        let etag = dav.put("/f", "0123456789").expect(201).header("ETag");
        let first = piece(&dav, "/f", b"abcdefghij", 0..2);
        for unclear in [first.clone(), first.clone().with("If-Match", "*")] {
            let refusal = unclear.expect(409).text();
            assert!(refusal.contains("If-Match") && refusal.contains("Upload-Id"), "{refusal}");
        }
        first.with("If-Match", etag).expect(204);
        piece(&dav, "/f", b"abcdefghij", 4..6).expect(204);
        dav.holds("/f", "ab23ef6789");

        // Uploads with ids of their own do not mix, and the header may be left off later pieces.
        let [one, other] = ["one", "other"].map(|id| dav.clone().with("Upload-Id", id));
        piece(&one, "/f", b"ABCDEFGHIJ", 0..5).expect(202);
        piece(&other, "/f", b"KLMNOPQRST", 0..5).expect(202);
        dav.holds("/f", "ab23ef6789");
        piece(&one, "/f", b"ABCDEFGHIJ", 5..10).expect(204);
        dav.holds("/f", "ABCDEFGHIJ");
        piece(&dav, "/f", b"KLMNOPQRST", 5..10).expect(204);
        dav.holds("/f", "KLMNOPQRST");

        piece(&one, "/new", b"new", 0..1).expect(202);
        dav.get("/new").expect(404);
        piece(&one, "/new", b"NEW", 0..2).expect(202);
        piece(&one, "/new", b"NEW", 2..3).expect(201);
        dav.holds("/new", "NEW");
        is_sent_to(piece(&one, "/new", b"bad", 1..3), 0);
        one.put("/f", "x").with("Content-Range", "bytes 0-0/*").refused(400, "total");
        dav.put("/f", "x").with("Upload-Id", "two words").refused(400, "Upload-Id");
    }
}

#[test]
fn preconditions_and_locks_hold_until_the_last_piece() {
    for server in Server::each() {
        let dav = server.ann();
        let etag = dav.put("/f", "old").expect(201).header("ETag");
        piece(&dav, "/f", b"newer", 0..2).with("If-Match", etag).expect(202);
        let token = server.bob().lock("/f", "exclusive").expect(200).token();
        piece(&dav, "/f", b"newer", 2..5).expect(423);
        server.bob().put("/f", "bob's").token(&token).expect(204);
        server.bob().unlock("/f", &token).expect(204);
        piece(&dav, "/f", b"newer", 2..5).refused(412, "changed since the first piece");
        dav.holds("/f", "bob's");
    }
}

#[test]
fn the_rest_of_a_cancelled_or_expired_upload_is_refused() {
    let new = noise(8, 1000);
    for store in ["root", "db:store"] {
        let settings = format!("store = '{store}'\nquota = 2000\n");
        let mut server = Server::configured(&settings).with_users().started();
        let dav = server.ann();
        let etag = dav.put("/f", [7; 1000]).expect(201).header("ETag");
        let is_refused = |dav: &Client| {
            let later = piece(dav, "/f", &new, 400..1000);
            is_sent_to(later.clone().with("Upload-Id", "id"), 0);
            is_sent_to(later.clone().with("If-Match", &etag), 0);
            is_sent_to(later, 0);
            dav.get("/f/.ourdav/upload").expect(404);
            dav.holds("/f", [7; 1000]);
        };
        let begin = piece(&dav, "/f", &new, 0..400).with("Upload-Id", "id");
        begin.expect(202);
        let arriving = piece(&dav, "/f", &new, 400..1000).admitted();
        server.bob().delete("/f/.ourdav/upload").expect(404);
        dav.delete("/f/.ourdav/upload").with("Upload-Id", "other").expect(404);
        dav.delete("/f/.ourdav/upload").expect(204);
        assert_eq!(arriving.finish().status, 409);
        is_refused(&dav);
        assert_eq!(quota_left(&dav, "/"), "1000");

        begin.expect(202);
        assert_eq!(quota_left(&dav, "/"), "600");
        server.stop();
        server.write("ourdav.toml", settings + "limits.upload_expiry = '1s'");
        server.start();
        let dav = server.ann();
        eventually("the expiry", || quota_left(&dav, "/") == "1000");
        is_refused(&dav);
    }
}

#[test]
fn staged_pieces_count_against_the_quota() {
    let content = noise(9, 800);
    for store in ["root", "db:store"] {
        let settings = format!("store = '{store}'\nhomes = '/home'\nhome_quota = 1000");
        let mut server = Server::configured(&settings).with_users().started();
        let dav = server.ann().with("Upload-Id", "id");
        dav.make(&["/home/ann/d/"]);
        piece(&dav, "/home/ann/d/f", &content, 0..700).expect(202);
        dav.rename("/home/ann/d/", "/home/ann/e/").expect(201);
        server.kill();
        server.start();
        let dav = server.ann().with("Upload-Id", "id");
        dav.put("/home/ann/g", [0; 301]).refused(507, "quota");
        assert_eq!(quota_left(&server.bob(), "/home/bob/"), "1000");
        server.bob().delete("/home/ann/d/f/.ourdav/upload").expect(403);
        dav.delete("/home/ann/d/f/.ourdav/upload").expect(204);

        // A replacement may use the room of the file that it replaces, but only one may.
        dav.put("/home/ann/f", [0; 800]).expect(201);
        piece(&dav, "/home/ann/f", &content, 0..700).expect(202);
        piece(&dav.clone().with("Upload-Id", "twin"), "/home/ann/f", &content, 0..700).expect(507);
        piece(&dav, "/home/ann/f", &content, 700..800).expect(204);
        assert_eq!(quota_left(&dav, "/home/ann/"), "200");

        // The room that was there for the first piece may be gone by the last.
        let larger = noise(9, 1000);
        piece(&dav, "/home/ann/f", &larger, 0..1).expect(202);
        dav.put("/home/ann/g", [0; 199]).expect(201);
        piece(&dav, "/home/ann/f", &larger, 1..500).expect(202);
        piece(&dav, "/home/ann/f", &larger, 500..1000).refused(507, "quota");
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn pieces_wait_on_the_disk_of_their_target_and_need_their_room_once() {
    let mut server = Server::prepare(&["root"]).with_users();
    std::fs::create_dir(server.path("root/disk")).unwrap();
    let _mounted = Mounted::tmpfs(&server.path("root/disk"), "8m");
    server.start();
    let (dav, content) = (server.ann().with("Upload-Id", "id"), noise(10, 6 << 20));
    piece(&dav, "/disk/left", &content, 0..100).expect(202);
    for start in (0..6).map(|piece| piece << 20) {
        assert!(piece(&dav, "/disk/f", &content, start..start + (1 << 20)).send().status < 300);
    }
    dav.holds("/disk/f", &content);

    server.stop();
    let spool = server.path("root/disk/.ourdav/uploads");
    assert!(spool.exists());
    server.write("ourdav.toml", "limits.upload_expiry = '1s'");
    server.arguments.push("--config=ourdav.toml".into());
    server.start();
    eventually("the expiry", || !spool.exists());
}
