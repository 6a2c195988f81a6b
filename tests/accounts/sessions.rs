//! How a session begins and ends, and who is offered one.

use super::{between, link, user};
use crate::support::{Backend, Client, Server, assert_contains, eventually};

const ANN: [(&str, &str); 2] = [("name", "ann"), ("password", "pass:one")];
const BROWSER: &str =
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/130.0 Safari/537.36";

fn is_in(client: &Client) -> bool {
    match client.propfind("/", "0", "").send().status {
        207 => true,
        401 => false,
        other => panic!("status {other}"),
    }
}

/// Begins sessions on the first server, and ends them in every way as the last one sees it. `user` runs
/// that command on their state.
pub fn sessions_end(servers: &[Server], user: impl Fn(&[&str], &str)) {
    let (first, last) = (&servers[0], servers.last().unwrap());
    let sign_in = |password| {
        let browser = first.anonymous().signed_in("carol", password);
        assert!(is_in(&browser.on(last.port)));
        browser
    };
    let has_ended = |browser: &Client| servers.iter().all(|it| !is_in(&browser.on(it.port)));
    user(&["add", "carol"], "first password\n");

    let (browser, other) = (sign_in("first password"), sign_in("first password"));
    browser.on(last.port).post("/.ourdav/sign-out", &[]).expect(303);
    assert!(has_ended(&browser) && is_in(&other));

    user(&["passwd", "carol"], "second password\n");
    assert!(has_ended(&other));

    let browser = sign_in("second password");
    user(&["remove", "carol"], "");
    assert!(has_ended(&browser));
    user(&["add", "carol"], "second password\n");
    assert!(has_ended(&browser));
    sign_in("second password");
}

#[test]
fn a_session_ends_on_sign_out_a_new_password_and_removal() {
    let servers = [Server::on(Backend::Db)];
    sessions_end(&servers, |arguments, input| drop(user(&servers[0], arguments, input)));
}

#[test]
fn a_session_does_not_come_back_with_its_account_or_password() {
    let settings = |ann: &str| format!("store = 'db:store'\nusers.bob.password = 'b'\n{ann}");
    let usual = settings("users.ann.password = 'pass:one'");
    let server = Server::configured(&usual).started();
    for meanwhile in ["users.ann.password = 'other'", ""] {
        let browser = server.anonymous().signed_in("ann", "pass:one");
        server.reload(&usual);
        assert!(is_in(&browser));
        server.reload(&settings(meanwhile));
        assert!(!is_in(&browser));
        server.reload(&usual);
        assert!(!is_in(&browser) && is_in(&server.ann()));
    }
}

#[test]
fn a_disabled_user_stays_out_after_a_start_with_damaged_users() {
    let mut server = Server::on(Backend::Db);
    let browser = server.anonymous().signed_in("ann", "pass:one");
    user(&server, &["disable", "ann"], "");
    server.stop();
    let whole = server.read("store/state/users.json");
    server.write("store/state/users.json", "");
    server.start();
    let callers = [browser.on(server.port), server.ann(), server.bob()];
    let statuses = || callers.each_ref().map(|it| it.get("/").send().status);
    assert_eq!(statuses(), [503; 3]);
    server.write("store/state/users.json", whole);
    eventually("the repair to show", || statuses() == [401, 401, 200]);
}

#[test]
fn a_session_expires() {
    let server = Server::configured("store = 'root'\nlimits.session_life = '1s'");
    let server = server.with_users().started();
    let browser = server.anonymous().signed_in("ann", "pass:one");
    eventually("the end of the session", || !is_in(&browser));
    assert_eq!(browser.get("/").expect(401).header("WWW-Authenticate"), "Form realm=\"account\"");
}

#[test]
fn sessions_are_few_single_records_without_their_tokens_and_survive_a_restart() {
    let mut server = Server::with(&["db:store", "--no-sync"]);
    let nobody = server.anonymous();
    let answers: Vec<_> =
        (0..52).map(|_| nobody.post("/.ourdav/sign-in", &ANN).expect(303)).collect();
    server.kill();
    server.start();
    let is_live = |answer| is_in(&nobody.with_cookies_of(answer).on(server.port));
    let ended: Vec<_> = (0..52).filter(|&n| !is_live(&answers[n])).collect();
    assert_eq!(ended, [0, 1]);
    let records = server.path("store/state/sessions").read_dir().unwrap();
    let records: Vec<_> =
        records.map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap()).collect();
    assert_eq!(records.len(), 50);
    let cookie = answers[51].header("Set-Cookie");
    let secret = between(&cookie, ".", ";")[0];
    assert!(secret.len() >= 30 && !(records.concat() + &server.log()).contains(secret));
}

