//! SEARCH with `DAV:basicsearch` (RFC 5323).

use serde_json::Value;

use crate::support::{Backend, Client, Request, Server, assert_contains, shell};
use crate::web::search::{make_maze, rest_after};
use crate::web::shares::link;

/// `clauses` are those that follow `from`.
fn search(dav: &Client, url: &str, scope: &str, depth: &str, clauses: &str) -> Request {
    dav.request("SEARCH", url).body(format!(
        "<searchrequest xmlns='DAV:'><basicsearch><select><prop><getcontentlength/></prop></select>\
         <from><scope><href>{scope}</href><depth>{depth}</depth></scope></from>{clauses}\
         </basicsearch></searchrequest>"
    ))
}

fn term(operator: &str, property: &str, literal: &str) -> String {
    let end = operator.split(' ').next().unwrap();
    format!("<{operator}><prop><{property}/></prop><literal>{literal}</literal></{end}>")
}

fn named(pattern: &str) -> String {
    format!("<where>{}</where>", term("like", "displayname", pattern))
}

fn by(property: &str, direction: &str) -> String {
    format!("<order><prop><{property}/></prop><{direction}/></order>")
}

#[track_caller]
fn found(request: Request) -> String {
    let mut hrefs = request.expect(207).hrefs();
    hrefs.sort();
    hrefs.join(" ")
}

#[test]
fn conditions_scopes_and_orders() {
    for server in Server::each() {
        let dav = server.ann();
        assert_eq!(dav.request("OPTIONS", "/").expect(200).header("DASL"), "<DAV:basicsearch>");
        assert_contains(&dav.request("OPTIONS", "/").expect(200).header("Allow"), "SEARCH");
        dav.make(&["/d/", "/d/s/"]);
        for (path, size, time) in
            [("/d/H%C3%B4tel.jpg", 30, 1000), ("/d/s/5%25.txt", 100, 2000), ("/d/z", 9, 3000)]
        {
            dav.put(path, "x".repeat(size)).with("X-OC-Mtime", time).expect(201);
        }
        dav.proppatch("/d/z", "<tag xmlns='urn:t'>Blue</tag>").expect(207);
        let (large, tag) = (term("gt", "getcontentlength", "30"), "tag xmlns='urn:t'");
        for (condition, expected) in [
            (term("like", "displayname", "%hotel%"), "/d/Hôtel.jpg"),
            (term("like caseless='no'", "displayname", "%hotel%"), ""),
            (term("like caseless='no'", "displayname", "H_tel%g"), "/d/Hôtel.jpg"),
            (term("like", "displayname", "%\\%%"), "/d/s/5%.txt"),
            (term("like", "displayname", "_"), "/d/ /d/s/ /d/z"),
            (term("like", "getcontenttype", "image/%"), "/d/Hôtel.jpg"),
            (term("eq", "displayname", "Z"), "/d/z"),
            (large.clone(), "/d/s/5%.txt"),
            (term("gte", "getcontentlength", "30"), "/d/Hôtel.jpg /d/s/5%.txt"),
            (term("lt", "getlastmodified", "1970-01-01T00:33:20Z"), "/d/Hôtel.jpg"),
            (
                term("lte", "getlastmodified", "1970-01-01T01:33:20+01:00"),
                "/d/Hôtel.jpg /d/s/5%.txt",
            ),
            // A folder has no length, so neither a comparison nor its negation holds.
            (format!("<not>{large}</not>"), "/d/Hôtel.jpg /d/z"),
            (format!("<or>{large}<is-collection/></or>"), "/d/ /d/s/ /d/s/5%.txt"),
            (
                format!("<not><and>{large}<not><is-collection/></not></and></not>"),
                "/d/ /d/Hôtel.jpg /d/s/ /d/z",
            ),
            (term("eq", tag, "blue"), "/d/z"),
            (format!("<is-defined><prop><{tag}/></prop></is-defined>"), "/d/z"),
        ] {
            let request =
                search(&dav, "/", "/d", "infinity", &format!("<where>{condition}</where>"));
            assert_eq!(found(request), expected, "{condition}");
        }
        for (url, scope, depth, expected) in [
            ("/", "/d/", "0", "/d/"),
            ("/d/", "", "1", "/d/ /d/Hôtel.jpg /d/s/ /d/z"),
            ("/d/z", "s", "infinity", "/d/s/ /d/s/5%.txt"),
            ("/d/s/", &server.url("/d/z"), "infinity", "/d/z"),
        ] {
            assert_eq!(found(search(&dav, url, scope, depth, "")), expected);
        }
        let order =
            [by("getcontentlength", "descending"), by("displayname", "descending")].concat();
        let sorted = |limit: &str| {
            let clauses = format!("<orderby>{order}</orderby>{limit}");
            search(&dav, "/", "/d", "infinity", &clauses).expect(207)
        };
        assert_eq!(sorted("").hrefs(), ["/d/s/5%.txt", "/d/Hôtel.jpg", "/d/z", "/d/s/", "/d/"]);
        let limit = "<limit><nresults>2</nresults></limit>";
        assert_eq!(sorted(limit).texts("getcontentlength"), ["100", "30"]);
        assert_eq!(search(&dav, "/", "/d", "infinity", limit).expect(207).hrefs().len(), 2);
    }
}

