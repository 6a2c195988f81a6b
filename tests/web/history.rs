//! The routes and pages of history. `browser/history.test.js` has what people do with them.

use serde_json::{Value, json};

use super::in_browser;
use super::pages::attributes;
use crate::accounts::link;
use crate::support::{Client, Request, Server, assert_contains, eventually, shell};

const STORES: [&str; 2] = ["db:store", "root"];

fn post(caller: &Client, route: &str, body: Value) -> Request {
    let request = caller.request("POST", &format!("/.ourdav/history/{route}"));
    request.body(body.to_string()).with("Content-Type", "application/json")
}

fn get(caller: &Client, route: &str) -> Request {
    caller.get(&format!("/.ourdav/history/{route}"))
}

#[track_caller]
fn answer(request: Request) -> Value {
    serde_json::from_slice(&request.expect(200).body).unwrap()
}

/// The time of the latest change that the caller can see.
fn last_change(caller: &Client) -> Value {
    answer(get(caller, "activity?path=/"))["changes"][0]["time"].take()
}

/// Deletes, and gives the path of the item in the trash.
fn delete(caller: &Client, path: &str) -> String {
    let href = caller.delete(path).expect(204).header("Trash-Item");
    percent_encoding::percent_decode_str(&href).decode_utf8().unwrap().into()
}

fn started(store: &str, settings: &str) -> Server {
    Server::configured(&format!("store = '{store}'\n{settings}")).with_users().started()
}

#[test]
#[ignore = "needs Chromium, Node.js and unzip"]
fn history_in_a_real_browser() {
    let settings = "prefix = '/dav'\nmounts = [
        { path = '/store', store = 'db:store' },
        { path = '/folder', store = 'root' },
        { path = '/store-1', store = 'db:store-1', history.versions = 1 },
        { path = '/folder-1', store = 'folder-1', history.versions = 1 },
        { path = '/small', store = 'small', history.size = '100kB' },
    ]";
    let server = Server::configured(settings).with_users();
    shell(server.home(), "mkdir folder-1 small");
    let (server, binary) = (server.started(), env!("CARGO_BIN_EXE_ourdav"));
    let state = server.path("state").display().to_string();
    let variables =
        [("OURDAV_URL", server.url("/dav/")), ("OURDAV", binary.into()), ("XDG_STATE_HOME", state)];
    in_browser(&server, "history.test.js", &variables);
}

#[test]
fn each_route_admits_only_those_it_is_for() {
    let rules = "state = 'kept'\nrules = [
        { path = '/', read = 'anonymous' },
        { path = '/d', write = 'carol', read = ['bob', 'anonymous'] },
        { path = '/e', write = ['bob', 'ann'] },
    ]";
    for store in STORES {
        let server = started(store, rules);
        let user = |words: &[&str]| server.run(&[&["user"], words, &["--state", "kept"]].concat());
        let password = user(&["add", "carol", "--generate"]);
        let nobody = server.anonymous();
        let basic = nobody.clone().login("carol", &password);
        let device = nobody.clone().login("carol", &user(&["device", "add", "carol", "laptop"]));
        let reader = nobody.confirmed("bob", "second");
        let (session, confirmed) =
            (nobody.signed_in("carol", &password), nobody.confirmed("carol", &password));
        basic.make(&["/d/", "/d/f"]);
        let (at, shared) = (last_change(&basic), link(&basic, "/d", ""));
        let callers = [&nobody, &reader, &basic, &device, &session, &confirmed];

        let reading = ["trash?path=/d", "versions?path=/d/f", "activity?path=/d"];
        let reading = reading.into_iter().chain(["compare?old=/d/f&new=/d/f"]);
        let reading = reading.map(|route| format!("/.ourdav/history/{route}"));
        for path in reading.chain(["/d/.ourdav/trash/".into(), "/d/.ourdav/activity/".into()]) {
            let statuses = callers.map(|caller| caller.get(&path).send().status);
            assert_eq!(statuses, [401, 200, 200, 200, 200, 200], "{path}");
            let by_guest = nobody.get(&format!("{shared}{}", &path[path.find('.').unwrap()..]));
            assert!([403, 404].contains(&by_guest.send().status), "{path}");
        }
        for (route, expected) in [
            ("too-large", [401, 200, 200, 200, 200, 200]),
            ("restore", [401, 403, 200, 200, 200, 200]),
            ("undelete", [401, 403, 200, 200, 200, 200]),
            ("erase", [401, 403, 403, 403, 401, 200]),
            ("empty-trash", [401, 403, 403, 403, 401, 200]),
        ] {
            for (caller, status) in callers.into_iter().zip(expected) {
                basic.put("/d/gone", "gone").send();
                let item = delete(&basic, "/d/gone");
                let body = match route {
                    "too-large" => json!({"paths": ["/d/f"]}),
                    "restore" => json!({"path": "/d", "at": at}),
                    "empty-trash" => json!({"path": "/d", "until": last_change(&basic)}),
                    _ => json!({"items": [item]}),
                };
                let by_guest = nobody.request("POST", &format!("{shared}.ourdav/history/{route}"));
                let by_guest = by_guest.body(body.to_string()).send().status;
                assert!([403, 404, 405].contains(&by_guest), "{route}: {by_guest}");
                post(caller, route, body).expect(status);
                let is_taken = status == 200 && !["too-large", "restore"].contains(&route);
                let kept = basic.get(&item.replace(' ', "%20")).send().status;
                assert_eq!(kept, if is_taken { 404 } else { 200 }, "{route}, {status}");
            }
        }
        for route in ["trash?path=/e", "versions?path=/e/f", "compare?old=/e/f&new=/d/f"] {
            get(&confirmed, route).expect(403);
        }
    }
}