#[test]
fn cookies_are_confined_and_secure_under_tls() {
    let attributes = |line: &str| line.split_once("; ").unwrap().1.to_owned();
    let server = Server::with(&["root", "--prefix", "/dav", "--trusted-proxy", "127.0.0.1"]);
    let plain = server.anonymous().post("/dav/.ourdav/sign-in", &ANN).expect(303);
    assert_eq!(attributes(&plain.header("Set-Cookie")), "HttpOnly; SameSite=Lax; Path=/dav");
    let staying = server.anonymous().post("/dav/.ourdav/sign-in", &[ANN[0], ANN[1], ("stay", "")]);
    assert_contains(&staying.expect(303).header("Set-Cookie"), "; Max-Age=");

    let proxy = server.anonymous().with("X-Forwarded-Proto", "https");
    let secure = proxy.post("/dav/.ourdav/sign-in", &ANN).expect(303);
    let [token, voucher] = secure.cookies().collect::<Vec<_>>()[..] else { panic!() };
    assert!(token.starts_with("__Secure-") && voucher.starts_with("__Host-"));
    assert_eq!(attributes(token), "HttpOnly; SameSite=Lax; Secure; Path=/dav");

    // A sibling subdomain can plant a token of its own, but not the cookie that vouches for one.
    let bob = [("name", "bob"), ("password", "second")];
    let planted = proxy.post("/dav/.ourdav/sign-in", &bob).expect(303).header("Set-Cookie");
    let pairs = [&*planted, token, voucher].map(|line| line.split(';').next().unwrap());
    proxy.clone().with("Cookie", pairs[0]).get("/dav/").expect(401);
    let page = proxy.with("Cookie", pairs.join("; ")).get("/dav/").expect(200);
    assert_contains(&page.text(), "data-user=\"ann\"");

    let direct = Server::on(Backend::Local);
    let untrusted = direct.anonymous().with("X-Forwarded-Proto", "https");
    let cookie = untrusted.post("/.ourdav/sign-in", &ANN).expect(303).header("Set-Cookie");
    assert_eq!(attributes(&cookie), "HttpOnly; SameSite=Lax; Path=/");
}

#[test]
fn clients_keep_basic_whatever_they_call_themselves() {
    let server = Server::on(Backend::Db);
    server.ann().make(&["/d/"]);
    let href = link(&server.ann(), "/d", "sesame");
    let nobody = server.anonymous();
    let clients = [
        nobody.clone().with("User-Agent", BROWSER).with("Accept", "*/*"),
        nobody.clone().with("User-Agent", BROWSER).with("Accept", "text/html, image/gif, */*"),
        nobody.clone().with("User-Agent", "node").with("Sec-Fetch-Mode", "cors"),
        nobody.clone().with("Cookie", "balancer=1"),
        nobody.navigating().with("User-Agent", "Microsoft Office Word 2014"),
        nobody.signed_in("bob", "second").with("User-Agent", "Microsoft-WebDAV-MiniRedir/10.0"),
    ];
    for client in clients {
        for (method, path) in [("GET", "/"), ("HEAD", "/d/"), ("PROPFIND", "/"), ("GET", &*href)] {
            let refusal = client.request(method, path).expect(401);
            assert!(refusal.header("WWW-Authenticate").starts_with("Basic "));
            assert!(refusal.header("Content-Type").starts_with("text/plain"));
        }
        let member = client.clone().login("ann", "pass:one");
        assert_eq!(member.get("/").expect(200).cookies().count(), 0);
        assert!(member.get("/none").expect(404).header("Content-Type").starts_with("text/plain"));
        client.login("any", "sesame").propfind(&href, "1", "").expect(207);
    }
    // An extension in a browser that is signed in is a client with a login of its own.
    let extension = nobody.signed_in("bob", "second").with("Origin", "moz-extension://abc");
    let borrower = nobody.navigating().with("Sec-Fetch-Dest", "document");
    for client in [&extension, &borrower] {
        let refusal = client.propfind("/", "0", "").expect(401);
        assert!(refusal.header("WWW-Authenticate").starts_with("Basic "));
    }
    let page = extension.login("ann", "pass:one").get("/").expect(200);
    assert_contains(&page.text(), "data-user=\"ann\"");
}

#[test]
fn a_browser_gets_pages_with_a_way_on() {
    let settings = "store = 'db:store'\nrules = [{ path = '/', read = '*', write = 'ann' }]";
    let server = Server::configured(settings).with_users().started();
    server.ann().make(&["/d/"]);
    let href = link(&server.ann(), "/d", "");
    let nobody = server.anonymous().navigating();
    let form = nobody.get("/d/?sort=size").expect(401);
    assert_eq!(form.header("WWW-Authenticate"), "Form realm=\"account\"");
    assert_contains(&form.text(), "name=\"next\" value=\"/d/?sort=size\"");
    for (next, expected) in [("/d/?sort=size", "/d/?sort=size"), ("//other.example/", "/")] {
        let answer = nobody.post("/.ourdav/sign-in", &[ANN[0], ANN[1], ("next", next)]).expect(303);
        assert_eq!(answer.header("Location"), expected);
    }
    let bob = nobody.signed_in("bob", "second");
    for (browser, path, status, words, way) in [
        (&bob, "/d/%3Cb%3E", 404, "Nothing is here", "/d/"),
        (&bob, "/.ourdav/metrics", 403, "This is not open to you", "/"),
        (&nobody, "/.ourdav/s/none/", 404, "This link no longer works", "/"),
        (&nobody, &*format!("{href}none"), 404, "Nothing is here", &*href),
    ] {
        let page = browser.get(path).expect(status).text();
        assert_contains(&page, &format!("<h1>{words}</h1>"));
        assert_eq!(between(&page, "class=\"button primary\" href=\"", "\""), [way]);
        assert!(!page.contains("<b>"));
    }
}

