//! The server as a library: its examples, its router in an application, and the dav-server adapter.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::http::request::Parts;
use ourdav::vfs_core::{MemoryFs, VfsExt};
use ourdav::{Authenticator, Identity};
use tokio::runtime::Runtime;

use crate::protocol::uploads::{is_sent_to, piece};
use crate::support::{Client, Running, assert_contains, run};

fn example(name: &str) -> Command {
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_ourdav"));
    Command::new(binary.with_file_name("examples").join(name))
}

/// Serves until the runtime is dropped.
fn serve(app: axum::Router) -> (Runtime, u16) {
    let runtime = Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    runtime.spawn(async { axum::serve(listener, app).await });
    (runtime, port)
}

#[test]
#[ignore = "needs the examples built"]
fn the_examples_run() {
    assert_contains(
        &run(&mut example("filesystems")),
        "plan.txt (6 bytes)\nOn Monday it said: first",
    );
    assert_contains(&run(&mut example("new_backend")), "FlatFs conforms.");

    let (folder, mut url) = (tempfile::tempdir().unwrap(), String::new());
    let mut embedding = Running::start(example("embed").arg(folder.path()).stdout(Stdio::piped()));
    BufReader::new(embedding.0.stdout.take().unwrap()).read_line(&mut url).unwrap();
    let dav =
        Client::new(url.split([':', '/']).nth(4).unwrap().parse().unwrap()).login("ann", "secret");
    dav.make(&["/files/a"]);
    dav.rename("/files/a", "/files/b").expect(201);
    assert_eq!(dav.list("/files/", "1"), ["/files/b"]);
    assert!(folder.path().join("b").is_file());
    dav.holds("/", "The files are at /files/");
}

struct ByExtension;

#[ourdav::async_trait]
impl Authenticator for ByExtension {
    async fn authenticate(&self, request: &Parts) -> Option<Identity> {
        request.extensions.get().cloned()
    }
}

#[test]
fn the_router_nests_under_an_applications_layers_and_logins() {
    let dav = ourdav::Server::builder(Arc::new(MemoryFs::new()))
        .authenticator(ByExtension)
        .build()
        .unwrap();
    let as_user = |identity: Identity| dav.router().layer(axum::Extension(identity));
    let app = axum::Router::new()
        .nest_service("/own", as_user(Identity::new("ann")))
        .nest_service("/guest/view", as_user(Identity::new("guest").read_only()))
        .nest_service("/closed", dav.router());
    let (_runtime, port) = serve(app);
    let client = Client::new(port);
    client.make(&["/own/d/", "/own/d/f"]);
    assert_eq!(client.list("/guest/view/", "infinity"), ["/guest/view/d/", "/guest/view/d/f"]);
    assert_contains(
        &client.get("/guest/view/d/").expect(200).text(),
        "/guest/view/.ourdav/assets/",
    );
    client.delete("/guest/view/d/f").expect(403);
    client.get("/closed/d/f").expect(401);

    // The application decides how people sign in, which may well be by the browser's password box.
    let browser = client.navigating();
    assert!(browser.get("/closed/").expect(401).header("WWW-Authenticate").starts_with("Basic "));
    assert!(!browser.get("/own/").expect(200).text().contains("Sign out"));
    browser.get("/closed/.ourdav/sign-in").expect(404);
    browser.get("/own/.ourdav/account").expect(403);
}

/// Counts the requests, and leaves them to the server's own users.
struct Counting(Arc<AtomicUsize>);

#[ourdav::async_trait]
impl Authenticator for Counting {
    async fn authenticate(&self, _: &Parts) -> Option<Identity> {
        self.0.fetch_add(1, Relaxed);
        None
    }
}

#[test]
fn an_authenticator_is_asked_even_about_a_repeated_request() {
    let (runtime, asked) = (Runtime::new().unwrap(), Arc::<AtomicUsize>::default());
    let builder = ourdav::Server::builder(Arc::new(MemoryFs::new())).user("ann", "a");
    let server = builder.authenticator(Counting(asked.clone())).build().unwrap();
    let running = runtime.block_on(server.spawn("127.0.0.1:0")).unwrap();
    let wire = std::net::TcpStream::connect(running.address()).unwrap();
    let request = Client::new(running.address().port()).login("ann", "a").propfind("/", "0", "");
    assert_eq!([(); 3].map(|()| request.send_on(&wire).status), [207; 3]);
    assert_eq!(asked.load(Relaxed), 3);
}

