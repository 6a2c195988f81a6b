//! The flows by which a client gets a device password through its user's browser.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use super::{CLOUD, DESKTOP, ask, file, json_of};
use crate::support::{Backend, Client, Request, Server, assert_contains};
use crate::web::in_browser;

const CONNECT: &str = "/.ourdav/account/connect";
const LAPTOP: &str = "laptop (Desktop Client - Linux)";

fn path_of(url: &str) -> &str {
    &url[url.find(CLOUD).unwrap()..]
}

fn parameter(url: &str, name: &str) -> String {
    let mut pairs = form_urlencoded::parse(url.split_once('?').unwrap().1.as_bytes());
    pairs.find(|(key, _)| key == name).unwrap().1.into()
}

/// Gives the link for the browser, and the request that polls.
fn begin(at: &Client, polling: &Client) -> (String, Request) {
    let request = at.request("POST", "/index.php/login/v2").with("User-Agent", LAPTOP);
    let flow = json_of(request.expect(200));
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let (endpoint, token) = (text(&flow["poll"]["endpoint"]), text(&flow["poll"]["token"]));
    (path_of(&text(&flow["login"])).into(), polling.post(path_of(&endpoint), &[("token", &token)]))
}

/// Each step goes to the next of the `nodes`.
pub fn the_flow_ends_in_a_device_password(nodes: &[Client]) {
    let node = |number: usize| &nodes[number % nodes.len()];
    let (link, poll) = begin(node(0), node(0));
    poll.expect(404);
    assert_contains(&node(1).navigating().get(&link).expect(200).text(), "Sign in to connect");
    let (flow, browser) = (parameter(&link, "flow"), node(1).confirmed("ann", "pass:one"));
    assert_contains(&browser.navigating().get(&link).expect(200).text(), LAPTOP);
    poll.expect(404);
    browser.post(CONNECT, &[("flow", &flow), ("label", "My laptop")]).expect(200);
    // The link is no secret, so it must not do in place of the token.
    node(0).post(&format!("{CLOUD}/index.php/login/v2/poll"), &[("token", &flow)]).expect(404);

    let replies = std::thread::scope(|scope| {
        [(); 3].map(|()| scope.spawn(|| poll.send())).map(|thread| thread.join().unwrap())
    });
    let mut granted: Vec<_> = replies.into_iter().filter(|reply| reply.status != 404).collect();
    assert_eq!(granted.len(), 1);
    let granted = json_of(granted.remove(0));
    assert_eq!(
        [path_of(granted["server"].as_str().unwrap()), "ann"],
        [CLOUD, granted["loginName"].as_str().unwrap()]
    );
    let device = node(1).clone().login("ann", granted["appPassword"].as_str().unwrap());
    ask(&device, &file("/"), "1", &[]).expect(207);
    assert_contains(&browser.get("/.ourdav/account").expect(200).text(), "My laptop");

    let revoke = format!("{CLOUD}/ocs/v2.php/core/apppassword");
    node(0).clone().login("ann", "pass:one").delete(&revoke).expect(403);
    device.delete(&revoke).expect(200);
    ask(&device, &file("/"), "1", &[]).expect(401);
}

#[test]
fn only_a_user_who_has_just_signed_in_can_connect_a_device() {
    let server = Server::on(Backend::Db);
    let nobody = server.anonymous();
    the_flow_ends_in_a_device_password(std::slice::from_ref(&nobody));

    let (link, poll) = begin(&nobody, &nobody);
    let (flow, browser) = (parameter(&link, "flow"), nobody.confirmed("ann", "pass:one"));
    let fields = [("flow", &*flow), ("label", LAPTOP), ("read_only", "on")];
    nobody.post(CONNECT, &fields).expect(401);
    server.ann().post(CONNECT, &fields).expect(403);
    nobody.signed_in("ann", "pass:one").post(CONNECT, &fields).refused(401, "sign in again");
    browser.post(CONNECT, &fields).with("Sec-Fetch-Site", "cross-site").expect(403);
    browser.post(CONNECT, &[("flow", &flow), ("label", "")]).refused(409, "one line");
    browser.post(CONNECT, &[("flow", "1000000000.old"), ("label", "a")]).refused(410, "expired");
    poll.expect(404);

    browser.post(CONNECT, &fields).expect(200);
    let password = json_of(poll.expect(200))["appPassword"].as_str().unwrap().to_owned();
    let device = nobody.clone().login("ann", &password);
    assert_eq!(ask(&device, &file("/"), "0", &["permissions"]).send().texts("permissions"), ["G"]);
    device.request("MKCOL", &format!("{CLOUD}/remote.php/dav/uploads/ann/a")).expect(403);

    let (link, poll) = begin(&nobody, &nobody);
    assert_contains(&browser.navigating().get(&link).send().text(), &format!("{LAPTOP} (2)"));
    browser.post(CONNECT, &[("flow", &parameter(&link, "flow")), ("label", "b")]).expect(200);
    server.run(&["user", "disable", "ann", "--store", "db:store"]);
    poll.refused(409, "the account has ended");
}

