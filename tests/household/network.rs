use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::support::{Server, assert_contains, eventually, noise, shell};

fn connect(server: &Server, first_bytes: &str) -> TcpStream {
    let mut wire = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    wire.set_read_timeout(Some(Duration::from_secs(60)))
        .and_then(|()| wire.write_all(first_bytes.as_bytes()))
        .unwrap();
    wire
}

#[test]
fn a_thousand_idle_or_stalled_connections_keep_nobody_out() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    for settings in ["", "[limits]\nconnections = 400"] {
        let server = Server::configured(settings).with_users().started();
        let idle: Vec<_> = (0..900).map(|n| connect(&server, ["", "GET / HT"][n % 2])).collect();
        let stalled: Vec<_> = (0..100)
            .map(|n| server.ann().put(&format!("/{n}"), "body").begin(1).unwrap())
            .collect();
        server.ann().make(&["/f"]);
        assert!(stalled.into_iter().all(|upload| upload.finish().status == 201));
        drop(idle);
    }
}

#[test]
fn idle_and_stalled_peers_are_cut_but_slow_ones_are_not() {
    let server =
        Server::configured("admins = 'ann'\n[limits]\nidle_timeout = '1s'\nstall_timeout = '3s'")
            .with_users()
            .started();
    let (dav, large) = (server.ann(), noise(1, 30 << 20));
    dav.put("/large", &large).expect(201);
    let (idle, mut stalled_upload, stalled_download) = (
        connect(&server, "GET / HT"),
        dav.put("/f", "body").begin(1).unwrap(),
        dav.get("/large").begin(0).unwrap(),
    );
    let (mut slow_upload, mut slow_download) = (
        dav.put("/slow", [0; 40]).begin(0).unwrap(),
        dav.get("/large").with("Connection", "close").begin(0).unwrap(),
    );
    let mut received = vec![0; 40 * 100_000];
    for piece in received.chunks_mut(100_000) {
        slow_upload.send_more(1);
        slow_download.wire.read_exact(piece).unwrap();
        std::thread::sleep(Duration::from_millis(150));
    }
    slow_download.wire.read_to_end(&mut received).unwrap();
    assert!(received.ends_with(&large) && slow_upload.finish().status == 201);
    assert_eq!(stalled_upload.reply().unwrap().status, 408);
    eventually("the others to be cut", || server.metric("connections") == 1);
    drop((idle, stalled_download));
}

#[test]
fn cors_is_for_named_origins_only() {
    let server = Server::with(&["root", "--cors-origin", "https://app.example/"]);
    let preflight = |origin| {
        server
            .anonymous()
            .request("OPTIONS", "/f")
            .with("Origin", origin)
            .with("Access-Control-Request-Method", "PUT")
            .with("Access-Control-Request-Headers", "authorization")
    };
    let allowed = preflight("https://app.example").expect(204);
    assert_eq!(
        [
            allowed.header("Access-Control-Allow-Origin"),
            allowed.header("Access-Control-Allow-Headers")
        ],
        ["https://app.example", "authorization"]
    );
    assert_eq!(
        preflight("https://evil.example").expect(403).find_header("Access-Control-Allow-Origin"),
        None
    );
    assert_contains(
        &server
            .ann()
            .put("/f", "")
            .with("Origin", "https://app.example")
            .expect(201)
            .header("Access-Control-Expose-Headers"),
        "ETag",
    );
    server.anonymous().request("OPTIONS", "/").with("Origin", "https://app.example").expect(401);
    let own =
        server.ann().request("OPTIONS", "/").with("Origin", "https://app.example").expect(200);
    assert_contains(&own.header("DAV"), "1, 2");
    assert_eq!(own.header("Access-Control-Allow-Origin"), "https://app.example");
    let unreadable = server.ann().get("/%zz").with("Origin", "https://app.example").expect(400);
    assert_eq!(unreadable.header("Access-Control-Allow-Origin"), "https://app.example");
    let foreign = server.ann().get("/f").with("Origin", "https://evil.example").expect(200);
    assert_eq!(foreign.find_header("Access-Control-Allow-Origin"), None);
}

#[test]
fn health_metrics_and_json_logs() {
    let mut server = Server::configured(
        "store = 'root'\nadmins = 'ann'\nmetrics_token = 'token'\nlog_format = 'json'",
    )
    .with_users()
    .started();
    server.anonymous().holds("/.ourdav/health", "ok\n");
    assert_eq!(server.run(&["health", "--port", &server.port.to_string()]), "ok");
    server.ann().with("X-Forwarded-For", "192.0.2.1").put("/\"quoted\"", "12345").expect(201);
    server.ann().request("INVENTED", "/").expect(501);
    let metrics = server
        .anonymous()
        .with("Authorization", "Bearer token")
        .get("/.ourdav/metrics")
        .expect(200)
        .text();
    for line in [
        r#"ourdav_requests_total{method="PUT",status="201"} 1"#,
        r#"method="other""#,
        "ourdav_received_bytes_total 5\n",
    ] {
        assert_contains(&metrics, line);
    }
    server.bob().get("/.ourdav/metrics").expect(403);
    server.anonymous().with("Authorization", "Bearer wrong").get("/.ourdav/metrics").expect(401);
    std::fs::remove_dir_all(server.path("root")).unwrap();
    server.anonymous().get("/.ourdav/health").refused(503, "unavailable");
    server.stop();
    let lines: Vec<serde_json::Value> =
        server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let put = lines.iter().find(|line| line["method"] == "PUT").unwrap();
    assert_eq!([&put["path"], &put["user"], &put["address"]], ["/\"quoted\"", "ann", "127.0.0.1"]);
}

#[test]
fn basic_auth_in_the_clear_beyond_loopback_is_warned_of() {
    for (address, is_warned) in [("0.0.0.0:0", true), ("127.0.0.2:0", false)] {
        let mut server = Server::prepare(&["root"]).with_users();
        server.arguments.extend(["--listen".into(), address.into()]);
        server.start();
        server.stop();
        assert_eq!(server.log().contains("in the clear"), is_warned);
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn a_reload_takes_up_a_new_certificate() {
    let settings = "store = 'root'\n[tls]\ncert = 'cert.pem'\nkey = 'key.pem'";
    let server = Server::configured(settings).with_users();
    let issue = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem";
    shell(server.home(), issue);
    let server = server.started();
    let fetch = |trusted| {
        format!(
            "curl -sS --fail --noproxy '*' --cacert {trusted} -u ann:pass:one https://127.0.0.1:{}/",
            server.port
        )
    };
    shell(
        server.home(),
        &format!("{}; cp cert.pem first.pem; {issue}; {}", fetch("cert.pem"), fetch("first.pem")),
    );
    server.reload(settings);
    server.write("key.pem", "broken");
    server.reload(settings);
    shell(server.home(), &fetch("cert.pem"));
    server.ann().get("/").refused(400, "use https://");
    server.anonymous().holds("/.ourdav/health", "ok\n");
}
