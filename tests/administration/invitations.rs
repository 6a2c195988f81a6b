//! Links that set a password once.

use std::sync::Barrier;

use super::{PASSWORD, act, add_user, fails, first_password, first_start};
use crate::accounts::between;
use crate::support::{Client, Reply, Request, Server, eventually, shell};

pub fn token_in(url: &str) -> String {
    url.split_once("/.ourdav/welcome/#").unwrap().1.to_owned()
}

fn token_on(page: &Reply) -> String {
    token_in(between(&page.text(), "readonly value=\"", "\"")[0])
}

pub fn accept(browser: &Client, token: &str, password: &str) -> Request {
    browser
        .post("/.ourdav/welcome", &[("token", token), ("password", password), ("again", password)])
}

fn check(server: &Server, token: &str) -> Request {
    server.anonymous().post("/.ourdav/welcome-check", &[("token", token)])
}

/// Uses one link for carol from all these browsers at once. Only one may win.
pub fn race_for(token: &str, browsers: &[Client]) {
    let start = Barrier::new(browsers.len());
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let run = |(index, browser)| {
            let (request, start) = (accept(browser, token, &format!("password {index}")), &start);
            scope.spawn(move || (start.wait(), request.send().status).1)
        };
        let threads: Vec<_> = browsers.iter().enumerate().map(run).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let winner = statuses.iter().position(|status| *status == 303).unwrap();
    assert_eq!(statuses.iter().filter(|status| **status == 410).count(), browsers.len() - 1);
    browsers[0].signed_in("carol", &format!("password {winner}"));
}

#[test]
fn an_invitation_works_once_and_its_token_is_kept_nowhere() {
    let (mut server, admin) = first_start();
    let token = token_on(&act(&admin, "invite", &[("name", "carol")]).expect(200));
    act(&admin, "invite", &[("name", "carol")]).refused(409, "exists already");
    act(&admin, "invite", &[("name", "a/b")]).refused(400, "cannot be a user's name");
    let nobody = server.anonymous();
    // A preview, and a mail program that has escaped the '#'.
    nobody.get("/.ourdav/welcome/").expect(200);
    nobody.get(&format!("/.ourdav/welcome/%23{token}")).send();
    assert_eq!(check(&server, &token).expect(200).text(), r#"{"name":"carol","new":true}"#);
    nobody.clone().login("carol", &token).get("/").expect(401);
    accept(&nobody, &token, "short").refused(400, "at least 8");
    accept(&nobody, "", PASSWORD).expect(410);

    let carol = nobody.with_cookies_of(&accept(&nobody, &token, PASSWORD).expect(303));
    carol.make(&["/home/carol/diary"]);
    carol.put("/at-the-top", "").expect(403);
    accept(&nobody, &token, "another password").refused(410, "used already");
    check(&server, &token).expect(410);
    nobody.login("carol", PASSWORD).get("/home/carol/diary").expect(200);

    let unused = token_in(&server.run(&["user", "invite", "dave"]));
    server.stop();
    shell(server.home(), &format!("! grep -r -e {token} -e {unused} . || exit 1"));
}

#[test]
fn only_one_of_many_wins_a_link() {
    let (server, _) = first_start();
    let invitation = server.json(&["user", "invite", "carol"]);
    let url = invitation["url"].as_str().unwrap();
    assert!(url.starts_with(&server.url("/.ourdav/")), "{url}");
    race_for(&token_in(url), &[(); 4].map(|()| server.anonymous()));
}

#[test]
fn a_link_expires_and_a_new_one_takes_its_place() {
    let (server, _) = first_start();
    let link =
        server.run(&["user", "invite", "carol", "--valid-for=1s", "--url=https://a.example/x/"]);
    assert!(link.starts_with("https://a.example/x/.ourdav/welcome/#"), "{link}");
    eventually("the link to expire", || check(&server, &token_in(&link)).send().status == 410);
    accept(&server.anonymous(), &token_in(&link), PASSWORD).expect(410);
    assert_eq!(server.json(&["user", "list"])[1]["link"]["expired"], true);
    fails(&server, &["user", "reset", "carol", "--valid-for=31d"], 2, "at most 30 days");
    let [second, third] = [(); 2].map(|()| token_in(&server.run(&["user", "reset", "carol"])));
    check(&server, &second).expect(410);
    server.run(&["user", "disable", "carol"]);
    accept(&server.anonymous(), &third, PASSWORD).expect(410);
    server.run(&["user", "enable", "carol"]);
    check(&server, &third).refused(200, r#""new":true"#);

    // A name that was mistyped, or never used, is free again.
    server.run(&["user", "remove", "carol"]);
    check(&server, &third).expect(410);
    add_user(&server, "carol").make(&["/home/carol/diary"]);
}

#[test]
fn a_reset_ends_the_old_password_when_it_is_used_or_at_once() {
    let (server, admin) = first_start();
    let (drive, nobody) = (add_user(&server, "carol"), server.anonymous());
    let browser = nobody.signed_in("carol", PASSWORD);
    let phone =
        nobody.clone().login("carol", &server.run(&["user", "device", "add", "carol", "phone"]));
    let statuses = |clients: [&Client; 3]| clients.map(|it| it.get("/home/carol/").send().status);

    let admin = admin.confirmed("admin", &first_password(&server));
    let token = token_on(&act(&admin, "reset", &[("name", "carol")]).expect(200));
    assert_eq!(statuses([&drive, &browser, &phone]), [200; 3]);
    let new_browser =
        nobody.with_cookies_of(&accept(&nobody, &token, "second password").expect(303));
    assert_eq!(statuses([&drive, &browser, &phone]), [401, 401, 200]);

    let drive = nobody.clone().login("carol", "second password");
    assert_eq!(statuses([&drive, &new_browser, &phone]), [200; 3]);
    let token = token_in(&server.run(&["user", "reset", "carol", "--lock-out"]));
    assert_eq!(statuses([&drive, &new_browser, &phone]), [401; 3]);
    server.run(&["user", "passwd", "carol", "--generate"]);
    check(&server, &token).expect(410);
}

#[test]
fn an_earlier_device_password_of_the_name_does_not_open_an_invited_account() {
    let (server, _) = first_start();
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    let token = token_in(&server.run(&["user", "invite", "carol"]));
    accept(&server.anonymous(), &token, PASSWORD).expect(303);
    server.anonymous().login("carol", &phone).get("/").expect(401);
}
