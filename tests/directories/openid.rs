//! Accounts at an OpenID provider.

use serde_json::{Value, json};

use super::provider::{Provider, Return};
use super::{OFFICE, comes_to, device_of, first_password, office};
use crate::support::{Server, assert_contains, eventually};
use crate::web::shares::link;

const AWAY: &str = "Example ID is unavailable";

#[test]
#[ignore = "needs Node.js"]
fn only_the_browser_that_began_a_sign_in_can_finish_it() {
    let provider = Provider::start();
    let mut server = office(&provider.table("allow = '@staff'"));
    server.variables.push(("RUST_LOG", "trace".into()));
    server.start();
    let anonymous = server.anonymous();
    let page = anonymous.get("/.ourdav/openid/start").expect(303).header("Location");
    for part in ["code_challenge_method=S256", "nonce=", "state=", "offline_access"] {
        assert_contains(&page, part);
    }
    let again = anonymous.get("/.ourdav/openid/start?again=1").expect(303).header("Location");
    assert!(again.contains("login") && again.contains("max_age=0") && !page.contains("login"));

    let [own, other] = [(); 2].map(|()| provider.visit(&anonymous, "next=/staff/", "olga-id"));
    for browser in [&anonymous, &other.browser] {
        browser.get(&own.callback).refused(400, "another browser");
    }
    let code = |it: &Return| it.callback.split(['?', '&']).nth(1).unwrap().to_owned();
    let foreign_code = own.callback.replace(&code(&own), &code(&other));
    own.browser.get(&foreign_code).refused(400, "does not accept");
    assert_contains(&provider.log(), "PKCE verification failed");
    let done = own.browser.get(&own.callback).expect(303);
    assert_eq!(done.header("Location"), "/staff/");
    own.refused(400, "does not accept");

    let unasked = |path: String| path.replace("&max_age=0", "").replace("+login", "");
    provider
        .visit_editing(&anonymous, "again=1", "olga-id", unasked)
        .refused(403, "just signed in again");
    provider.visit(&anonymous, "again=1", "olga-id").finish();
    let elsewhere = provider.visit(&anonymous, "next=//example.org/", "olga-id");
    assert_eq!(elsewhere.browser.get(&elsewhere.callback).expect(303).header("Location"), "/");
    provider.visit(&anonymous, "", "nobody").refused(403, "access_denied");
    provider.visit(&anonymous, "", "pete-id").refused(403, "not allowed");
    provider.set("pete-id", json!({"groups": ["staff"]}));
    provider.visit(&anonymous, "", "pete-id").refused(403, "preferred_username");

    let olga = provider.sign_in(&anonymous, "olga-id");
    olga.make(&["/home/olga/f", "/staff/f"]);
    device_of(&server, "olga").holds("/staff/f", "/staff/f");
    for password in ["", "client-s3cret"] {
        anonymous.clone().login("olga", password).get("/all/").expect(401);
    }
    server.stop();
    let (log, grants) = (server.log(), provider.log());
    let grants = grants.lines().filter(|line| line.starts_with("granted"));
    let tokens: Vec<_> = grants.flat_map(|line| line.split(' ').skip(2)).collect();
    assert!(tokens.len() > 4 && tokens.iter().all(|token| !log.contains(token)));
    assert!(!log.contains("s3cret") && !log.contains(&code(&own)));
}

#[test]
#[ignore = "needs Node.js"]
fn a_name_takes_nothing_over() {
    let provider = Provider::start();
    let rights = "store = 'root'\nhomes = '/home'\ngroups = { board = ['boss', 'chair'] }\n\
                  rules = [{ path = '/staff', write = '@board' }, { path = '/all', write = '*' }]\n";
    let mut server = office("");
    server.write("ourdav.toml", format!("{rights}{}", provider.table("allow = ['*', 'chair']")));
    std::fs::create_dir_all(server.path("root/home/left")).unwrap();
    server.start();
    let sign_in = |subject: &str, name: &str| {
        provider.set(subject, json!({"preferred_username": name}));
        provider.sign_in(&server.anonymous(), subject)
    };
    server.ann().make(&["/home/ann/f"]);
    for (subject, name, home) in [
        ("1", "ann", "ann-2"),
        ("2", "ANN", "ANN-3"),
        ("3", "../ann", "_ann"),
        ("4", ".ourdav", "ourdav"),
        ("5", "anonymous", "user"),
        ("6", "olga", "olga"),
        ("7", "olga", "olga-2"),
        ("6", "bob", "olga"),
    ] {
        assert_eq!(sign_in(subject, name).list("/home/", "1"), [format!("/home/{home}/")]);
    }
    sign_in("8", "admin").get("/.ourdav/metrics").expect(403);

    // A home that was there, a name in a group, and the name of a removed account.
    server.run(&["user", "remove", "olga", "--config", "ourdav.toml"]);
    for name in ["left", "boss", "olga"] {
        let newcomer = sign_in(name, name);
        assert_eq!(newcomer.list("/", "1"), ["/all/"], "{name}");
        server.run(&["user", "inherit", name, "--config", "ourdav.toml"]);
        newcomer.get(&format!("/home/{name}/")).expect(200);
    }
    sign_in("9", "chair").make(&["/staff/f", "/home/chair/f"]);

    // The same subject at another issuer is somebody else.
    let (other, before) = (Provider::start(), sign_in("1", "ann"));
    server.reload(&format!("{rights}{}", other.table("allow = '*'")));
    other.set("1", json!({"preferred_username": "ann"}));
    assert_eq!(other.sign_in(&server.anonymous(), "1").list("/home/", "1"), ["/home/ann-4/"]);
    before.get("/all/").expect(401);
}

