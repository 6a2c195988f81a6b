//! Every method against every right, by every way of naming a path.

use serde_json::{Value, json};

use crate::stores::sync::report;
use crate::support::{Backend, Client, Request, Server, shell};
use crate::web::shares::link;

const RULES: &str = "
homes = '/home'
groups = { staff = ['bob'] }
rules = [
  { path = '/', write = 'ann', read = '*' },
  { path = '/open', write = '*' },
  { path = '/open/mixed/read', write = 'ann', read = '@staff' },
  { path = '/open/mixed/caf\u{e9}', write = ['ann', '*'], none = '@staff' },
  { path = '/open/mixed/caf\u{e9}/through/door', read = 'bob', write = 'ann' },
  { path = '/public', read = 'anonymous', write = 'ann' },
]";
const CLOSED: &str = "/open/mixed/caf%C3%A9";

fn server(backend: Backend) -> Server {
    let mut server = Server::configured(RULES).with_users();
    shell(
        server.home(),
        "mkdir -p tree; cd tree; mkdir -p open/mixed/{read,café/through/door} open/mine public
         echo -n SECRET | tee open/mixed/café/{f,SECRET,through/SECRET} > /dev/null
         touch open/mixed/read/f open/mine/f public/f open/mixed/café/through/door/f
         ln -s ../mixed/café open/mine/to-closed; ln -s ../mixed/read open/mine/to-read",
    );
    server.run(&["copy", "tree", if backend == Backend::Local { "root" } else { "db:store" }]);
    server.arguments.extend(backend.arguments().iter().map(|argument| argument.to_string()));
    server.started()
}

fn reads(dav: &Client, folder: &str) -> Vec<Request> {
    let file = format!("{folder}/f");
    vec![
        dav.get(&file),
        dav.request("HEAD", &file),
        dav.propfind(&file, "0", ""),
        dav.get(&file).with("Range", "bytes=0-"),
    ]
}

fn writes(dav: &Client, folder: &str) -> Vec<Request> {
    let (file, new) = (format!("{folder}/f"), format!("{folder}/new"));
    vec![
        dav.put(&file, "x"),
        dav.put(&file, "x").with("Content-Range", "bytes 0-0/*"),
        dav.request("PATCH", &file).with("X-Update-Range", "append").body("x"),
        dav.put(&new, "x"),
        dav.request("MKCOL", &format!("{new}-folder")),
        dav.proppatch(&file, "<p/>"),
        dav.copy("/public/f", &format!("{new}-copy")),
        dav.copy("/public/f", &file),
        dav.rename(&file, &format!("{new}-moved")),
        dav.delete(&new),
        dav.lock(&new, "shared"),
    ]
}

/// Checks that nothing in `folder` can be changed, and that its file can be read only if it `may` be.
fn try_every_method(dav: &Client, folder: &str, may_read: bool, refusals: &[u16]) {
    let is_refused = |request: &Request| refusals.contains(&request.send().status);
    for (index, request) in reads(dav, folder).iter().enumerate() {
        let is_right = if may_read { request.send().status < 300 } else { is_refused(request) };
        assert!(is_right, "{folder}, read {index}: {}", request.send().status);
    }
    let (file, copy) = (format!("{folder}/f"), "/open/mine/copy");
    let mut changes = writes(dav, folder);
    changes.extend([
        dav.rename(&file, copy),
        dav.rename("/open/mine/f", &file),
        dav.unlock(&file, "<x>"),
        dav.delete(&file),
    ]);
    changes.extend((!may_read).then(|| dav.copy(&file, copy)));
    for (index, request) in changes.iter().enumerate() {
        assert!(is_refused(request), "{folder}, change {index}: {}", request.send().status);
    }
}