#[test]
fn the_form_is_throttled_and_logged_with_basic() {
    let server = Server::on(Backend::Local);
    let (browser, client) = (server.anonymous().navigating(), server.anonymous());
    let form = |password: &str| browser.post("/.ourdav/sign-in", &[ANN[0], ("password", password)]);
    let page = form("wrong").expect(403).text();
    assert_contains(&page, "The name or password is wrong.");
    assert_contains(&page, "name=\"name\" value=\"ann\"");
    let line = "WARN login failed address=127.0.0.1 user=\"ann\"";
    eventually("the line for fail2ban", || server.log().contains(line));
    // One failure is forgiven now and then, so the number that it takes is not fixed.
    (0..100).find(|n| form(&n.to_string()).send().status == 429).unwrap();
    let by_basic = |n: u32| client.clone().login("ann", &format!("basic {n}")).get("/").send();
    assert!((0..3).any(|n| by_basic(n).status == 429));
}

#[test]
fn a_cached_basic_password_counts_only_until_signing_out() {
    let server = Server::on(Backend::Local);
    server.ann().make(&["/private"]);
    let browser = server.ann().navigating();
    assert_contains(&browser.get("/").expect(200).text(), "Sign out");
    assert_eq!(browser.get("/private").expect(200).header("Cache-Control"), "no-store");
    let signed_out = browser.post("/.ourdav/sign-out", &[]).expect(303);
    for browser in [browser, server.ann()] {
        let refusal = browser.with_cookies_of(&signed_out).get("/private").expect(401);
        assert_eq!(refusal.header("WWW-Authenticate"), "Form realm=\"account\"");
    }
}

#[test]
fn a_cached_basic_password_counts_nowhere_that_the_cookie_does_not_reach() {
    let server = Server::with(&["root", "--prefix", "/dav"]);
    let browser = server.ann().navigating();
    browser.get("/dav/").expect(200);
    for spelling in ["//dav/", "/%64av/"] {
        browser.get(spelling).expect(401);
        server.ann().get(spelling).expect(200);
    }
    browser.get("/").refused(404, "href=\"/dav/\">Go to the start page");
}

#[test]
fn a_page_acts_only_for_the_user_it_was_made_for() {
    let settings = "store = 'root'\nrules = [{ path = '/', write = 'anonymous' }]";
    let server = Server::configured(settings).with_users().started();
    for browser in [server.anonymous(), server.anonymous().signed_in("bob", "second")] {
        browser.put("/f", "").with("Ourdav-Page", "user=ann").refused(401, "no longer signed in");
    }
    let zoe = server.anonymous().signed_in("zoë", "mötley");
    zoe.put("/f", "").with("Ourdav-Page", "user=zo%C3%AB").expect(201);
}

#[test]
fn a_link_s_password_buys_a_pass_for_that_link_alone() {
    let server = Server::on(Backend::Db);
    server.ann().make(&["/d/", "/d/f"]);
    let [href, other] = [(); 2].map(|()| link(&server.ann(), "/d", "sesame"));
    let (browser, file) = (server.anonymous().navigating(), format!("{href}f"));
    let form = browser.get(&file).expect(401);
    assert_eq!(form.header("WWW-Authenticate"), "Form realm=\"link\"");
    let token = between(&form.text(), "name=\"link\" value=\"", "\"")[0].to_owned();
    let give = |password| {
        let fields = [("link", &*token), ("next", &*file), ("password", password)];
        browser.post("/.ourdav/link-password", &fields)
    };
    give("wrong").refused(403, "The password is wrong.");
    let answer = give("sesame").expect(303);
    assert_eq!(answer.header("Location"), file);
    let scope = format!("; HttpOnly; SameSite=Lax; Path=/.ourdav/s/{token}");
    assert!(answer.header("Set-Cookie").ends_with(&scope));
    let guest = browser.with_cookies_of(&answer);
    guest.holds(&file, "/d/f");
    guest.get(&other).expect(401);
    guest.get("/d/f").expect(401);
    server.ann().delete(&format!("/.ourdav/shares/{token}")).expect(204);
    guest.get(&file).expect(404);
    give("sesame").expect(404);
    assert!(!server.log().contains(&token));
}
