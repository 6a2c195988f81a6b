//! Uploads in chunks, as each kind of client sends them.

use sha1::{Digest, Sha1};

use super::{CLOUD, DESKTOP, file, property};
use crate::support::{Backend, Client, Request, Server, eventually, noise, shell};

fn at(path: &str) -> String {
    format!("{CLOUD}/remote.php/dav/uploads/ann/{path}")
}

fn begin(ann: &Client, upload: &str) -> Request {
    ann.request("MKCOL", &at(upload))
}

#[track_caller]
pub fn fill(ann: &Client, upload: &str, chunks: &[(&str, &str)]) {
    begin(ann, upload).expect(201);
    for (name, content) in chunks {
        ann.put(&at(&format!("{upload}/{name}")), content).expect(201);
    }
}

pub fn finish(ann: &Client, upload: &str, path: &str) -> Request {
    ann.rename(&at(&format!("{upload}/.file")), &file(path))
}

/// Chunking v2, with all chunks at once. Each request goes to the next of the `nodes`.
pub fn chunks_arrive_together(nodes: &[Client]) {
    let (content, node) = (noise(1, 1_100_000), |number: usize| &nodes[number % nodes.len()]);
    // As Nextcloud's desktop client spells it.
    let destination = format!("http%3A//127.0.0.1%3A80{}", file("/large"));
    begin(node(0), "v2").with("Destination", destination).expect(201);
    std::thread::scope(|scope| {
        for (index, chunk) in content.chunks(100_000).enumerate().rev() {
            let request = node(index).put(&at(&format!("v2/{}", index + 1)), chunk);
            scope.spawn(move || request.with("OC-Total-Length", 1_100_000).expect(201));
        }
    });
    node(0).get("/large").expect(404);
    assert_eq!(
        node(1).propfind(&at("v2"), "1", "").send().texts("getcontentlength"),
        ["100000"; 11]
    );
    let hash: String = Sha1::digest(&content).iter().map(|byte| format!("{byte:02x}")).collect();
    let request = finish(node(1), "v2", "/large").with("OC-Checksum", format!("SHA1:{hash}"));
    let made = request.with("X-OC-Mtime", 1_000_000_000).expect(201);
    assert_eq!(made.header("X-OC-Mtime"), "accepted");
    assert_eq!(made.header("OC-FileId"), property(node(0), "/large", "id"));
    let read = node(0).get("/large").expect(200);
    assert!(read.body == content && read.header("ETag") == made.header("OC-ETag"));
    assert_eq!(read.header("Last-Modified"), "Sun, 09 Sep 2001 01:46:40 GMT");
    finish(node(0), "v2", "/large").expect(404);
}

#[test]
fn chunks_make_a_file_in_any_order_and_after_a_kill() {
    for mut server in Server::each() {
        chunks_arrive_together(&[server.ann()]);
        fill(&server.ann(), "v1", &[("000006-000008", "ghi"), ("000000-000002", "???")]);
        let mut cut_off = server.ann().put(&at("v1/000003-000005"), "def").admitted();
        cut_off.send_more(1);
        server.kill();
        server.start();

        let ann = server.ann();
        assert_eq!(ann.list("/", "1"), ["/large"]);
        assert_eq!(ann.list(&at(""), "1"), [at("v1/")]);
        assert_eq!(ann.list(&at("v1"), "1"), [at("v1/000000-000002"), at("v1/000006-000008")]);
        finish(&ann, "v1", "/large").refused(400, "begins at 6, but 3 bytes come before it");
        begin(&ann, "v1").expect(405);
        ann.put(&at("v1/000000-000002"), "abc").expect(204);
        ann.put(&at("v1/000003-000005"), "def").expect(201);
        ann.put(&at("v1/000009-000009"), "!").expect(201);
        ann.delete(&at("v1/000009-000009")).expect(204);
        finish(&ann, "v1", "/large").expect(204);
        ann.holds("/large", "abcdefghi");
        assert_eq!(ann.list(&at(""), "1"), [""; 0]);
    }
}

