//! What a crowd or a reload must not cut off.

use std::io::Write;
use std::net::TcpStream;

use crate::support::{Http2, Server, eventually, noise};

#[test]
fn at_the_connection_limit_a_download_that_waits_for_flow_control_stays() {
    // The smaller file is wholly in hyper's buffer, so only its bytes tell that it is unsent.
    for size in [100_000, 3 << 20] {
        let server =
            Server::configured("store = 'root'\n[limits]\nconnections = 2").with_users().started();
        server.write("root/f", noise(1, size));
        let mut download = Http2::connect(server.port);
        download.get("/f");
        assert!(download.receives(Http2::WINDOW_BYTES));
        // Each of these gets in only once an idle connection has been closed.
        for _ in 0..2 {
            let _idle = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
            server.bob().request("OPTIONS", "/").expect(200);
        }
        download.open_windows();
        assert!(download.receives(size - Http2::WINDOW_BYTES));
    }
}

#[test]
fn a_download_whose_window_never_opens_is_cut_as_stalled() {
    let settings =
        "store = 'root'\nadmins = 'ann'\n[limits]\nstall_timeout = '1s'\nidle_timeout = '1h'";
    let server = Server::configured(settings).with_users().started();
    server.write("root/f", noise(1, 1 << 20));
    let mut download = Http2::connect(server.port);
    download.get("/f");
    assert!(download.receives(Http2::WINDOW_BYTES));
    eventually("its memory to come back", || server.metric("buffer_bytes") == 0);
}

#[test]
fn a_mount_that_is_removed_and_added_again_comes_back_during_a_transfer() {
    let (without, content) = ("store = 'root'", noise(1, 12 << 20));
    let with = format!("{without}\n[[mounts]]\npath = '/db'\nstore = 'db:store'");
    let server = Server::configured(&with).with_users().started();
    let remove_and_add = || {
        server.reload(without);
        server.ann().get("/db/").expect(404);
        server.reload(&with);
        server.ann().get("/db/").expect(200);
    };
    let upload = server.ann().put("/db/f", &content).admitted();
    remove_and_add();
    assert_eq!(upload.finish().status, 201);

    let mut download = Http2::connect(server.port);
    download.get("/db/f");
    assert!(download.receives(Http2::WINDOW_BYTES));
    remove_and_add();
    remove_and_add();
    server.reload(without);
    download.open_windows();
    assert!(download.receives(content.len() - Http2::WINDOW_BYTES));
    eventually("the store to close", || !server.path("store/control.sock").exists());

    server.reload(&with);
    remove_and_add();
    server.ann().holds("/db/f", content);
}

#[test]
fn one_user_cannot_take_all_connections() {
    let server =
        Server::configured("store = 'root'\n[limits]\nconnections = 16").with_users().started();
    let put = |name: usize| server.ann().put(&format!("/{name}"), "content");
    let stalled: Vec<_> = (0..12).map(|name| put(name).admitted()).collect();
    put(12).refused(503, "too many of limits.connections");
    server.bob().make(&["/bob"]);
    stalled.into_iter().for_each(|upload| assert_eq!(upload.finish().status, 201));
    eventually("her share to come back", || put(12).send().status == 201);
}

#[test]
fn a_connection_that_keeps_asking_gives_way_to_one_that_waits() {
    let server =
        Server::configured("store = 'root'\n[limits]\nconnections = 1").with_users().started();
    let busy = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| server.bob().request("OPTIONS", "/").expect(200));
        eventually("the other's turn", || {
            let _ = (&busy).write_all(b"GET /.ourdav/health HTTP/1.1\r\nHost: h\r\n\r\n");
            waiting.is_finished()
        });
    });
}

#[test]
fn nor_can_one_address_without_a_login() {
    let settings = "store = 'root'\ntrusted_proxies = ['127.0.0.1']\n[limits]\nconnections = 16";
    let server = Server::configured(settings).with_users().started();
    let health = |from| server.anonymous().with("X-Forwarded-For", from).get("/.ourdav/health");
    let wires = [(); 12].map(|()| TcpStream::connect(("127.0.0.1", server.port)).unwrap());
    wires.iter().for_each(|wire| assert_eq!(health("192.0.2.1").send_on(wire).status, 200));
    health("192.0.2.1").refused(503, "too many of limits.connections");
    health("192.0.2.2").expect(200);
}
