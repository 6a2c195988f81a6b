use std::process::Command;

use crate::support::{Request, Server, assert_contains, eventually, run};

#[test]
fn stored_users_and_devices_take_effect_at_once() {
    let server = Server::with(&[]);
    let status = |password: &str, method| {
        server.anonymous().login("carol", password).request(method, "/f").send().status
    };
    assert_eq!(server.command(&["user", "add", "carol"], "first\n").0, Some(0));
    assert_eq!([status("first", "PUT"), status("first", "GET")], [201, 200]);
    assert_eq!(server.command(&["user", "add", "carol"], "again\n").0, Some(1));
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    let television = server.run(&["user", "device", "add", "carol", "tv", "--read-only"]);
    assert_eq!(
        [status(&phone, "PUT"), status(&television, "GET"), status(&television, "PUT")],
        [204, 200, 403]
    );
    assert_eq!(
        server.json(&["user", "list"])[0]["devices"][1],
        serde_json::json!({"name": "tv", "read_only": true})
    );

    assert_eq!(server.command(&["user", "passwd", "carol"], "second\r\n").0, Some(0));
    server.run(&["user", "device", "remove", "carol", "phone"]);
    assert_eq!(
        [status("first", "GET"), status("second", "GET"), status(&phone, "GET")],
        [401, 200, 401]
    );
    server.run(&["user", "remove", "carol"]);
    assert_eq!([status("second", "GET"), status(&television, "GET")], [401, 401]);
}

#[test]
fn a_connection_that_has_logged_in_gains_nothing_by_it() {
    let server = Server::with(&[]);
    let wire = std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    let status = |password: &str| {
        server.anonymous().login("carol", password).request("OPTIONS", "/f").send_on(&wire).status
    };
    assert_eq!(server.command(&["user", "add", "carol"], "first\n").0, Some(0));
    assert_eq!(
        [status("first"), status("first"), status("wrong"), status("first")],
        [200, 200, 401, 200]
    );
    assert_eq!(server.anonymous().get("/").send_on(&wire).status, 401);
    assert_eq!(server.command(&["user", "passwd", "carol"], "second\n").0, Some(0));
    assert_eq!([status("first"), status("second")], [401, 200]);
    let phone = server.run(&["user", "device", "add", "carol", "phone"]);
    assert_eq!(status(&phone), 200);
    server.run(&["user", "device", "remove", "carol", "phone"]);
    assert_eq!([status(&phone), status("second")], [401, 200]);
    server.run(&["user", "remove", "carol"]);
    assert_eq!(status("second"), 401);
}

#[test]
fn state_of_format_1_is_read() {
    let server = Server::prepare(&["root", "--state", "kept"]);
    run(Command::new("cp")
        .arg("-r")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/state-1"))
        .arg(server.path("kept")));
    server.write("root/f", "shared");
    let server = server.started();
    let dav = server.ann();
    dav.put("/f", "x").expect(423);
    dav.put("/f", "shared")
        .token("<opaquelocktoken:00000000-0000-4000-8000-000000000001>")
        .expect(204);
    server
        .anonymous()
        .login("ann", include_str!("../fixtures/state-1/device-password").trim())
        .holds("/f", "shared");
    server.anonymous().holds("/.ourdav/s/aaaaabbbbbcccccdddddeeeeefffff/f", "shared");
}

#[test]
#[ignore = "needs htpasswd"]
fn every_hash_of_a_real_htpasswd_file_works() {
    let server = Server::prepare(&["root", "--htpasswd", "users"]);
    server.write("users", "# people\n\n");
    let set = |kind, name, password| {
        run(Command::new("htpasswd")
            .args([kind, "-b", "users", name, password])
            .current_dir(server.home()))
    };
    let (kinds, password) =
        (["-B", "-m", "-s", "-2", "-5"], "a long pässword: more than sixteen bytes");
    kinds.iter().for_each(|kind| drop(set(kind, &kind[1..], password)));
    let started =
        Server::prepare(&["root", "--htpasswd", server.path("users").to_str().unwrap()]).started();
    let status =
        |name: &str, password| started.anonymous().login(name, password).get("/").send().status;
    for kind in kinds {
        assert_eq!(
            [status(&kind[1..], password), status(&kind[1..], "wrong")],
            [200, 401],
            "{kind}"
        );
    }
    set("-B", "B", "changed");
    assert_eq!([status("B", password), status("B", "changed")], [401, 200]);
    set("-d", "des", "weak");
    assert_eq!([status("des", "weak"), status("B", "changed")], [401, 200]);
    eventually("the warning", || started.log().contains("users, line 8: not a whole"));
}