#[test]
fn no_method_finds_a_way_through_a_share_link_history_or_a_moved_folder() {
    for backend in [Backend::Local, Backend::Db, Backend::Nested] {
        let server = server(backend);
        let (ann, bob, guest) = (server.ann(), server.bob(), server.anonymous());
        ann.make(&["/open/leaving/", "/open/leaving/f", "/open/renamed/", "/open/renamed/f"]);
        let [bobs, bobs_lost, anns] =
            [(&bob, "/open/mixed"), (&bob, "/open/leaving"), (&ann, "/open/leaving")]
                .map(|(maker, path)| link(maker, path, "read", Value::Null));
        let guarded = link(&ann, "/open/mine", "read", json!({"password": "open sesame"}));
        let (inbox, knowing) = (link(&ann, "/open/mixed", "upload", Value::Null), guest.clone());
        let knowing = knowing.login("any", "open sesame");
        let past = format!(".ourdav/at/{}", jiff::Timestamp::now().to_string().replace(':', "-"));
        ann.rename("/open/leaving/", &format!("{CLOSED}/arrived/")).expect(201);
        ann.rename("/open/renamed/", "/open/mixed/read/arrived/").expect(201);
        let everything = || ann.propfind("/open/", "infinity", "").expect(207).text();
        let before = everything();
        for (dav, folder, may_read, refusals) in [
            (&guest, format!("{bobs}read"), true, &[401, 403][..]),
            (&guest, format!("{bobs}read/arrived"), true, &[401, 403]),
            (&guest, format!("{bobs}caf%C3%A9"), false, &[401, 403]),
            (&guest, format!("{bobs}read/{past}"), false, &[401, 404]),
            (&guest, bobs_lost.trim_end_matches('/').into(), false, &[401, 404]),
            (&guest, anns.trim_end_matches('/').into(), true, &[401, 403]),
            (&guest, guarded.trim_end_matches('/').into(), false, &[401]),
            (&guest, format!("/public/{past}"), false, &[401]),
            (&bob, format!("{CLOSED}/arrived"), false, &[403]),
            (&bob, "/open/mixed/read/arrived".into(), true, &[403]),
            (&bob, format!("/open/{past}/mine"), true, &[403]),
            (&bob, format!("/open/{past}/renamed"), true, &[403]),
            (&bob, format!("/open/{past}/leaving"), false, &[403, 404]),
            (&bob, format!("/open/{past}/mixed/caf%C3%A9"), false, &[403, 404]),
            (&bob, format!("{CLOSED}/{past}"), false, &[403, 404]),
        ] {
            try_every_method(dav, &folder, may_read, refusals);
        }
        reads(&knowing, guarded.trim_end_matches('/'))[0].expect(200);
        // An upload link adds files under free names, and does nothing else.
        let (folder, file) = (format!("{inbox}read"), format!("{inbox}read/f"));
        let mut others = reads(&guest, &folder);
        others.extend([
            guest.delete(&file),
            guest.proppatch(&file, "<p/>"),
            guest.lock(&file, "shared"),
        ]);
        others.extend([
            guest.rename(&file, &format!("{inbox}g")),
            guest.copy(&file, &format!("{inbox}g")),
        ]);
        others.iter().for_each(|request| drop(request.expect(403)));
        assert_eq!(everything(), before);
        guest.put(&file, "planted").expect(201);
        ann.holds("/open/mixed/read/f", "");
        let quota = guest.propfind(&anns, "0", "<quota-used-bytes/><quota-available-bytes/>");
        assert_eq!(quota.expect(207).statuses("quota-used-bytes"), [404]);
    }
}

#[test]
fn no_method_finds_a_way_around_a_rule() {
    for backend in [Backend::Local, Backend::Db, Backend::Nested] {
        let server = server(backend);
        let (ann, bob, anonymous) = (server.ann(), server.bob(), server.anonymous());
        ann.make(&["/home/ann/f"]);
        let everything = || ann.propfind("/open/mixed/", "infinity", "").expect(207).text();
        let before = everything();
        let closed = [
            CLOSED,
            "/open/mixed/cafe%CC%81",
            "/open/mine/to-closed",
            "/open//./mixed/%63af%c3%a9",
            "/home/ann",
            "/home/nobody",
        ];
        for (dav, folders, may_read, refusal) in [
            (&bob, &closed[..], false, 403),
            (&bob, &["/open/mixed/read", "/open/mine/to-read", "/public"], true, 403),
            (&anonymous, &[CLOSED, "/open/mine", ""], false, 401),
            (&anonymous, &["/public"], true, 401),
        ] {
            folders.iter().for_each(|folder| try_every_method(dav, folder, may_read, &[refusal]));
        }
        // A whole tree goes only if all of it may, and nothing may be put where a rule forbids.
        bob.make(&["/open/mine/tree/", "/open/mine/tree/read/"]);
        for request in [
            bob.delete("/open/mixed/"),
            bob.rename("/open/mixed/", "/open/out/"),
            bob.copy("/open/mine/tree/", "/open/mixed/"),
            bob.delete("/home/bob/"),
        ] {
            request.expect(403);
        }
        let etag = ann.get(&format!("{CLOSED}/f")).expect(200).header("ETag");
        bob.put("/open/mine/f", "x").with("If", format!("<{CLOSED}/f> ([{etag}])")).expect(412);
        assert_eq!(everything(), before);

        bob.copy("/open/mixed/", "/open/copy/").expect(201);
        let seen = bob.list("/", "infinity");
        assert!(
            seen.contains(&"/open/mixed/caf\u{e9}/through/door/f".into())
                && seen.contains(&"/open/copy/read/f".into())
        );
        assert!(
            !seen.iter().any(|href| href.contains("SECRET")
                || href.ends_with("\u{e9}/f")
                || href.starts_with("/home/ann")),
            "{seen:?}"
        );
        bob.make(&["/home/bob/f"]);
        for folder in ["/open/mine", "/home/bob"] {
            reads(&bob, folder)
                .iter()
                .chain(&writes(&bob, folder))
                .for_each(|request| assert!(request.send().status < 300));
        }
        for (path, status) in [("/", 401), ("/public/", 200)] {
            anonymous.request("OPTIONS", path).expect(status);
        }
    }
}

