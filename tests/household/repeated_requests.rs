//! A connection that asks for file after file gets what a new one would.

use std::net::TcpStream;

use serde_json::Value;

use crate::support::{Backend, Client, Reply, Request, Server, eventually};
use crate::web::shares::link;

type Ask = fn(&Client, &str) -> Request;
/// With the status of a success.
type Kind = (Ask, u16);

const GET: Ask = Client::get;
const FIND_ALL: Ask = |client, path| client.propfind(path, "0", "");
const LIST_SOME: Ask = |client, path| {
    client.propfind(path, "1", "<getetag/><lockdiscovery/><current-user-privilege-set/><none/>")
};
const KINDS: [Kind; 3] = [(GET, 200), (FIND_ALL, 207), (LIST_SOME, 207)];

/// One client's requests of one kind over one connection.
struct Fetcher(Client, TcpStream, Ask);

impl Fetcher {
    /// It has asked for `path` so often. The second time sets the precedent.
    fn after(server: &Server, client: Client, kind: Kind, path: &str, times: usize) -> Self {
        let fetcher = Self(client, TcpStream::connect(("127.0.0.1", server.port)).unwrap(), kind.0);
        (0..times).for_each(|_| assert_eq!(fetcher.status(path), kind.1));
        fetcher
    }

    fn ask(&self, path: &str) -> Reply {
        self.2(&self.0, path).send_on(&self.1)
    }

    fn status(&self, path: &str) -> u16 {
        self.ask(path).status
    }
}

/// All but the date, a lock's time, and a page's nonce and free space.
fn lasting_part(mut reply: Reply) -> String {
    reply.headers.retain(|(name, _)| name != "Date");
    let whole = format!("status {} {:?} {}", reply.status, reply.headers, reply.text());
    let nonce = whole.split_once("'nonce-").and_then(|(_, rest)| rest.split('\'').next());
    let lines = whole.split_inclusive('\n').filter(|line| !line.contains("Space used"));
    let lasting = lines.collect::<String>().replace(nonce.unwrap_or_default(), "");
    let digits = |c: char| c.is_ascii_digit();
    lasting.split("Second-").map(|part| part.trim_start_matches(digits)).collect::<String>()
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
        ann.lock("/dav/public/f", "shared").expect(200);
        let paths = "/dav/closed/f /dav/closed/none /dav/a%20b.html /dav/cafe%CC%81 /dav/empty \
            /dav/large /dav/none /dav/public /dav/public/f/ /dav//public/./f /dav/public/../empty \
            /dav/% /dav/empty?download /public/f /davpublic/f /.ourdav/health /dav/.ourdav/shares \
            /dav/%2Eourdav/health /dav /dav/ /dav/closed/";
        let old_office = server.bob().with("User-Agent", "Microsoft Data Access Internet");
        for client in [ann, server.bob(), old_office, server.anonymous()] {
            for kind @ (ask, _) in KINDS {
                let fetcher = Fetcher::after(&server, client.clone(), kind, "/dav/public/f", 2);
                for path in paths.split(' ') {
                    let [again, anew] =
                        [fetcher.ask(path), ask(&client, path).send()].map(lasting_part);
                    assert!(again == anew, "{path}:\n{again:.2000}\n{anew:.2000}");
                }
            }
        }
    }
}

fn before_and_with_a_precedent() -> impl Iterator<Item = (Kind, usize)> {
    KINDS.into_iter().flat_map(|kind| [(kind, 1), (kind, 2)])
}

#[test]
fn a_login_ends_at_once() {
    for (kind @ (ask, success), times) in before_and_with_a_precedent() {
        let server = Server::with(&[]);
        let as_carol = |password: &str| server.anonymous().login("carol", password);
        assert_eq!(server.command(&["user", "add", "carol"], "first\n").0, Some(0));
        as_carol("first").make(&["/f"]);
        let phone = server.run(&["user", "device", "add", "carol", "phone"]);
        let [own, phone] =
            ["first", &phone].map(|it| Fetcher::after(&server, as_carol(it), kind, "/f", times));
        assert_eq!(ask(&as_carol("frist"), "/f").send_on(&own.1).status, 401);
        server.run(&["user", "device", "remove", "carol", "phone"]);
        assert_eq!([phone.status("/f"), own.status("/f")], [401, success]);
        assert_eq!(server.command(&["user", "passwd", "carol"], "second\n").0, Some(0));
        assert_eq!(own.status("/f"), 401);
    }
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
    let of_each =
        |(kind, times)| clients.clone().map(|it| Fetcher::after(&server, it, kind, "/f", times));
    let fetchers: Vec<_> = before_and_with_a_precedent().map(of_each).collect();
    let older = server.ann().put("/g", "x").admitted();
    server.reload(&settings("", "second"));
    // Only a caller whom the new settings know can set a precedent.
    server.anonymous().login("carol", "second").get("/f").expect(200);
    server.bob().get("/f").expect(403);
    for fetchers in fetchers {
        assert_eq!(fetchers.map(|fetcher| fetcher.status("/f")), [403, 401, 401]);
    }
    assert_eq!(older.finish().status, 201);
}