#[test]
fn no_webdav_method_and_no_other_site_erases_anything() {
    for store in STORES {
        let server = started(store, "");
        let ann = server.anonymous().confirmed("ann", "pass:one");
        ann.make(&["/f"]);
        let item = delete(&ann, "/f");
        let (href, body) = (item.replace(' ', "%20"), json!({"items": [item]}));
        for request in [ann.delete(&href), ann.delete("/.ourdav/trash/"), ann.rename(&href, "/g")] {
            request.expect(403);
        }
        for method in ["GET", "PUT", "DELETE", "MOVE", "PROPPATCH", "REPORT"] {
            ann.request(method, "/.ourdav/history/erase").body(body.to_string()).expect(405);
        }
        post(&ann, "erase", body.clone()).with("Sec-Fetch-Site", "same-site").expect(403);
        // A browser sends a Basic password that it has cached with any site's form.
        post(&server.ann(), "undelete", body).with("Content-Type", "text/plain").expect(415);
        ann.holds(&href, "/f");
    }
}

#[test]
fn the_root_is_restored_within_the_callers_rights_locks_and_quota() {
    let settings = "homes = '/home'\nhome_quota = 1000\nrules = [{ path = '/all', write = '*' }]";
    for store in STORES {
        let server = started(store, settings);
        let (ann, bob) = (server.ann(), server.bob());
        bob.make(&["/home/bob/secret"]);
        ann.make(&["/all/", "/all/open", "/all/d/", "/all/d/f", "/home/ann/f"]);
        let order = json!({"path": "/", "at": last_change(&ann)});
        for path in ["/all/open", "/all/d/f", "/home/bob/secret"] {
            bob.put(path, "later").expect(204);
        }
        bob.make(&["/all/new/", "/all/new/open"]);
        ann.delete("/home/ann/f").expect(204);
        for path in ["/all/open", "/all/new/open"] {
            bob.lock(path, "exclusive").expect(200);
        }

        ann.put("/home/ann/big", [b'x'; 999]).expect(201);
        let one = json!({"path": "/home/ann", "members": ["f"], "at": order["at"]});
        post(&ann, "restore", one).expect(507);
        let mut done = answer(post(&ann, "restore", order));
        done["steps"].as_array_mut().unwrap().sort_by_key(|step| step["path"].to_string());
        let step =
            |path, step, by: Option<&str>| json!({"path": path, "step": step, "locked_by": by});
        let expected = [
            step("/all/d/f", "replace", None),
            step("/all/new", "refused", Some("bob")),
            step("/all/open", "refused", Some("bob")),
            step("/home/ann/big", "remove", None),
            step("/home/ann/f", "create", None),
        ];
        assert_eq!(done["steps"], json!(expected));
        ann.holds("/all/d/f", "/all/d/f");
        bob.holds("/all/open", "later");
        bob.holds("/home/bob/secret", "later");

        answer(post(&ann, "restore", json!({"path": "/", "at": done["undo"]})));
        ann.holds("/all/d/f", "later");
        ann.holds("/home/ann/big", [b'x'; 999]);

        let item = delete(&ann, "/all/d/f");
        bob.lock("/all/d/", "exclusive").expect(200);
        post(&ann, "undelete", json!({"items": [item]})).refused(423, "locked by bob");
    }
}