#[test]
fn a_link_moved_in_during_an_upload_does_not_redirect_it() {
    let server = server(Backend::Local);
    let bob = server.bob();
    bob.make(&["/open/mine/d/"]);
    let upload = bob.put("/open/mine/d/f", "planted").admitted();
    bob.rename("/open/mine/to-read", "/open/mine/d").expect(204);
    assert_eq!(upload.finish().status, 403);
    server.ann().holds("/open/mixed/read/f", "");
}

#[test]
fn history_and_the_change_feed_hide_what_the_rules_do() {
    let server = server(Backend::Db);
    let (ann, bob) = (server.ann(), server.bob());
    let token =
        report(&bob, "/open/", "", "infinite", "").expect(207).texts("sync-token").remove(0);
    server.run(&["snapshot", "create", "db:store", "s"]);
    ann.make(&[&format!("{CLOSED}/d/"), &format!("{CLOSED}/d/doc")]);
    ann.put(&format!("{CLOSED}/d/doc"), "harmless").expect(204);
    ann.rename(&format!("{CLOSED}/d/"), "/open/released/").expect(201);
    ann.delete(&format!("{CLOSED}/SECRET")).expect(204);
    assert_eq!(
        report(&bob, "/open/", &token, "infinite", "").expect(207).hrefs(),
        ["/open/released/", "/open/released/doc"]
    );
    ann.delete("/open/mixed/").expect(204);

    let earlier = ann
        .list("/open/.ourdav/", "infinity")
        .into_iter()
        .chain(ann.list("/open/released/.ourdav/", "infinity"));
    let hidden: Vec<_> = earlier
        .filter(|href| {
            href.contains("SECRET")
                || href.ends_with("\u{e9}/f")
                || href.contains("versions/doc/doc")
        })
        .collect();
    assert!(hidden.len() >= 8, "{hidden:?}");
    let seen =
        [bob.list("/open/.ourdav/", "infinity"), bob.list("/open/released/.ourdav/", "infinity")]
            .concat();
    for href in hidden {
        assert!(!seen.contains(&href), "{href}");
        let href = href.replace(' ', "%20").replace('\u{e9}', "%C3%A9");
        for request in [bob.get(&href), bob.copy(&href, "/open/stolen")] {
            assert!([403, 404].contains(&request.send().status), "{href}");
        }
    }
    bob.copy("/open/.ourdav/snapshots/s/mixed/", "/open/back/").expect(201);
    assert!(!ann.list("/open/back/", "infinity").iter().any(|href| href.contains("SECRET")));
    server.reload(&RULES.replace("none = '@staff'", "none = []"));
    report(&bob, "/open/", &token, "infinite", "").refused(403, "valid-sync-token");
}

#[test]
fn the_switches_for_office_and_finder() {
    let settings =
        "[clients]\noffice_anonymous = true\nfinder_quota = true\nhide_apple_files = true";
    let server = Server::configured(settings).with_users().started();
    server.ann().make(&["/doc", "/._doc", "/.DS_Store"]);
    assert_eq!(server.ann().list("/", "1"), ["/doc"]);
    let quota =
        server.ann().with("User-Agent", "WebDAVFS/3.0.0").propfind("/", "0", "<quota-used-bytes/>");
    assert_eq!(quota.expect(207).statuses("quota-used-bytes"), [200]);

    let (office, token) = (
        server.anonymous().with("User-Agent", "Microsoft Office Word"),
        server.ann().lock("/doc", "exclusive").expect(200).token(),
    );
    assert_eq!(office.request("HEAD", "/doc").expect(200).find_header("ETag"), None);
    office.request("OPTIONS", "/").expect(200);
    office.get("/doc").expect(401);
    assert!(server.bob().propfind("/doc", "0", "").expect(207).texts("locktoken").is_empty());
    office.unlock("/doc", &token).expect(204);
}