#[test]
fn callers_who_share_a_connection_keep_their_own_rights() {
    let server = Server::with(&[]);
    assert_eq!(server.command(&["user", "add", "carol"], "own\n").0, Some(0));
    let reading = server.run(&["user", "device", "add", "carol", "tv", "--read-only"]);
    let callers = [("own", true), (&reading, false)];
    let wire = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    for turn in [0, 0, 0, 1, 1, 1, 0, 1, 0, 0, 1, 1] {
        let (password, may_write) = callers[turn];
        let reply = LIST_SOME(&server.anonymous().login("carol", password), "/").send_on(&wire);
        assert_eq!((reply.status, reply.text().contains("<D:write/>")), (207, may_write));
    }
}

#[test]
fn a_share_link_lends_nothing_to_the_next_path() {
    let server = Server::with(&[]);
    server.ann().make(&["/shared/", "/shared/f", "/f"]);
    let shared = link(&server.ann(), "/shared", "read", Value::Null) + "f";
    for kind @ (_, success) in KINDS {
        let guest = Fetcher::after(&server, server.anonymous(), kind, &shared, 3);
        let statuses = ["/f", "/shared/f", &shared].map(|path| guest.status(path));
        assert_eq!(statuses, [401, 401, success]);
    }
}

#[test]
fn finder_is_still_spared_the_quota() {
    let server = Server::with(&[]);
    let quota: Ask = |client, path| client.propfind(path, "0", "<quota-used-bytes/>");
    for (agent, status) in [("WebDAVFS/3.0.0", 404), ("davfs2/1.6.1", 200)] {
        let client = server.ann().with("User-Agent", agent);
        let fetcher = Fetcher::after(&server, client, (quota, 207), "/", 2);
        assert_eq!(fetcher.ask("/").statuses("quota-used-bytes"), [status], "{agent}");
    }
}

#[test]
fn a_listing_in_chunks_is_whole_and_leaves_the_connection_usable() {
    for server in Server::each() {
        let ann = server.ann();
        ann.make(&["/d/", "/f"]);
        (0..200).for_each(|number| ann.make(&[&format!("/d/{number:0200}")]));
        let names: Ask = |client, path| client.propfind(path, "1", "<displayname/><getetag/>");
        let fetcher = Fetcher::after(&server, ann.clone(), (names, 207), "/f", 2);
        let again = fetcher.ask("/d/");
        assert_eq!(
            (again.header("Transfer-Encoding"), again.hrefs().len()),
            ("chunked".into(), 201)
        );
        assert!(lasting_part(again) == lasting_part(names(&ann, "/d/").send()));
        assert_eq!(fetcher.ask("/f").hrefs(), ["/f"]);
    }
}

#[test]
fn each_is_fresh_and_is_logged_once() {
    for server in Server::each() {
        server.ann().make(&["/f"]);
        let [fetcher, finder] =
            [KINDS[0], KINDS[1]].map(|kind| Fetcher::after(&server, server.ann(), kind, "/f", 2));
        server.ann().put("/f", "new").expect(204);
        assert_eq!(fetcher.ask("/f").text(), "new");
        assert_eq!(finder.ask("/f").texts("getcontentlength"), ["3"]);
        server.ann().delete("/f").expect(204);
        assert_eq!([fetcher.status("/f"), finder.status("/f")], [404; 2]);
        eventually("the last lines", || server.log().matches("status=404").count() >= 2);
        let log = server.log();
        let count = |(method, status)| {
            let words = format!(
                "address=127.0.0.1 method={method} path=\"/f\" status={status} user=\"ann\""
            );
            log.matches(&words).count()
        };
        let lines = [("GET", 200), ("GET", 404), ("PROPFIND", 207), ("PROPFIND", 404)];
        assert_eq!(lines.map(count), [3, 1, 3, 1], "{log}");
    }
}
