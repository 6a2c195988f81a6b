//! The budget for buffers: who waits, who is served, and that all of it comes back.

use std::io::Write;
use std::net::TcpStream;

use crate::support::{Http2, Request, Server, assert_contains, eventually, noise};

/// Half of the requests' part of the budget below.
const SHARE_BYTES: usize = 12 << 20;
const CROWD: usize = 48;

fn with_little_memory(store: &str, limits: &str) -> Server {
    let settings =
        format!("store = '{store}'\nadmins = 'ann'\n[limits]\nmemory = '32MiB'\n{limits}");
    Server::configured(&settings).with_users().started()
}

fn large_propfind(server: &Server) -> Request {
    server.ann().propfind("/", "0", &format!("<getetag/>{}", " ".repeat(20_000)))
}

/// Some of a crowd wait, it holds no more than its share, and bob can do everything meanwhile.
fn assert_held_back(server: &Server) {
    eventually("the crowd to wait", || server.metric("buffer_waiters") > 0);
    let reserved = server.metric("buffer_bytes");
    assert!((SHARE_BYTES / 2..=SHARE_BYTES * 3 / 2).contains(&reserved), "{reserved}");
    let (bob, content) = (server.bob(), noise(2, 2 << 20));
    assert!(bob.put("/bob", &content).send().status < 300);
    bob.holds("/bob", content);
    assert!(bob.list("/", "1").iter().any(|name| name.contains("bob")));
    server.ann().put("/small", "needs no reservation").send();
    server.ann().holds("/small", "needs no reservation");
}

fn assert_all_comes_back(server: &Server) {
    eventually("all memory to come back", || {
        server.metric("buffer_bytes") + server.metric("buffer_waiters") == 0
    });
}

#[test]
fn stalled_uploads_wait_their_turn_and_all_arrive() {
    for store in ["root", "db:store"] {
        let (server, content) = (with_little_memory(store, ""), noise(1, 800_000));
        let begin = |n| server.ann().put(&format!("/{n}"), &content).begin(1000).unwrap();
        let uploads: Vec<_> = (0..CROWD / 2).map(begin).collect();
        assert_held_back(&server);
        assert!(server.ann().list("/", "1").iter().any(|name| name.contains("small")));
        std::thread::scope(|scope| {
            for upload in uploads {
                scope.spawn(|| assert_eq!(upload.finish().status, 201));
            }
        });
        (0..CROWD / 2).for_each(|n| server.ann().holds(&format!("/{n}"), &content));
        assert_all_comes_back(&server);
    }
}

#[test]
fn stalled_downloads_wait_their_turn_and_all_arrive() {
    for store in ["root", "db:store"] {
        let (server, size) = (with_little_memory(store, ""), 600_000);
        server.ann().put("/f", noise(1, size)).expect(201);
        let mut client = Http2::connect(server.port);
        (0..CROWD).for_each(|_| client.get("/f"));
        assert_held_back(&server);
        client.open_windows();
        assert!(client.receives(CROWD * size));
        drop(client);
        assert_all_comes_back(&server);
    }
}

#[test]
fn stalled_thumbnails_wait_their_turn_and_all_arrive() {
    let (server, path) = (with_little_memory("root", ""), "/f.png?thumbnail=400");
    let picture = image::RgbaImage::from_raw(400, 400, noise(1, 400 * 400 * 4)).unwrap();
    picture.save(server.path("root/f.png")).unwrap();
    let size = server.ann().get(path).expect(200).body.len();
    let mut client = Http2::connect(server.port);
    (0..CROWD).for_each(|_| client.get(path));
    assert_held_back(&server);
    client.open_windows();
    assert!(client.receives(CROWD * size));
    drop(client);
    assert_all_comes_back(&server);
}

#[test]
fn stalled_zips_xml_bodies_and_heads_stay_within_a_share() {
    let server = with_little_memory("root", "");
    server.write("root/f", noise(1, 2 << 20));
    let mut zips = Http2::connect(server.port);
    (0..CROWD).for_each(|_| zips.get("/?zip"));
    assert_held_back(&server);
    drop(zips);
    assert_all_comes_back(&server);

    let bodies: Vec<_> = (0..CROWD).map(|_| large_propfind(&server).begin(100).unwrap()).collect();
    assert_held_back(&server);
    std::thread::scope(|scope| {
        for body in bodies {
            scope.spawn(|| assert_eq!(body.finish().status, 207));
        }
    });
    assert_all_comes_back(&server);

    let unfinished_head = |_| {
        let mut wire = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        write!(wire, "GET / HTTP/1.1\r\nX: {}", "x".repeat(50_000)).map(|()| wire).unwrap()
    };
    let heads: Vec<_> = (0..CROWD).map(unfinished_head).collect();
    assert_held_back(&server);
    drop(heads);
    assert_all_comes_back(&server);
    server.ann().get("/f").with("X", "x".repeat(200_000)).expect(200);
}

#[test]
fn a_wait_that_lasts_too_long_is_refused_with_its_cause() {
    let server = with_little_memory("root", "");
    let _held: Vec<_> = (0..CROWD).map(|_| large_propfind(&server).begin(100).unwrap()).collect();
    eventually("the crowd to wait", || server.metric("buffer_waiters") > 0);
    // Those that have begun keep their long timeout.
    server.reload(&format!("{}stall_timeout = '1s'", server.read("ourdav.toml")));
    let refusal = large_propfind(&server).expect(503);
    assert_contains(&refusal.text(), "limits.memory");
    assert_eq!(refusal.header("Retry-After"), "5");
}

#[test]
fn a_budget_too_small_to_work_is_refused() {
    let server = Server::configured("[limits]\nmemory = '1MB'");
    assert_contains(&server.command(&["serve", "--config", "ourdav.toml"], "").1, "at least 16MiB");
}