#[test]
#[ignore = "needs Node.js"]
fn access_follows_the_provider_but_survives_its_outage() {
    let provider = Provider::start();
    let table = provider.table("allow = '*'\nrecheck = '1s'");
    let mut server = office(&table).started();
    let session = provider.sign_in(&server.anonymous(), "olga-id");
    session.make(&["/home/olga/f", "/staff/f"]);
    let shared = link(&session, "/home/olga/f", "read", json!({})) + "f";
    let device = device_of(&server, "olga");
    provider.set("olga-id", json!({"preferred_username": "olga"}));
    eventually("the group to be left", || device.list("/", "1") == ["/all/", "/home/"]);

    server.stop();
    provider.set_away(true);
    server.start();
    eventually("the error at the start", || server.log().contains(AWAY));
    let (guest, session, device) =
        (server.anonymous(), session.on(server.port), device.on(server.port));
    for client in [&session, &device] {
        client.get("/all/").refused(503, AWAY);
    }
    guest.get(&shared).expect(503);
    guest.get("/.ourdav/openid/start").refused(503, AWAY);
    guest.signed_in("ann", "pass:one").make(&["/all/f"]);
    provider.set_away(false);
    comes_to(200, &session, "/home/olga/f");

    // A client secret that the provider refuses says nothing about olga either.
    let reload = |table: &str| server.reload(&format!("store = 'root'\n{OFFICE}{table}"));
    reload(&table.replace("client-s3cret", "wrong"));
    device.get("/all/").refused(503, AWAY);
    reload(&table);
    guest.holds(&shared, "/home/olga/f");

    provider.set("olga-id", Value::Null);
    comes_to(404, &guest, &shared);
    for client in [&session, &device] {
        client.get("/all/").expect(401);
    }
    provider.set("olga-id", json!({"preferred_username": "olga"}));
    provider.sign_in(&guest, "olga-id").holds("/home/olga/f", "/home/olga/f");
    device.get("/all/").expect(200);
    session.get("/all/").expect(401);
    assert!(!provider.log().contains("already used"));

    // Without a refresh token, a sign-in lasts for a stated time.
    let without = |lasts: &str| format!("{table}scopes = 'profile'\nsign_in_lasts = '{lasts}'");
    reload(&without("1d"));
    provider.sign_in(&guest, "olga-id");
    reload(&without("1d"));
    device.get("/all/").expect(200);
    reload(&without("1s"));
    comes_to(401, &device, "/all/");
    guest.get(&shared).expect(404);
}

#[test]
#[ignore = "needs Node.js"]
fn the_routes_treat_every_kind_of_caller_alike() {
    let provider = Provider::start();
    let server = Server::configured(&provider.table("allow = '*'")).started();
    let anonymous = server.anonymous();
    let administrator = anonymous.signed_in("admin", &first_password(&server));
    administrator.make(&["/shared/"]);
    let href = link(&administrator, "/shared", "read", json!({"password": "sesame"}));
    let fields = [("link", href.rsplit('/').nth(1).unwrap()), ("password", "sesame")];
    let guest =
        anonymous.with_cookies_of(&anonymous.post("/.ourdav/link-password", &fields).expect(303));
    let (user, device) = (provider.sign_in(&anonymous, "pete-id"), device_of(&server, "admin"));
    for caller in [&anonymous, &guest, &user, &device, &administrator] {
        caller.get("/.ourdav/openid/start").expect(303);
        caller.get("/.ourdav/openid/callback?code=x&state=").expect(400);
        caller.post("/.ourdav/openid/callback", &[]).expect(405);
    }
    assert_eq!(user.list("/", "1"), ["/home/"]);
}

#[test]
#[ignore = "needs Node.js"]
fn a_name_that_a_stored_rule_has_copied_gives_a_newcomer_nothing() {
    let (provider, mut server) = (Provider::start(), office(""));
    let table = provider.table("allow = '*'");
    let with = |rules: &str| format!("store = 'root'\n{rules}\n{table}");
    server.write("ourdav.toml", with("rules = [{ path = '/staff', write = ['ann', 'boss'] }]"));
    server.start();
    server.ann().make(&["/staff/pay/", "/staff/pay/f"]);
    server.run(&["folder", "allow", "/staff/pay", "ann", "read", "--config", "ourdav.toml"]);
    server.reload(&with(""));
    provider.set("1", json!({"preferred_username": "boss"}));
    let newcomer = provider.sign_in(&server.anonymous(), "1");
    newcomer.get("/all/").expect(200);
    assert_ne!(newcomer.get("/staff/pay/f").send().status, 200);
    server.ann().get("/staff/pay/f").expect(200);
}
