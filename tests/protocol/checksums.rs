//! ownCloud's `checksums` property, and the cache behind it.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sha1::Digest;

use crate::support::{Backend, Client, Server, eventually, noise};

const CHECKSUMS: &str = "<checksums xmlns='http://owncloud.org/ns'/><getcontentlength/>";
const AAAA: &str =
    "SHA1:e2512172abf8cc9f67fdd49eb6cacf2df71bbad3 MD5:098890dde069e9abad63f19a0d9e1f32";

pub fn sums(content: &[u8]) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    format!("SHA1:{} MD5:{}", hex(&sha1::Sha1::digest(content)), hex(&md5::Md5::digest(content)))
}

pub fn as_rclone(client: Client) -> Client {
    client.with("User-Agent", "rclone/v1.60.1")
}

/// The checksums that are listed at and in `path`, sorted.
pub fn listed(client: &Client, path: &str) -> Vec<String> {
    let mut found = client.propfind(path, "1", CHECKSUMS).expect(207).texts("checksum");
    found.sort();
    found
}

/// Whether the SHA-1 of `content` is in any file of a cache.
pub fn is_cached(cache: &Path, content: &[u8]) -> bool {
    let wanted = sha1::Sha1::digest(content);
    let mut files = cache.read_dir().unwrap().filter_map(|it| fs::read(it.unwrap().path()).ok());
    files.any(|bytes| bytes.windows(wanted.len()).any(|part| *part == wanted[..]))
}

fn with_state(backend: Backend) -> Server {
    Server::with(&[backend.arguments(), &["--state", "kept"]].concat())
}

#[test]
fn checksums_follow_the_content_however_it_came() {
    for server in Server::each() {
        let (ann, rclone) = (server.ann(), as_rclone(server.ann()));
        let timed = server.ann().with("X-OC-Mtime", 1_500_000_000);
        ann.make(&["/d/"]);
        timed.put("/d/f", "AAAA").expect(201);
        assert_eq!(listed(&rclone, "/d/f"), [AAAA]);
        timed.put("/d/f", "BBBB").expect(204);
        assert!(listed(&ann, "/d/f").iter().all(|found| *found == sums(b"BBBB")));
        ann.copy("/d/f", "/d/copy").expect(201);
        let append = ann.request("PATCH", "/d/f").with("X-Update-Range", "append");
        append.with("Content-Type", "application/x-sabredav-partialupdate").body("C").expect(204);
        ann.put("/d/large", noise(1, 700_000)).expect(201);
        ann.put("/d/empty", "").expect(201);
        let names = ["f", "copy", "large", "empty"];
        let mut all = names.map(|name| sums(&ann.get(&format!("/d/{name}")).expect(200).body));
        all.sort();
        assert_eq!(listed(&rclone, "/d/"), all);
        assert_eq!(listed(&ann, "/d/"), all);
    }
}

#[test]
fn checksums_follow_another_programs_write_that_keeps_size_and_time() {
    let server = Server::on(Backend::Local);
    let rclone = as_rclone(server.ann());
    server.write("root/f", "AAAA");
    assert_eq!(listed(&rclone, "/"), [AAAA]);
    let file = File::options().write(true).open(server.path("root/f")).unwrap();
    let time = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"BBBB", 0).and_then(|()| file.set_modified(time)).unwrap();
    assert_eq!(listed(&rclone, "/"), [sums(b"BBBB")]);
}

#[test]
fn all_but_sync_clients_wait_for_checksums_and_are_kept_alive_meanwhile() {
    let server = Server::on(Backend::Local);
    let sync_client = server.ann().with("User-Agent", "Mozilla/5.0 (Linux) mirall/3.7.3");
    // It takes no space, and far longer to hash than any test waits.
    File::create(server.path("root/huge")).unwrap().set_len(1 << 40).unwrap();
    server.write("root/small", "AAAA");
    let top = crate::cloud::file("/");
    assert!(listed(&sync_client, &top).is_empty());
    eventually("the background to hash it", || listed(&sync_client, &top) == [AAAA]);

    let asks = [(as_rclone(server.ann()), &top[..]), (server.ann(), "/huge")];
    let asks = asks.map(|(client, path)| client.propfind(path, "1", CHECKSUMS));
    let mut waiting = asks.map(|ask| ask.begin_whole());
    server.write("root/another", "BBBB");
    assert_eq!(listed(&server.ann(), "/another"), [sums(b"BBBB")]);
    for exchange in &mut waiting {
        // The end of a chunk that holds only the sign of life.
        let mut received = Vec::new();
        while !received.ends_with(b"\n\r\n") || received.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            exchange.wire.read_exact(&mut byte).unwrap();
            received.extend(byte);
        }
        let text = String::from_utf8(received).unwrap();
        assert!(text.starts_with("HTTP/1.1 207") && !text.contains("huge"), "{text}");
    }
}

#[test]
fn checksums_cost_nothing_until_asked_for_and_outlast_a_restart() {
    let mut server = with_state(Backend::Db);
    server.ann().put("/f", "AAAA").expect(201);
    let all = as_rclone(server.ann()).propfind("/", "1", "").expect(207);
    assert!(all.texts("checksums").is_empty());
    server.stop();
    assert!(!server.path("kept/derived").exists());

    server.start();
    assert_eq!(listed(&as_rclone(server.ann()), "/"), [AAAA]);
    server.stop();
    server.start();
    server.ann().rename("/f", "/g").expect(201);
    assert_eq!(listed(&server.ann(), "/"), [AAAA]);

    server.stop();
    server.write("kept/derived/checksums.redb", noise(2, 100_000));
    server.start();
    assert_eq!(listed(&as_rclone(server.ann()), "/"), [AAAA]);
}

#[test]
fn checksums_go_with_a_purge() {
    for (backend, store) in [(Backend::Local, "root"), (Backend::Db, "db:store")] {
        let mut server = with_state(backend);
        let cache = server.path("kept/derived");
        let hash_and_delete = |server: &Server, content: &[u8]| {
            server.ann().put("/f", content).expect(201);
            eventually("it to be cached", || {
                listed(&as_rclone(server.ann()), "/") == [sums(content)]
                    && is_cached(&cache, content)
            });
            server.ann().delete("/f").expect(204);
        };
        hash_and_delete(&server, b"first");
        server.run(&["purge", store, "/f"]);
        eventually("the running server to erase it", || !is_cached(&cache, b"first"));

        hash_and_delete(&server, b"second");
        server.stop();
        server.run(&["purge", store, "/f"]);
        server.start();
        eventually("the started server to erase it", || !is_cached(&cache, b"second"));
    }

    let mut server = Server::on(Backend::Db);
    server.ann().put("/f", "AAAA").expect(201);
    listed(&as_rclone(server.ann()), "/");
    server.stop();
    assert!(is_cached(&server.path("store/state/derived"), b"AAAA"));
    server.run(&["purge", "db:store", "/f"]);
    assert!(!is_cached(&server.path("store/state/derived"), b"AAAA"));
}