#[test]
fn a_search_finds_only_what_the_caller_may_list() {
    let settings = "store = 'root'\nprefix = '/dav'
        rules = [{ path = '/', write = '*' }, { path = '/own', write = 'ann' }]";
    let server = Server::configured(settings).with_users().started();
    shell(
        &server.path("root"),
        "mkdir -p own/d all; touch {own,own/d,all}/f; ln -s ../own all/way",
    );
    let (ann, bob, guest) = (server.ann(), server.bob(), server.anonymous());
    let files =
        |dav: &Client, url: &str, scope: &str| search(dav, url, scope, "infinity", &named("f"));
    assert_eq!(found(files(&ann, "/dav/", "own")), "/dav/own/d/f /dav/own/f");
    assert_eq!(found(files(&bob, "/dav/", "/dav/")), "/dav/all/f");
    for scope in ["/dav/own", "/dav/own/none", "/dav/all/way"] {
        files(&bob, "/dav/", scope).expect(403);
    }
    files(&ann, "/dav/", "/own").refused(409, "search-scope-valid");
    files(&guest, "/dav/", "").expect(401);

    let server = Server::on(Backend::Db);
    let (ann, guest) = (server.ann(), server.anonymous());
    ann.make(&["/f", "/d/", "/d/f"]);
    let shared = link(&ann, "/d", "read", Value::Null);
    assert_eq!(found(files(&guest, &shared, "")), format!("{shared}f"));
    for scope in ["/", "/d", ".ourdav/versions/f/"] {
        files(&guest, &shared, scope).expect(409);
    }
    files(&guest, &shared, "../").expect(400);
    files(&guest, &link(&ann, "/d", "upload", Value::Null), "").expect(403);
}

#[test]
fn what_cannot_be_answered_is_refused_by_name() {
    let server = Server::on(Backend::Db);
    let dav = server.ann();
    for (condition, status, cause) in [
        ("<contains>a</contains>".to_owned(), 422, "contains"),
        (term("eq", "lockdiscovery", ""), 422, "lockdiscovery"),
        (term("like", "getcontentlength", "1%"), 422, "like on a number"),
        (term("gt", "getcontentlength", "many"), 400, "number of bytes"),
        (term("gt", "getlastmodified", "May"), 400, "a time like"),
        (term("like", "displayname", "a\\"), 400, "backslash"),
        (term("eq caseless='maybe'", "displayname", "a"), 400, "caseless"),
        ("<eq/>".into(), 400, "needs a prop"),
        (String::new(), 400, "one element"),
        (term("like", "displayname", &"%a".repeat(600)), 413, "1024 bytes"),
        (format!("<or>{}</or>", "<is-collection/>".repeat(64)), 413, "64 terms"),
    ] {
        search(&dav, "/", "/", "1", &format!("<where>{condition}</where>")).refused(status, cause);
    }
    let orders = format!("<orderby>{}</orderby>", by("displayname", "ascending").repeat(9));
    search(&dav, "/", "/", "1", &orders).refused(413, "8 orders");
    search(&dav, "/", "/", "2", "").refused(400, "depth");
    for scope in ["/none", "http://other.example/"] {
        search(&dav, "/", scope, "1", "").refused(409, "search-scope-valid");
    }
    let two_scopes = "/</href></scope><scope><href>/";
    search(&dav, "/", two_scopes, "1", "").refused(403, "search-multiple-scope-supported");
    let raw = |body: &str| dav.request("SEARCH", "/").body(body);
    raw("<searchrequest xmlns='DAV:'><sql/></searchrequest>")
        .refused(403, "search-grammar-supported");
    raw("<query-schema-discovery xmlns='DAV:'/>").refused(403, "discovery-supported");
    raw("").refused(400, "needs a body");
}

#[test]
fn results_come_while_the_search_goes_on_and_say_when_they_are_cut() {
    let server = Server::on(Backend::Local);
    make_maze(&server);
    let (dav, order) =
        (server.ann(), format!("<orderby>{}</orderby>", by("displayname", "descending")));
    let request = search(&dav, "/", "/find", "infinity", &named("needle"));
    assert_contains(&rest_after(&server, request, "/find/needle"), "</D:multistatus>");

    shell(
        &server.path("root"),
        "mkdir many; touch maze/0/{100..200}; for n in {1..100}; do ln -s ../maze/0 many/$n; done",
    );
    let cut = search(&dav, "/", "/many", "infinity", &(named("___") + &order)).expect(207);
    let hrefs = cut.hrefs();
    assert_eq!((hrefs.len(), &*hrefs[0], &*hrefs[10_000]), (10_001, "/many/1/200", "/"));
    assert_contains(&cut.text(), "507 Insufficient Storage");
}