#[test]
fn each_line_of_an_htpasswd_file_is_judged_alone() {
    // The password is "password".
    let line = |name: &str| format!("{name}:{{SHA}}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\n").into_bytes();
    let unusable = b"former:!\nno colon\nJ\xfcrgen:x\n".to_vec();
    let server = Server::prepare(&["root", "--htpasswd", "users"]);
    server.write("users", [unusable.clone(), line("ann"), line("bob"), line("former")].concat());
    let server = server.started();
    let status = |name| server.anonymous().login(name, "password").get("/").send().status;
    assert_eq!(["ann", "bob", "former"].map(status), [200, 200, 401]);
    server.write("users", [line("bob"), unusable].concat());
    assert_eq!(["ann", "bob"].map(status), [401, 200]);
    for warning in ["line 2: not a whole", "line 3: expected NAME:HASH", "line 4: the name is not"]
    {
        eventually(warning, || server.log().contains(warning));
    }
    std::fs::rename(server.path("users"), server.path("away")).unwrap();
    assert_eq!(status("bob"), 401);
    std::fs::rename(server.path("away"), server.path("users")).unwrap();
    assert_eq!(status("bob"), 200);
}

#[test]
fn a_hash_or_quotes_are_not_taken_for_the_password() {
    let server = Server::prepare(&[]);
    for (pair, cause) in [
        ("ann:{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=", "this is a hash"),
        ("'ann:secret'", "the quotes"),
        ("ann:\"secret\"", "the quotes"),
    ] {
        let (code, said) = server.command(&["serve", "root", "--user", pair], "");
        assert_eq!(code, Some(2));
        assert_contains(&said, cause);
    }
}

#[test]
fn guessing_is_throttled_and_logged_but_spares_those_logged_in() {
    let server = Server::with(&["--trusted-proxy", "127.0.0.0/8"]);
    let phone = server.run(&["user", "device", "add", "ann", "phone"]);
    let from = |address: &str| {
        server.anonymous().with("X-Forwarded-For", format!("203.0.113.9, {address}"))
    };
    let ann = from("192.0.2.1").login("ann", "pass:one");
    let wire = std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    assert_eq!(ann.request("OPTIONS", "/").send_on(&wire).status, 200);
    let guesses = (0..14).map(|n| from("192.0.2.1").login("ann", &n.to_string()).get("/"));
    let guesses: Vec<_> =
        guesses.map(|guess| std::thread::spawn(move || guess.send().status)).collect();
    let statuses: Vec<_> = guesses.into_iter().map(|guess| guess.join().unwrap()).collect();
    assert_eq!(
        [401, 429].map(|status| statuses.iter().filter(|&&found| found == status).count()),
        [10, 4]
    );
    from("192.0.2.1").login("ann", "more").get("/").expect(429).header("Retry-After");
    // The right password is no longer told from the others, except where it was in use.
    ann.get("/").expect(429);
    assert_eq!(ann.request("OPTIONS", "/").send_on(&wire).status, 200);
    from("192.0.2.1").login("ann", &phone).get("/").expect(200);
    from("192.0.2.2").login("ann", "pass:one").get("/").expect(200);
    let guess = from("192.0.2.1").login("ann", "on her connection").request("OPTIONS", "/");
    assert_eq!(guess.send_on(&wire).status, 429);
    assert_eq!(ann.request("OPTIONS", "/").send_on(&wire).status, 429);

    let answers = ["ann", "nobody\n"]
        .map(|name| from("192.0.2.3").login(name, "wrong").get("/").expect(401).text());
    assert_eq!(answers[0], answers[1]);
    eventually("the log line", || {
        server.log().contains(r#"WARN login failed address=192.0.2.3 user="nobody\n""#)
    });
}

fn statuses_at_once(requests: impl Iterator<Item = Request>) -> Vec<u16> {
    let sent: Vec<_> = requests.map(|it| std::thread::spawn(move || it.send().status)).collect();
    sent.into_iter().map(|status| status.join().unwrap()).collect()
}

#[test]
fn one_password_sent_many_times_is_one_attempt() {
    let server = Server::with(&["root"]);
    let stale = server.anonymous().login("ann", "last year's");
    assert_eq!(statuses_at_once((0..40).map(|_| stale.get("/"))), [401; 40]);
    assert_eq!(statuses_at_once((0..40).map(|_| server.ann().get("/"))), [200; 40]);
    stale.get("/").expect(401);
    eventually("the log", || server.log().matches("status=401").count() == 41);
    assert_eq!(server.log().matches("login failed").count(), 1);
}

#[test]
fn guessers_elsewhere_neither_lock_a_user_out_nor_hide_one_beside_her() {
    let server = Server::with(&["root", "--trusted-proxy", "127.0.0.0/8"]);
    let from = |host: u32, password: &str| {
        let dav = server.anonymous().with("X-Forwarded-For", format!("192.0.2.{host}"));
        dav.login("ann", password).get("/")
    };
    from(0, "pass:one").expect(200);
    assert_eq!(statuses_at_once((1..=30).map(|host| from(host, "wrong"))), [401; 30]);
    from(31, "pass:one").expect(429);
    from(0, "pass:one").expect(200);
    (0..10).for_each(|guess| drop(from(0, &guess.to_string()).expect(429)));
    from(0, "pass:one").expect(429);
}