#[test]
fn a_server_in_the_background_stops_when_told() {
    let (runtime, fs) = (Runtime::new().unwrap(), MemoryFs::new());
    let server = ourdav::Server::builder(Arc::new(fs.clone())).user("ann", "a").build().unwrap();
    let running = runtime.block_on(server.spawn("127.0.0.1:0")).unwrap();
    let dav = Client::new(running.address().port()).login("ann", "a");
    dav.make(&["/f"]);
    runtime.block_on(running.stop());
    assert!(dav.get("/f").try_send().is_err());
    assert_eq!(runtime.block_on(fs.file_read("/f")).unwrap(), b"/f");
}

#[test]
fn a_backend_that_cannot_stage_uploads_takes_them_in_pieces_all_the_same() {
    let server = ourdav::Server::builder(Arc::new(MemoryFs::new())).user("ann", "a");
    let (_runtime, port) = serve(server.build().unwrap().router());
    let dav = Client::new(port).login("ann", "a");
    dav.make(&["/f", "/g"]);
    for path in ["/f", "/g"] {
        piece(&dav, path, b"replaced", 0..3).expect(202);
        is_sent_to(piece(&dav, path, b"replaced", 2..8), 3);
        piece(&dav, path, b"replaced", 3..5).expect(202);
        dav.holds(path, path);
    }
    piece(&dav, "/f", b"replaced", 5..8).expect(204);
    dav.holds("/f", "replaced");
    dav.delete("/g/.ourdav/upload").expect(204);
    is_sent_to(piece(&dav, "/g", b"replaced", 5..8), 0);
}

#[cfg(feature = "dav-server")]
#[test]
fn a_file_from_before_1970_is_served_over_the_adapter() {
    let folder = tempfile::tempdir().unwrap();
    crate::support::shell(folder.path(), "printf old >scan; touch -d 1960-01-01 scan");
    let fs = ourdav::vfs_local::LocalFs::open(folder.path(), Default::default()).unwrap();
    let fs = Box::new(ourdav::DavAdapter::new(Arc::new(fs)));
    let handler = dav_server::DavHandler::builder().filesystem(fs).build_handler();
    let (_runtime, port) =
        serve(axum::Router::new().fallback(async move |request: axum::extract::Request| {
            handler.handle(request).await.map(axum::body::Body::new)
        }));
    Client::new(port).holds("/scan", "old");
    assert_eq!(Client::new(port).list("/", "1"), ["/scan"]);
}

#[cfg(feature = "dav-server")]
#[test]
#[ignore = "needs litmus"]
fn dav_servers_handler_works_over_the_adapter() {
    let folder = tempfile::tempdir().unwrap();
    let store = ourdav::vfs_db::DbFs::open(folder.path().join("store"), Default::default());
    let fs = ourdav::DavAdapter::new(Arc::new(Runtime::new().unwrap().block_on(store).unwrap()));
    let locks = dav_server::memls::MemLs::new();
    let handler = dav_server::DavHandler::builder()
        .filesystem(Box::new(fs))
        .locksystem(locks)
        .build_handler();
    let (_runtime, port) =
        serve(axum::Router::new().fallback(async move |request: axum::extract::Request| {
            handler.handle(request).await.map(axum::body::Body::new)
        }));
    let mut litmus = Command::new("litmus");
    litmus
        .env("TESTS", "basic copymove")
        .arg(format!("http://127.0.0.1:{port}/"))
        .current_dir(&folder);
    let report = run(&mut litmus);
    assert_contains(&report, "of 16 tests run: 16 passed");
    assert_contains(&report, "of 13 tests run: 13 passed");

    let dav = Client::new(port);
    dav.put("/f", "whole").expect(201);
    let mut cut_off = dav.put("/f", "never finished").begin(5).unwrap();
    cut_off.wire.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(cut_off.reply().map_or(true, |reply| reply.status >= 400));
    let short = dav.request("PUT", "/f").with("X-Expected-Entity-Length", 9).chunked(&["short"]);
    assert!(short.send().status >= 400);
    dav.put("/f", "W").with("Content-Range", "bytes 0-0/5").expect(204);
    dav.holds("/f", "Whole");
    assert_eq!(dav.get("/f").with("Range", "bytes=1-3").expect(206).text(), "hol");
    dav.proppatch("/f", "<p xmlns='urn:x'>blue</p>").expect(207);
    assert_eq!(dav.propfind("/f", "0", "<p xmlns='urn:x'/>").expect(207).texts("p")[0], "blue");
    dav.lock("/new", "exclusive").expect(201);
    dav.holds("/new", "");
}