#[test]
fn a_restore_outlives_its_client() {
    for store in STORES {
        let server = started(store, "");
        let ann = server.ann();
        let paths: Vec<_> = (0..40).map(|n| format!("/{n}")).collect();
        paths.iter().for_each(|path| ann.make(&[path]));
        let order = json!({"path": "/", "members": paths, "at": last_change(&ann)});
        paths.iter().for_each(|path| drop(delete(&ann, path)));
        let exchange = post(&ann, "restore", order.clone()).begin(order.to_string().len());
        eventually("the first file", || ann.get("/0").send().status == 200);
        drop(exchange);
        eventually("the last file", || ann.list("/", "1").len() == paths.len());
    }
}

#[test]
fn a_folder_and_what_was_deleted_from_it_come_back_together() {
    for store in STORES {
        let server = started(store, "");
        let ann = server.ann();
        ann.make(&["/d/", "/d/a", "/d/b"]);
        let (file, folder) = (delete(&ann, "/d/a"), delete(&ann, "/d/"));
        let done = answer(post(&ann, "undelete", json!({"items": [file, folder, folder]})));
        assert_eq!(ann.list("/", "infinity"), ["/d/", "/d/a", "/d/b"]);
        assert_eq!(done["failures"], json!(["it is no longer in the trash"]));
    }
}

#[test]
fn a_long_trash_and_its_activity_come_in_pages_without_script() {
    for store in STORES {
        let server = started(store, "no_sync = true");
        let ann = server.ann();
        let mut names: Vec<_> = (0..310).map(|n| format!("f{}", n * 7 % 310)).collect();
        for name in &names {
            ann.put(&format!("/{name}"), "x").expect(201);
            ann.delete(&format!("/{name}")).expect(204);
        }
        let all = |query: &str| {
            let (mut names, mut query) = (Vec::new(), Some(query.to_owned()));
            while let Some(path) = query.map(|query| format!("/.ourdav/trash/{query}")) {
                let page = ann.get(&path).expect(200).text();
                names.extend(attributes(&page, "data-name"));
                query = attributes(&page, "id=\"next\" href").pop();
            }
            names
        };
        assert_eq!(all("?sort=modified"), names);
        names.reverse();
        assert_eq!(all(""), names);
        assert_eq!(all("?sort=name"), (0..310).map(|n| format!("f{n}")).collect::<Vec<_>>());
        assert_eq!((all("?q=f309"), all("?q=deleted").len()), (vec!["f309".to_owned()], 0));

        for (route, list, count) in [("trash", "items", 310), ("activity", "changes", 620)] {
            let (mut found, mut after) = (0, Some(String::new()));
            while let Some(query) = after {
                let page = answer(get(&ann, &format!("{route}?path=/{query}")));
                found += page[list].as_array().unwrap().len();
                let encoded = |next: &str| {
                    form_urlencoded::byte_serialize(next.as_bytes()).collect::<String>()
                };
                after = page["next"].as_str().map(|next| format!("&after={}", encoded(next)));
            }
            assert_eq!(found, count, "{route}");
        }
        let each = ann.get("/.ourdav/activity/?each").expect(200).text();
        assert_eq!(attributes(&each, "data-before").len(), 200);
        assert_contains(&each, "Earlier changes");
    }
}

