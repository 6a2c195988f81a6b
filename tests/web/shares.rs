use serde_json::{Value, json};

use crate::support::{Client, Request, Server, eventually, shell};

fn wish(dav: &Client, path: &str, mode: &str, more: Value) -> Request {
    let mut wanted = json!({"path": path, "mode": mode, "seconds": 600});
    wanted.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
    dav.put("/.ourdav/shares", wanted.to_string())
}

pub fn link(dav: &Client, path: &str, mode: &str, more: Value) -> String {
    serde_json::from_slice::<Value>(&wish(dav, path, mode, more).expect(201).body).unwrap()["href"]
        .as_str()
        .unwrap()
        .into()
}

#[test]
fn a_reading_link_reaches_only_what_was_shared() {
    let mut server = Server::with(&["root"]);
    let (ann, guest) = (server.ann(), server.anonymous());
    ann.make(&["/private/", "/private/d/", "/private/d/f", "/private/secret"]);
    shell(&server.path("root/private/d"), "ln -s ../secret out; ln -s .. up");
    let (folder, file) = (
        link(&ann, "/private/d", "read", Value::Null),
        link(&ann, "/private/d/f", "read", Value::Null),
    );
    ann.lock("/private/d/f", "exclusive").expect(200);
    ann.make(&["/private/d/sibling"]);
    assert_eq!(
        guest.list(&folder, "infinity"),
        ["f", "sibling"].map(|name| format!("{folder}{name}"))
    );
    assert_eq!(guest.list(&file, "1"), [format!("{file}f")]);
    guest.holds(&format!("{file}f"), "/private/d/f");
    let target = format!("{folder}f");
    for request in [
        guest.get(&format!("{folder}out")),
        guest.get(&format!("{folder}up/")),
        guest.get(&format!("{folder}?zip&name=out")),
        guest.get(&format!("{file}sibling")),
        guest.put(&target, "x"),
        guest.delete(&target),
        guest.copy(&target, "/copy"),
        guest.lock(&target, "shared"),
    ] {
        assert!(!request.expect(403).text().contains("private"));
    }
    for answer in [guest.get(&folder).expect(200), guest.propfind(&target, "0", "").expect(207)] {
        assert!(!answer.text().contains("private") && !answer.text().contains("locktoken"));
    }
    let token = folder.split('/').nth(3).unwrap();
    server.bob().delete(&format!("/.ourdav/shares/{token}")).expect(404);
    ann.delete(&format!("/.ourdav/shares/{token}")).expect(204);
    guest.get(&target).refused(404, "revoked");
    server.stop();
    assert!(!server.log().contains(file.split('/').nth(3).unwrap()));
}

#[test]
fn an_upload_link_shows_nothing_and_replaces_nothing() {
    let server = Server::with(&["db:store"]);
    let (ann, guest) = (server.ann(), server.anonymous());
    ann.make(&["/in/", "/in/a.txt"]);
    let inbox = link(&ann, "/in", "upload", Value::Null);
    guest.put(&format!("{inbox}a.txt"), "theirs").with("If-Match", "*").expect(201);
    guest.make(&[&format!("{inbox}d/"), &format!("{inbox}d/"), &format!("{inbox}d/b")]);
    assert!(!guest.get(&format!("{inbox}?zip")).expect(200).text().contains("a.txt"));
    let old = format!("{inbox}a.txt");
    for request in [
        guest.get(&old),
        guest.propfind(&inbox, "1", ""),
        guest.delete(&old),
        guest.put(&old, "x").with("Content-Range", "bytes 0-0/*"),
    ] {
        request.expect(403);
    }
    guest.get(&format!("{inbox}.ourdav/trash/")).expect(404);
    ann.holds("/in/a.txt", "/in/a.txt");
    assert_eq!(ann.list("/in/", "infinity").len(), 4);
}

#[test]
fn a_link_ends_with_its_time_or_its_makers_rights_and_may_need_a_password() {
    let rules =
        |bob: &str| format!("rules = [{{ path = '/', read = '*' }}, {{ path = '/d', {bob} }}]");
    let server = Server::configured(&rules("write = 'bob', read = 'carol'")).with_users().started();
    let (bob, guest) = (server.bob(), server.anonymous());
    let carol = guest.clone().login("carol", &server.run(&["user", "add", "carol", "--generate"]));
    bob.make(&["/d/"]);
    wish(&carol, "/d", "upload", Value::Null).expect(403);
    wish(&guest, "/d", "read", Value::Null).expect(401);
    wish(&bob, "/d", "read", json!({"seconds": 0})).expect(400);

    let guarded = link(&carol, "/d", "read", json!({"password": "open sesame"}));
    for (who, status) in
        [(guest.clone(), 401), (bob.clone(), 401), (guest.clone().login("", "open sesame"), 200)]
    {
        who.get(&guarded).expect(status);
    }
    server.run(&["user", "remove", "carol"]);
    server.run(&["user", "add", "carol", "--generate"]);
    guest.get(&guarded).expect(404);

    let [brief, reading, inbox] = [("read", 1), ("read", 600), ("upload", 600)]
        .map(|(mode, seconds)| link(&bob, "/d", mode, json!({"seconds": seconds})));
    eventually("the link to expire", || guest.get(&brief).send().status == 404);
    server.reload(&rules("read = 'bob'"));
    guest.put(&format!("{inbox}f"), "x").expect(403);
    guest.get(&reading).expect(200);
    server.reload(&rules("read = 'carol'"));
    guest.get(&reading).expect(404);
}

#[test]
fn only_its_maker_sets_the_password_of_a_link() {
    let server = Server::with(&["db:store"]);
    let (ann, guest) = (server.ann(), server.anonymous());
    ann.make(&["/d/"]);
    let href = link(&ann, "/d", "read", Value::Null);
    let route = format!("/.ourdav/shares/{}", href.split('/').nth(3).unwrap());
    let body = |password: &str| json!({"password": password}).to_string();
    server.bob().request("PATCH", &route).body(body("mine")).expect(404);
    ann.request("PATCH", &route).body(body(&"x".repeat(1025))).refused(400, "at most 1024");
    ann.request("PATCH", &route).body("{}").refused(400, "password");
    guest.get(&href).expect(200);

    ann.request("PATCH", &route).body(body("sesame")).expect(200);
    guest.get(&href).expect(401);
    guest.clone().login("", "sesame").get(&href).expect(200);
    ann.request("PATCH", &route).body(body("another")).expect(200);
    guest.clone().login("", "sesame").get(&href).expect(401);
    ann.request("PATCH", &route).body(body("")).expect(200);
    guest.get(&href).expect(200);
}
