use std::fs::{File, Permissions};
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use super::{block, replaced};
use crate::programs::litmus;
use crate::programs::nginx::Nginx;
use crate::support::{Client, Running, Server, assert_contains, eventually, free_port, noise};

const PAGE: &str = "docs/proxies.md";

/// A server that is started as the page says, and the page's block for a proxy in front of it.
fn recipe(store: &str, language: &str) -> (Server, String) {
    let mut server = Server::prepare(&[store]).with_users();
    // Apache gives up root.
    std::fs::set_permissions(server.home(), Permissions::from_mode(0o755)).unwrap();
    let home = server.home().display().to_string();
    let [command, block] =
        ["sh", language].map(|it| replaced(&block(PAGE, it), "/run/ourdav", &home));
    let arguments = command.strip_prefix("ourdav serve").unwrap().split_whitespace();
    server.arguments.extend(arguments.map(String::from));
    (server.started(), block)
}

fn start(command: &mut Command, port: u16) -> Running {
    let mut proxy = Running::start(command.stdout(Stdio::null()));
    eventually("the proxy to listen", || {
        assert!(proxy.0.try_wait().unwrap().is_none(), "{command:?} has ended");
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    proxy
}

/// Does what clients do through a proxy that compresses. Gives the ETag of a compressed answer.
fn works_through(server: &Server, port: u16) -> String {
    litmus(server.home(), &format!("http://127.0.0.1:{port}/dav/"));
    let (anyone, large) = (Client::new(port), noise(1, 3 << 20));
    let dav = anyone.clone().login("ann", "pass:one");
    let odd = "/dav/50%25%20a+b%3F%23;%C3%A9";
    dav.put(odd, &large).expect(201);
    dav.rename(odd, "/dav/large").expect(201);
    dav.holds("/dav/large", &large);
    dav.request("PUT", "/dav/piped").chunked(&["one ", "two"]).expect(201);
    dav.holds("/dav/piped", "one two");

    // What a client says of itself is not believed.
    let claims =
        [("For", "192.0.2.7"), ("Prefix", "/other"), ("Proto", "https"), ("Host", "other.test:1")];
    let claiming = claims
        .iter()
        .fold(anyone, |client, (name, value)| client.with(&format!("X-Forwarded-{name}"), value));
    claiming.clone().login("ann", "wrong").get("/dav/").expect(401);
    eventually("the log line", || server.log().contains("login failed"));
    assert_contains(&server.log(), "login failed address=127.0.0.1 ");
    let form = claiming.post("/dav/.ourdav/sign-in", &[("name", "ann"), ("password", "pass:one")]);
    let signed_in = form.clone().with("Origin", format!("http://127.0.0.1:{port}")).expect(303);
    assert_eq!(signed_in.header("Location"), "/dav/");
    assert!(!signed_in.header("Set-Cookie").contains("Secure"));
    form.with("Origin", "http://other.test:1").expect(403);

    dav.put("/dav/notes.txt", "a line\n".repeat(1000)).expect(201);
    let fetched = dav.get("/dav/notes.txt").with("Accept-Encoding", "gzip").expect(200);
    assert_eq!(fetched.header("Content-Encoding"), "gzip");
    let etag = fetched.header("ETag");
    dav.put("/dav/notes.txt", "saved").with("If-Match", &etag).expect(204);
    dav.put("/dav/notes.txt", "stale").with("If-Match", &etag).expect(412);
    dav.holds("/dav/notes.txt", "saved");
    etag
}

#[test]
#[ignore = "needs nginx and litmus"]
fn nginx() {
    let (server, block) = recipe("db:store", "nginx");
    let nginx = Nginx::serving(server.home(), |address| {
        format!("server {{ listen {address}; gzip on; gzip_types text/plain; {block} }}")
    });
    assert!(works_through(&server, nginx.port).starts_with("W/\""));
    server.ann().request("OPTIONS", "/").expect(200);
    server.ann().get("/other").refused(404, "/dav/");
}

/// Once nginx has buffered all that it may, it stops reading, which the server takes for a stall.
#[test]
#[ignore = "needs nginx"]
fn nginx_does_not_buffer_a_download() {
    const SIZE: u64 = 64 << 20;
    const BUFFERED: &str = "buffered to a temporary file";
    let (server, block) = recipe("root", "nginx");
    File::create(server.path("root/large")).unwrap().set_len(SIZE).unwrap();
    let through = |settings: &str| {
        let nginx = Nginx::serving(server.home(), |address| {
            format!("server {{ listen {address}; {settings} {block} }}")
        });
        let dav = Client::new(nginx.port).login("ann", "pass:one");
        (dav.get("/dav/large").with("Connection", "close").begin(0).unwrap(), nginx)
    };
    let (download, nginx) = through("");
    // Single bytes make a client that is far slower than the server.
    let (mut wire, mut received) = (download.wire.into_inner(), Vec::new());
    (0..200_000).for_each(|_| wire.read_exact(&mut [0]).unwrap());
    assert!(wire.read_to_end(&mut received).unwrap() as u64 + 200_000 > SIZE);
    assert!(!server.read("nginx.log").contains(BUFFERED));
    drop(nginx);

    let _unread = through("proxy_ignore_headers X-Accel-Buffering;");
    eventually("buffering without the header", || server.read("nginx.log").contains(BUFFERED));
}

#[test]
#[ignore = "needs Caddy and litmus"]
fn caddy() {
    let ((server, block), port) = (recipe("db:store", "caddyfile"), free_port());
    server.write(
        "Caddyfile",
        format!(
            "{{\nadmin off\nauto_https off\n}}\nhttp://127.0.0.1:{port} {{\nbind 127.0.0.1\nencode gzip\n{block}}}\n"
        ),
    );
    let mut caddy = Command::new("caddy");
    caddy.arg("run").current_dir(server.home()).stderr(Stdio::null());
    caddy.envs(["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, server.home())));
    let _caddy = start(&mut caddy, port);
    works_through(&server, port);
}

#[test]
#[ignore = "needs Apache and litmus"]
fn apache() {
    let ((server, block), port) = (recipe("db:store", "apache"), free_port());
    let modules =
        ["mpm_event", "authz_core", "proxy", "proxy_http", "headers", "filter", "deflate"]
            .map(|name| {
                format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n")
            })
            .concat();
    server.write(
        "apache.conf",
        format!(
            "{modules}ServerName localhost\nListen 127.0.0.1:{port}\nUser #65534\nGroup #65534
            PidFile apache.pid\nErrorLog apache.log\nDefaultRuntimeDir .
            <VirtualHost *>\nAddOutputFilterByType DEFLATE text/plain\n{block}</VirtualHost>\n"
        ),
    );
    let mut apache = Command::new("/usr/sbin/apache2");
    let _apache = start(apache.args(["-X", "-f", "apache.conf", "-d"]).arg(server.home()), port);
    assert!(works_through(&server, port).ends_with("-gzip\""));
}
