//! The page "My account", without its script.

use super::{between, device_password, link, user};
use crate::support::{Backend, Client, Server, assert_contains, eventually, shell};

fn page_of(browser: &Client) -> String {
    browser.get("/.ourdav/account").expect(200).text()
}

#[test]
fn a_new_password_ends_the_other_sessions_and_keeps_the_devices() {
    let server = Server::on(Backend::Db);
    user(&server, &["add", "carol"], "old password\n");
    let nobody = server.anonymous();
    let [browser, other] = [(); 2].map(|()| nobody.confirmed("carol", "old password"));
    let device = device_password(&browser, "phone");
    let change = |current, password, again| {
        let fields = [("current", current), ("password", password), ("again", again)];
        browser.post("/.ourdav/account/password", &fields)
    };
    let (new, long) = ("nëw password", "x".repeat(1025));
    change("wrong", new, new).refused(403, "the current password is wrong");
    change(&device, new, new).refused(403, "the current password is wrong");
    change("old password", new, "another one").refused(400, "differ");
    change("old password", "short", "short").refused(400, "at least 8 characters");
    change("old password", &long, &long).refused(400, "at most 1024 bytes");
    page_of(&other);

    let renewed = browser.with_cookies_of(&change("old password", new, new).expect(303));
    assert_eq!(page_of(&renewed).matches("since <time").count(), 1);
    let with = |password| nobody.clone().login("carol", password);
    let callers = [browser.clone(), other, with("old password"), with(new), with(&device)];
    assert_eq!(callers.map(|it| it.get("/").send().status), [401, 401, 401, 200, 200]);
}

#[test]
fn it_says_where_a_password_is_defined_that_it_cannot_change() {
    let server = Server::on(Backend::Db);
    let ann = server.anonymous().signed_in("ann", "pass:one");
    let page = page_of(&ann);
    assert_contains(&page, "Your password is set in the server’s configuration");
    assert!(!page.contains("Current password"));
    let fields = [("current", "pass:one"), ("password", "long enough"), ("again", "long enough")];
    ann.post("/.ourdav/account/password", &fields).refused(403, "cannot be changed here");
}

#[test]
fn device_passwords_show_their_last_use_and_are_revoked_alone() {
    let mut server = Server::on(Backend::Db);
    let add = |caller: &Client, fields| caller.post("/.ourdav/account/add-device", fields);
    let browser = server.anonymous().signed_in("ann", "pass:one");
    let refusal = add(&browser, &[("label", "phone")]).expect(401);
    assert_eq!(refusal.header("WWW-Authenticate"), "Form realm=\"again\"");
    add(&server.ann(), &[("label", "phone")]).refused(403, "in a browser");

    let browser = browser.confirmed("ann", "pass:one");
    let password = device_password(&browser, "<phone>");
    add(&browser, &[("label", "<phone>")]).refused(409, "already");
    add(&browser, &[("label", " ")]).refused(409, "1 to 100 characters");
    add(&browser, &[("label", "tv"), ("read_only", "on")]).expect(200);
    assert_contains(&user(&server, &["list"], ""), "device \"tv\", read-only");
    let page = page_of(&browser);
    assert_eq!(page.matches("no use recorded").count(), 2);
    assert!(!page.contains(&password) && !page.contains("<phone>"));

    let users = server.read("store/state/users.json");
    let phone = server.anonymous().login("ann", &password);
    phone.make(&["/photo"]);
    assert_eq!(server.read("store/state/users.json"), users);
    let fields = [("name", "ann"), ("password", &*password)];
    server.anonymous().post("/.ourdav/sign-in", &fields).refused(403, "device password");

    server.kill();
    server.start();
    let (browser, phone) = (browser.on(server.port), phone.on(server.port));
    let page = page_of(&browser);
    assert_eq!(between(&page, "</time> from ", "<"), ["127.0.0.1"]);
    let revoke =
        |caller: &Client| caller.post("/.ourdav/account/revoke-device", &[("label", "<phone>")]);
    revoke(&server.bob()).expect(409);
    phone.get("/photo").expect(200);
    revoke(&browser).expect(303);
    phone.get("/photo").expect(401);
    assert_contains(&page_of(&browser), "Revoke tv");
    assert_eq!(server.path("store/state/devices").read_dir().unwrap().count(), 0);
}

