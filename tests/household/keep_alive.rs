//! A connection that is kept alive carries no login, right or content over to its next request.

use std::net::TcpStream;

use serde_json::Value;

use crate::support::{Client, Reply, Request, Server, eventually};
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
    /// It has asked for `path` twice.
    fn after(server: &Server, client: Client, kind: Kind, path: &str) -> Self {
        let fetcher = Self(client, TcpStream::connect(("127.0.0.1", server.port)).unwrap(), kind.0);
        (0..2).for_each(|_| assert_eq!(fetcher.status(path), kind.1));
        fetcher
    }

    fn ask(&self, path: &str) -> Reply {
        self.2(&self.0, path).send_on(&self.1)
    }

    fn status(&self, path: &str) -> u16 {
        self.ask(path).status
    }
}

#[test]
fn a_login_ends_at_once() {
    for kind @ (ask, success) in KINDS {
        let server = Server::with(&[]);
        let as_carol = |password: &str| server.anonymous().login("carol", password);
        assert_eq!(server.command(&["user", "add", "carol"], "first\n").0, Some(0));
        as_carol("first").make(&["/f"]);
        let phone = server.run(&["user", "device", "add", "carol", "phone"]);
        let [own, phone] =
            ["first", &phone].map(|it| Fetcher::after(&server, as_carol(it), kind, "/f"));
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
    let of_each = |kind| clients.clone().map(|it| Fetcher::after(&server, it, kind, "/f"));
    let fetchers = KINDS.map(of_each);
    let older = server.ann().put("/g", "x").admitted();
    server.reload(&settings("", "second"));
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
        let guest = Fetcher::after(&server, server.anonymous(), kind, &shared);
        let statuses = ["/f", "/shared/f", &shared].map(|path| guest.status(path));
        assert_eq!(statuses, [401, 401, success]);
    }
}

#[test]
fn a_listing_in_chunks_is_whole_and_leaves_the_connection_usable() {
    for server in Server::each() {
        let ann = server.ann();
        ann.make(&["/d/", "/f"]);
        (0..200).for_each(|number| ann.make(&[&format!("/d/{number:0200}")]));
        let names: Ask = |client, path| client.propfind(path, "1", "<displayname/><getetag/>");
        let fetcher = Fetcher::after(&server, ann.clone(), (names, 207), "/f");
        let again = fetcher.ask("/d/");
        assert_eq!(
            (again.header("Transfer-Encoding"), again.hrefs().len()),
            ("chunked".into(), 201)
        );
        assert!(again.body == names(&ann, "/d/").send().body);
        assert_eq!(fetcher.ask("/f").hrefs(), ["/f"]);
    }
}

#[test]
fn each_is_fresh_and_is_logged_once() {
    for server in Server::each() {
        server.ann().make(&["/f"]);
        let [fetcher, finder] =
            [KINDS[0], KINDS[1]].map(|kind| Fetcher::after(&server, server.ann(), kind, "/f"));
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