#[test]
fn what_is_not_whole_or_not_allowed_replaces_nothing() {
    let settings = "store = 'db:store'\nlimits = { max_upload = '1kB' }\n\
                    rules = [{ path = '/', write = '*' }, { path = '/shelf', read = '*' }]";
    let server = Server::configured(settings).with_users().started();
    let ann = server.ann();
    let etag = ann.put("/f", "old").expect(201).header("ETag");
    fill(&ann, "none", &[]);
    finish(&ann, "none", "/f").refused(400, "no chunks");
    fill(&ann, "gap", &[("1", "a"), ("3", "c")]);
    finish(&ann, "gap", "/f").refused(400, "a gap");
    fill(&ann, "sum", &[("0", "ab"), ("2", "c")]);
    finish(&ann, "sum", "/f").with("OC-Checksum", "MD5:00").refused(400, "does not match");
    finish(&ann, "sum", "/f").expect(404);
    fill(&ann, "large", &[("1", &"x".repeat(600)), ("2", &"x".repeat(600))]);
    finish(&ann, "large", "/f").expect(413);
    begin(&ann, "huge").with("OC-Total-Length", 1001).expect(413);
    begin(&ann, "bad").with("OC-Total-Length", "-1").expect(400);
    begin(&ann, "shelf").with("Destination", file("/shelf/f")).expect(403);
    ann.put(&at("never/1"), "a").expect(404);
    ann.put(&at("gap/2"), "b").with("Content-Range", "bytes 1-1/3").expect(400);
    server.bob().delete(&at("gap")).expect(403);
    server.bob().delete(&at("gap").replace("/ann/", "/bob/")).expect(404);

    // None of these costs the chunks.
    fill(&ann, "ng", &[("0000000000000000", "new "), ("0000000000000004", "text")]);
    let (desktop, tagged) = (ann.clone().with("User-Agent", DESKTOP), format!("<{}>", file("/f")));
    finish(&ann, "ng", "/f").with("OC-Total-Length", 9).refused(400, "8 of 9 bytes");
    finish(&ann, "ng", "/shelf/f").expect(403);
    finish(&ann, "ng", "/missing/f").expect(409);
    finish(&ann, "ng", "/f").with("Overwrite", "F").expect(412);
    finish(&ann, "ng", "/f").with("If-Match", "\"other\"").expect(412);
    finish(&desktop, "ng", "/f").expect(412);
    finish(&desktop, "ng", "/f").with("If", format!("{tagged} ([\"other\"])")).expect(412);
    let token = server.bob().lock("/f", "exclusive").expect(200).token();
    finish(&ann, "ng", "/f").expect(423);
    server.bob().unlock("/f", &token).expect(204);
    ann.holds("/f", "old");
    finish(&desktop, "ng", "/f").with("If", format!("{tagged} ([{etag}])")).expect(204);
    ann.holds("/f", "new text");

    // A chunk that is late for one upload does not join the next of that name.
    let late = ann.put(&at("gap/2"), "late").admitted();
    ann.delete(&at("gap")).expect(204);
    fill(&ann, "gap", &[("1", "a"), ("2", ""), ("3", "c")]);
    assert_eq!(late.finish().status, 404);
    finish(&ann, "gap", "/f").expect(204);
    ann.holds("/f", "ac");
}

#[test]
fn chunks_count_against_the_quota_once() {
    for store in ["db:store", "root"] {
        let settings = format!(
            "store = '{store}'\nhomes = '/home'\nhome_quota = '1MB'\nhistory = {{ keep = 'off' }}\n\
             rules = [{{ path = '/', read = '*' }}]"
        );
        let server = Server::configured(&settings).with_users().started();
        let (ann, chunk) = (server.ann(), "x".repeat(300_000));
        let chunks = [("1", &*chunk), ("2", &chunk), ("3", &chunk)];
        begin(&ann, "huge").with("OC-Total-Length", 1_000_001).expect(507);
        fill(&ann, "dropped", &chunks);
        ann.put(&at("dropped/4"), &chunk).expect(507);
        ann.delete(&at("dropped")).expect(204);
        fill(&ann, "new", &chunks);
        finish(&ann, "new", "/home/ann/f").expect(201);

        // Where the destination is known, its room counts too.
        begin(&ann, "again").with("Destination", file("/home/ann/f")).expect(201);
        for (name, chunk) in chunks {
            ann.put(&at(&format!("again/{name}")), chunk.replace('x', "y")).expect(201);
        }
        finish(&ann, "again", "/home/ann/f").expect(204);
        let space = ann.propfind("/home/ann/", "0", "<quota-used-bytes/>").expect(207);
        assert_eq!(space.texts("quota-used-bytes"), ["900000"]);
    }
}

#[test]
fn chunks_expire_only_with_the_latest_of_their_upload() {
    let mut server = Server::on(Backend::Local);
    fill(&server.ann(), "left", &[("1", "a"), ("2", "b")]);
    fill(&server.ann(), "slow", &[("1", "a")]);
    shell(server.home(), "touch -d '2 days ago' root/.ourdav/uploads/*");
    server.ann().put(&at("slow/2"), "b").expect(201);
    server.stop();
    server.start();
    let ann = server.ann();
    eventually("the expiry", || ann.list(&at("left"), "1").is_empty());
    finish(&ann, "left", "/f").refused(400, "no longer stored");
    finish(&ann, "slow", "/f").expect(201);
    ann.holds("/f", "ab");
}

/// Makes `count` of the one note in a folder of the state. Sent one by one, they would take minutes.
fn multiply_note(server: &Server, folder: &str, count: usize) {
    let folder = server.path("store/state").join(folder);
    let only = folder.read_dir().unwrap().next().unwrap().unwrap().path();
    let mut note: serde_json::Value =
        serde_json::from_slice(&std::fs::read(only).unwrap()).unwrap();
    note.as_object_mut().unwrap().remove("checksum");
    let key = note["key"].as_str().unwrap().to_owned();
    for number in 1..count {
        note["key"] = format!("{key}-{number}").into();
        std::fs::write(folder.join(format!("{number}.json")), note.to_string()).unwrap();
    }
}

#[test]
fn only_so_many_uploads_and_chunks_of_one_user_wait() {
    let mut server = Server::on(Backend::Db);
    fill(&server.ann(), "first", &[("1", "a")]);
    server.stop();
    multiply_note(&server, "chunked", 999);
    multiply_note(&server, "chunks", 19_999);
    server.start();
    let ann = server.ann();
    fill(&ann, "last", &[("1", "a")]);
    begin(&ann, "more").refused(507, "at most 1000 uploads");
    ann.put(&at("last/2"), "b").refused(507, "at most 20000 chunks");
    ann.put(&at("last/1"), "again").expect(204);
    server.bob().request("MKCOL", &format!("{CLOUD}/remote.php/dav/uploads/bob/own")).expect(201);
    finish(&ann, "last", "/f").expect(201);
    ann.holds("/f", "again");
    fill(&ann, "more", &[("1", "a")]);
}
