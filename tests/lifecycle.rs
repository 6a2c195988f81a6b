//! Starting, logging, stopping and being killed.

use rustix::process::Signal;

use crate::support::{Backend, Server, assert_contains, eventually, noise};

#[test]
fn each_request_is_one_log_line_without_secrets() {
    let mut server = Server::on(Backend::Local);
    server.ann().put("/two%0Alines?key=hidden", "x").expect(201);
    server.anonymous().login("ann", "mistyped").get("/f").expect(401);
    server.stop();
    let everything = server.log() + &server.read("out");
    let lines: Vec<_> = everything.lines().filter(|line| line.contains("status=")).collect();
    assert_eq!(lines.len(), 2, "{everything}");
    assert_contains(lines[0], r#"method=PUT path="/two%0Alines" status=201 user="ann""#);
    for secret in ["pass:one", "mistyped", "YW5u", "hidden"] {
        assert!(!everything.contains(secret), "{everything}");
    }
}

#[test]
fn with_no_arguments_it_makes_a_store_and_shows_a_password_once() {
    let mut server = Server::prepare(&[]).started();
    let message = server.read("out");
    assert_contains(&message, &format!("mount -t davfs {}", server.url("/")));
    let password = message.split_once("password: ").unwrap().1.trim();
    server.anonymous().login("admin", password).make(&["/f"]);
    server.anonymous().get("/f").expect(401);
    assert_contains(&server.command(&["--port", "0"], "").1, "another process has the store open");
    server.stop();
    server.start();
    server.anonymous().login("admin", password).holds("/f", "/f");
    assert!(!server.read("out").contains("password: ") && !server.log().contains(password));
    assert_contains(&server.read("ourdav-data/state/users.json"), "$argon2id$");
}

#[test]
fn stopping_lets_an_upload_finish() {
    for mut server in Server::each() {
        let upload = server.ann().put("/f", "whole").admitted();
        server.signal(Signal::TERM);
        eventually("the port to close", || server.ann().get("/").try_send().is_err());
        assert_eq!(upload.finish().status, 201);
        assert!(server.wait().success());
        server.start();
        server.ann().holds("/f", "whole");
    }
}

/// Each writer overwrites one file and appends to another, until the server is killed.
#[test]
fn a_kill_loses_nothing_acknowledged_and_shows_nothing_half_done() {
    const START: usize = 1_200_000;
    const PIECE: usize = 300_000;
    let version = |writer: u64, n: usize| noise(writer << 32 | n as u64, 1 + n % 3 * PIECE);
    for mut server in Server::each() {
        let dav = server.ann();
        let progress = [0, 1, 2, 3].map(|_| std::sync::atomic::AtomicUsize::new(0));
        let done =
            |writer: u64| progress[writer as usize].load(std::sync::atomic::Ordering::SeqCst);
        std::thread::scope(|scope| {
            for writer in 0..4 {
                let (dav, progress) = (&dav, &progress[writer as usize]);
                dav.put(&format!("/log{writer}"), vec![0; START]).expect(201);
                scope.spawn(move || {
                    for n in 1..200 {
                        let append = dav
                            .request("PATCH", &format!("/log{writer}"))
                            .with("X-Update-Range", "append");
                        for request in [
                            dav.put(&format!("/f{writer}"), version(writer, n)),
                            append.body([n as u8; PIECE]),
                        ] {
                            let Ok(reply) = request.try_send() else { return };
                            assert!(reply.status < 300, "{}", reply.text());
                        }
                        progress.store(n, std::sync::atomic::Ordering::SeqCst);
                    }
                });
            }
            eventually("some writes", || (0..4).all(|writer| done(writer) >= 5));
            server.kill();
        });
        server.start();
        if server.path("store").exists() {
            server.run(&["check", "db:store"]);
        }
        let dav = server.ann();
        assert_eq!(dav.list("/", "1").len(), 8);
        for writer in 0..4 {
            let possible = done(writer)..=done(writer) + 1;
            let file = dav.get(&format!("/f{writer}")).expect(200).body;
            assert!(possible.clone().any(|n| file == version(writer, n)));
            let log = dav.get(&format!("/log{writer}")).expect(200).body;
            let pieces: Vec<_> = log[START..].chunks(PIECE).collect();
            assert!(possible.contains(&pieces.len()));
            assert!(pieces.iter().zip(1..).all(|(piece, n)| **piece == [n; PIECE]));
        }
    }
}

/// The settings come from outside the manifest, and nothing else would fail without them.
#[cfg(all(feature = "jemalloc", target_os = "linux", target_env = "gnu"))]
#[test]
fn threads_share_their_memory_and_give_it_back() {
    let mut command = crate::support::ourdav(&std::env::temp_dir());
    command.arg("--version").env("_RJEM_MALLOC_CONF", "confirm_conf:true");
    let confirmed = crate::support::run(&mut command);
    for setting in ["narenas:1", "tcache_max:8192", "dirty_decay_ms:1000"] {
        assert_contains(&confirmed, &format!("Set conf value: {setting}\n"));
    }
}
