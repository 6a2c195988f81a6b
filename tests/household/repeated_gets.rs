//! A connection that fetches file after file gets what a new one would.

use std::net::TcpStream;

use crate::support::{Backend, Client, Reply, Server, eventually};

/// One client's requests over one connection.
struct Fetcher(Client, TcpStream);

impl Fetcher {
    /// It has fetched `path`.
    fn after(server: &Server, client: Client, path: &str) -> Self {
        let fetcher = Self(client, TcpStream::connect(("127.0.0.1", server.port)).unwrap());
        assert_eq!([path; 2].map(|path| fetcher.status(path)), [200; 2]);
        fetcher
    }

    fn get(&self, path: &str) -> Reply {
        self.0.get(path).send_on(&self.1)
    }

    fn status(&self, path: &str) -> u16 {
        self.get(path).status
    }
}

/// All but the date, and a page's nonce and free space.
fn lasting_part(mut reply: Reply) -> String {
    reply.headers.retain(|(name, _)| name != "Date");
    let whole = format!("{} {:?} {}", reply.status, reply.headers, reply.text());
    let nonce = whole.split_once("'nonce-").and_then(|(_, rest)| rest.split('\'').next());
    let lines = whole.split_inclusive('\n').filter(|line| !line.contains("Space used"));
    lines.collect::<String>().replace(nonce.unwrap_or_default(), "")
}

#[test]
fn every_kind_of_path_is_answered_alike() {
    let rules = "prefix = '/dav'
        rules = [
          { path = '/', write = 'ann', read = '*' },
          { path = '/closed', write = 'ann' },
          { path = '/public', write = 'ann', read = 'anonymous' },
        ]";
    for backend in [Backend::Local, Backend::Db] {
        let mut server = Server::configured(rules).with_users();
        server.arguments.extend(backend.arguments().iter().map(ToString::to_string));
        let server = server.started();
        let ann = server.ann();
        ann.make(&["/dav/closed/", "/dav/closed/f", "/dav/public/", "/dav/public/f"]);
        ann.make(&["/dav/a%20b.html", "/dav/caf%C3%A9"]);
        ann.put("/dav/empty", "").expect(201);
        ann.put("/dav/large", vec![7; 1 << 20]).expect(201);
        let paths = "/dav/closed/f /dav/closed/none /dav/a%20b.html /dav/cafe%CC%81 /dav/empty \
            /dav/large /dav/none /dav/public /dav/public/f/ /dav//public/./f /dav/public/../empty \
            /dav/% /dav/empty?download /public/f /davpublic/f /.ourdav/health /dav/.ourdav/shares \
            /dav/%2Eourdav/health";
        for client in [ann, server.bob(), server.anonymous()] {
            let fetcher = Fetcher::after(&server, client.clone(), "/dav/public/f");
            for path in paths.split(' ') {
                let [again, anew] = [fetcher.get(path), client.get(path).send()].map(lasting_part);
                assert!(again == anew, "{path}:\n{again:.500}\n{anew:.500}");
            }
        }
    }
}

#[test]
fn a_login_ends_at_once() {
    let server = Server::with(&[]);
    let as_carol = |password: &str| server.anonymous().login("carol", password);
    assert_eq!(server.command(&["user", "add", "carol"], "first\n").0, Some(0));
    as_carol("first").make(&["/f"]);
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    let [own, phone] = ["first", &phone].map(|it| Fetcher::after(&server, as_carol(it), "/f"));
    assert_eq!(as_carol("frist").get("/f").send_on(&own.1).status, 401);
    server.run(&["user", "device", "remove", "carol", "phone"]);
    assert_eq!([phone.status("/f"), own.status("/f")], [401, 200]);
    assert_eq!(server.command(&["user", "passwd", "carol"], "second\n").0, Some(0));
    assert_eq!(own.status("/f"), 401);
}

#[test]
fn a_reload_counts_at_once_even_while_an_older_request_is_under_way() {
    let settings = |readers: &str, password: &str| {
        format!(
            "mounts = [{{ path = '/', store = 'root' }}]
             users.carol.password = '{password}'
             rules = [{{ path = '/', write = ['ann', 'carol'], read = [{readers}] }}]"
        )
    };
    let server =
        Server::configured(&settings("'bob', 'anonymous'", "first")).with_users().started();
    server.ann().make(&["/f"]);
    let clients = [server.bob(), server.anonymous(), server.anonymous().login("carol", "first")];
    let fetchers = clients.map(|client| Fetcher::after(&server, client, "/f"));
    let older = server.ann().put("/g", "x").admitted();
    server.reload(&settings("", "second"));
    assert_eq!(fetchers.map(|fetcher| fetcher.status("/f")), [403, 401, 401]);
    assert_eq!(older.finish().status, 201);
}

#[test]
fn each_is_fresh_and_is_logged_once() {
    for server in Server::each() {
        server.ann().make(&["/f"]);
        let fetcher = Fetcher::after(&server, server.ann(), "/f");
        server.ann().put("/f", "new").expect(204);
        assert_eq!(fetcher.get("/f").text(), "new");
        server.ann().delete("/f").expect(204);
        assert_eq!(fetcher.status("/f"), 404);
        eventually("the last line", || server.log().contains("status=404"));
        let log = server.log();
        let count = |status| {
            let words =
                format!("address=127.0.0.1 method=GET path=\"/f\" status={status} user=\"ann\"");
            log.matches(&words).count()
        };
        assert_eq!([200, 404].map(count), [3, 1], "{log}");
    }
}