#[test]
fn owncloud_logs_in_by_oauth() {
    let server = Server::with(&["db:store", "--trusted-proxy", "127.0.0.1"]);
    let client = server.anonymous().with("User-Agent", DESKTOP.replace("Nextcloud", "ownCloud"));
    let offers_bearer = |client: &Client| {
        let refusal = client.propfind("/remote.php/webdav/", "0", "").expect(401);
        refusal.headers.iter().any(|(_, value)| value.starts_with("Bearer "))
    };
    let over_tls = client.clone().with("X-Forwarded-Proto", "https");
    assert!(offers_bearer(&over_tls) && !offers_bearer(&client));
    assert!(!offers_bearer(&over_tls.with("User-Agent", DESKTOP)));

    let challenge = BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest("verifier"));
    let browser = server.anonymous().confirmed("ann", "pass:one").with("Ourdav-Page", "user=ann");
    let agree = |redirect_uri: &str| {
        let fields = [
            ("response_type", "code"),
            ("redirect_uri", redirect_uri),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
            ("state", "a&b"),
            ("label", "ownCloud"),
        ];
        browser.post(CONNECT, &fields)
    };
    for elsewhere in ["https://other.example", "http://localhost:1@other.example", "javascript:1"] {
        agree(elsewhere).refused(400, "your own computer");
    }
    let way_back = agree("http://localhost:1234").expect(204).header("Location");
    assert!(
        way_back.starts_with("http://localhost:1234/?") && parameter(&way_back, "state") == "a&b"
    );

    let token = |fields: &[(&str, &str)]| {
        client.clone().login("id", "secret").post("/index.php/apps/oauth2/api/v1/token", fields)
    };
    let (code, grant) = (parameter(&way_back, "code"), ("grant_type", "authorization_code"));
    let redeem = |verifier| token(&[grant, ("code", &code), ("code_verifier", verifier)]);
    redeem("another").refused(400, "invalid_grant");
    let tokens = json_of(redeem("verifier").expect(200));
    redeem("verifier").expect(400);
    let [access, refresh] =
        ["access_token", "refresh_token"].map(|it| tokens[it].as_str().unwrap());
    let bearer = client.clone().with("Authorization", format!("Bearer {access}"));
    bearer.propfind("/remote.php/dav/files/ann/", "1", "").expect(207);
    let renew = token(&[("grant_type", "refresh_token"), ("refresh_token", refresh)]);
    assert_eq!(json_of(renew.expect(200)), tokens);
    browser.post("/.ourdav/account/revoke-device", &[("label", "ownCloud")]).expect(204);
    bearer.propfind("/remote.php/dav/files/ann/", "1", "").expect(401);
    renew.refused(400, "invalid_grant");
}

#[test]
#[ignore = "needs Chromium and Node.js"]
fn a_real_browser_connects_both_kinds_of_client() {
    let server = Server::with(&["db:store", "--prefix", "/dav"]);
    in_browser(&server, "connect.test.js", &[("OURDAV_URL", server.url("/dav/"))]);
}

#[test]
fn only_so_many_approvals_of_one_user_wait_for_their_clients() {
    let server = Server::on(Backend::Db);
    let nobody = server.anonymous();
    let ann = nobody.confirmed("ann", "pass:one");
    let agree = || {
        let (link, poll) = begin(&nobody, &nobody);
        (ann.post(CONNECT, &[("flow", &parameter(&link, "flow")), ("label", "a")]), poll)
    };
    let flows: Vec<_> = (0..21).map(|_| agree()).collect();
    for (consent, _) in &flows[..20] {
        consent.expect(200);
    }
    let (consent, poll) = &flows[20];
    consent.refused(429, "too many of your devices");
    poll.expect(404);
    flows[0].1.expect(200);
    let (link, poll) = begin(&nobody, &nobody);
    ann.post(CONNECT, &[("flow", &parameter(&link, "flow")), ("label", "b")]).expect(200);
    poll.expect(200);
}