#[test]
#[ignore = "needs unzip"]
fn no_download_has_an_internal_name() {
    for store in STORES {
        let server = started(store, "");
        let ann = server.ann();
        ann.make(&["/d/", "/d/x.bin", "/a.txt"]);
        let moment = last_change(&ann);
        ann.put("/a.txt", "two").expect(204);
        let file = delete(&ann, "/a.txt").replace(' ', "%20");
        ann.make(&["/A.txt"]);
        delete(&ann, "/A.txt");
        delete(&ann, "/d/");
        let name = |path: &str| ann.get(path).expect(200).header("Content-Disposition");
        assert_contains(&name(&file), "inline; filename=\"a.txt\"");
        assert_contains(&name(&format!("{file}?download")), "attachment; filename=\"a.txt\"");
        let past = format!("/d/.ourdav/at/{}/?zip", moment.as_str().unwrap());
        assert_contains(&name(&past), "filename=\"d.zip\"");
        for (view, expected) in
            [("trash/", "a (2).txt a.txt d/ d/x.bin"), ("versions/a.txt/", "a (2).txt a.txt")]
        {
            server.write("all.zip", ann.get(&format!("/.ourdav/{view}?zip")).expect(200).body);
            let script = "echo names: $(unzip -Z1 all.zip | tr A a | LC_ALL=C sort) :end";
            assert_contains(&shell(server.home(), script), &format!("names: {expected} :end"));
        }
    }
}

#[test]
fn bad_requests_name_their_cause_and_change_nothing() {
    let server = started("db:store", "");
    let ann = server.ann();
    ann.make(&["/f"]);
    let at = last_change(&ann);
    ann.put("/binary", [0, 159]).expect(201);
    ann.put("/long", "\n".repeat(20_001)).expect(201);
    ann.put("/large", "x".repeat(1_000_001)).expect(201);
    let restore = |order| post(&ann, "restore", order);
    for (request, status, cause) in [
        (restore(json!({"path": "/", "at": "2999-01-01T00:00:00Z"})), 400, "in the future"),
        (ann.get("/.ourdav/at/2999-01-01T00-00-00Z/"), 400, "in the future"),
        (restore(json!({"path": "/", "at": "2001-01-01T00:00:00Z"})), 404, "reaches back to"),
        (restore(json!({"path": "/", "at": "tuesday"})), 400, "a time is written like"),
        (restore(json!({"path": "/"})), 400, "either `at` or `snapshot`"),
        (restore(json!({"path": "/", "snapshot": "none"})), 404, "snapshot"),
        (restore(json!({"path": "/", "at": at, "dryrun": true})), 400, "dryrun"),
        (restore(json!({"path": "/.ourdav/trash", "at": at})), 400, "history view"),
        (restore(json!({"path": "/f", "members": ["../x"], "at": at})), 400, "leaves the root"),
        (post(&ann, "undelete", json!({"items": ["/f"]})), 404, "not an item of a trash"),
        (get(&ann, "trash"), 400, "must give `path`"),
        (get(&ann, "versions?path=/f&after=-1"), 400, "`after`"),
        (get(&ann, "activity?path=/&after=x"), 400, "a time is written like"),
        (get(&ann, "compare?old=/f&new=/binary"), 415, "only UTF-8"),
        (get(&ann, "compare?old=/f&new=/long"), 413, "20000 lines"),
        (get(&ann, "compare?old=/large&new=/f"), 413, "1 MB"),
    ] {
        request.refused(status, cause);
    }
    assert_eq!(ann.list("/", "1"), ["/binary", "/f", "/large", "/long"]);
}

#[test]
fn the_metrics_tell_of_each_mounts_disk_and_history() {
    let settings = "admins = ['ann']\nhistory.size = '1MB'
        mounts = [{ path = '/a\"b', store = 'db:store' }, { path = '/c', store = 'root' }]";
    let server = Server::configured(settings).with_users().started();
    let ann = server.ann();
    for mount in ["/a%22b", "/c"] {
        let gauge = |name: &str| server.metric(&format!("{name}{{mount=\"{mount}\"}}"));
        ann.put(&format!("{mount}/f"), [b'x'; 8192]).expect(201);
        assert_eq!(gauge("history_bytes"), 0);
        assert!(gauge("disk_used_bytes") >= 8192 && gauge("disk_free_bytes") > 0);
        ann.delete(&format!("{mount}/f")).expect(204);
        assert_eq!((gauge("history_bytes"), gauge("history_limit_bytes")), (8192, 1_000_000));
    }
}
