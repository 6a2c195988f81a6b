//! How often a request goes to PostgreSQL and back.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::services::Services;
use crate::support::{Request, Server, eventually, noise};

/// Copies bytes. The `pause` before each read lets what was sent together arrive together.
fn pass_on(
    mut from: TcpStream,
    mut to: TcpStream,
    pause: Duration,
    on_bytes: impl Fn(&[u8]) + Send + 'static,
) {
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 64 << 10];
        while from.peek(&mut buffer).is_ok() {
            std::thread::sleep(pause);
            let Ok(count @ 1..) = from.read(&mut buffer) else { break };
            on_bytes(&buffer[..count]);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// A node asks whether these documents have changed by the clock, and not for each request.
fn is_poll(bytes: &[u8]) -> bool {
    ["users", "rights"].iter().any(|name| String::from_utf8_lossy(bytes).contains(name))
}

/// Starts a proxy for a `port`, and gives its own. It counts each time that a client speaks again
/// after an answer.
fn counting_proxy(port: u16, round_trips: Arc<AtomicUsize>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own_port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { return };
            let (is_answered, round_trips) = (Arc::new(AtomicBool::new(true)), round_trips.clone());
            let answered = is_answered.clone();
            let (from, to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            pass_on(from, to, Duration::ZERO, move |_| answered.store(true, SeqCst));
            pass_on(client, server, Duration::from_millis(2), move |bytes| {
                let is_new = is_answered.swap(false, SeqCst) && !is_poll(bytes);
                round_trips.fetch_add(is_new.into(), SeqCst);
            });
        }
    });
    own_port
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_stat_takes_two_and_a_small_upload_six_at_any_depth() {
    let (services, round_trips) = (Services::without_s3(), Arc::new(AtomicUsize::new(0)));
    let port = counting_proxy(services.postgres_port, round_trips.clone());
    let url =
        services.url().replace(&format!(":{}/", services.postgres_port), &format!(":{port}/"));
    let blobs = format!("file://{}", services.path("blobs").display());
    let node = Server::with(&[&(url + "?sslmode=disable"), "--blobs", &blobs]);
    let dav = node.ann();
    dav.make(&["/a/", "/a/b/", "/a/b/c/", "/a/b/c/é/", "/a/b/c/é/f"]);
    // New connections and the node's background work only ever add to the count.
    let takes_at_most = |most: usize, status: u16, request: &dyn Fn(u64) -> Request| {
        eventually(&format!("a request of {most} round trips"), || {
            let before = round_trips.load(SeqCst);
            request(fastrand::u64(..)).expect(status);
            round_trips.load(SeqCst) - before <= most
        });
    };
    takes_at_most(2, 207, &|_| dav.propfind("/a/b/c/é/f", "0", ""));
    takes_at_most(2, 207, &|_| dav.propfind("/a/b/c/e\u{301}/", "0", ""));
    // One more gives the path's lock back, and is not waited for.
    takes_at_most(6 + 1, 201, &|n| dav.put(&format!("/a/b/c/é/{n}"), noise(n, 4096)));

    // The guess that a path passes no link costs nothing but time.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async {
        let address = services.url().parse().unwrap();
        let fs = ourdav::vfs_db::DbFs::connect(&address, Default::default()).await.unwrap();
        vfs_core::VfsExt::link_create(&fs, "/link", "a/b/c/é").await.unwrap();
    });
    let token = dav.lock("/a/b/", "exclusive").with("Depth", "infinity").expect(200).token();
    assert_eq!(dav.propfind("/link/f", "0", "").expect(207).texts("activelock").len(), 1);
    dav.put("/link/f", "new").expect(423);
    dav.put("/link/f", "new").token(&token).expect(204);
    dav.holds("/a/b/c/é/f", "new");
}