#[test]
fn users_end_their_own_sessions_and_links_and_nobody_else_s() {
    let server = Server::on(Backend::Db);
    let firefox = server.anonymous().with("User-Agent", "Mozilla/5.0 (Android 15) Firefox/140.0");
    let [third, second, ann] = [(); 3].map(|()| firefox.signed_in("ann", "pass:one"));
    let bob = server.anonymous().signed_in("bob", "second");
    ann.make(&["/d/"]);
    let href = link(&ann, "/d", "");
    ann.rename("/d/", "/moved/").expect(201);
    let page = page_of(&ann);
    assert_eq!(page.matches("Firefox on Android").count(), 3);
    assert_contains(&page, &format!("<a href=\"{href}\"><bdi>/moved</bdi></a>"));
    assert!(!page_of(&bob).contains(&href));

    let status = || [&ann, &second, &third].map(|it| it.get("/").send().status);
    let end =
        |by: &Client, id| by.post("/.ourdav/account/end-session", &[("session", id)]).expect(303);
    let newest = between(&page, "name=\"session\" value=\"", "\"")[0];
    end(&bob, newest);
    assert_eq!(status(), [200, 200, 200]);
    end(&ann, newest);
    assert_eq!(status(), [200, 401, 200]);
    end(&ann, "others");
    assert_eq!(status(), [200, 401, 401]);

    let token = between(&page, "name=\"link\" value=\"", "\"")[0];
    let revoke = |by: &Client| by.post("/.ourdav/account/revoke-link", &[("link", token)]);
    revoke(&bob).expect(404);
    server.anonymous().get(&href).expect(200);
    revoke(&ann).expect(303);
    server.anonymous().get(&href).expect(404);
}

#[test]
fn it_shows_what_a_home_and_its_history_take() {
    let settings = "store = 'db:store'\nhomes = '/home'\nhome_quota = '1MB'";
    let server = Server::configured(settings).with_users().started();
    server.bob().put("/home/bob/other", [1; 70_000]).expect(201);
    server.bob().delete("/home/bob/other").expect(204);
    server.ann().put("/home/ann/f", [2; 20_000]).expect(201);
    server.ann().put("/home/ann/f", [3; 300_000]).expect(204);
    let page = page_of(&server.ann());
    assert_contains(&page, "<dt>Your files</dt>");
    assert_eq!(between(&page, "<dd>", " <"), ["300.0 kB", "20.0 kB"]);
    assert_contains(&page, "700.0 kB free");
}

#[test]
fn the_audit_trail_has_what_was_done_and_no_secret() {
    let server = Server::on(Backend::Db);
    user(&server, &["add", "carol"], "old password\n");
    let browser = server.anonymous().confirmed("carol", "old password");
    let device = device_password(&browser, "phone");
    server.anonymous().login("carol", &device).get("/").expect(200);
    browser.post("/.ourdav/account/revoke-device", &[("label", "phone")]).expect(303);
    server.anonymous().signed_in("carol", "old password");
    browser.post("/.ourdav/account/end-session", &[("session", "others")]).expect(303);
    let fields = [("current", "old password"), ("password", "new secret"), ("again", "new secret")];
    let changed = browser.post("/.ourdav/account/password", &fields).expect(303);
    browser.with_cookies_of(&changed).post("/.ourdav/sign-out", &[]).expect(303);

    let trail = || shell(server.home(), "cat store/state/audit/*/*");
    eventually("the last event", || trail().contains("signed_out"));
    let trail = trail();
    for action in
        ["signed_in", "device_added", "device_removed", "session_ended", "password_changed"]
    {
        assert_contains(&trail, &format!("\"action\":\"{action}\",\"user\":\"carol\""));
    }
    assert_contains(&trail, "\"via\":\"device phone\"");
    assert!([&*device, "old password", "new secret"].iter().all(|it| !trail.contains(it)));
}
