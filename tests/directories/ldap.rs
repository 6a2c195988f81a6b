//! Accounts in an LDAP directory.

use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::json;

use super::slapd::{CAROL, Slapd};
use super::{OFFICE, comes_to, device_of, first_password, office};
use crate::support::{Client, Server, assert_contains, eventually};
use crate::web::shares::link;

const OFTEN: &str = "recheck = '1s'";
const NEVER: &str = "recheck = '1d'";
const AWAY: &str = "the LDAP directory is unavailable";

fn carol(server: &Server) -> Client {
    server.anonymous().login("carol", "carol-s3cret")
}

fn add_person(slapd: &Slapd, name: &str, password: &str) {
    let entry = format!("objectClass: inetOrgPerson\ncn: x\nsn: x\nuserPassword: {password}");
    slapd.change(&format!("uid={name},dc=example"), &format!("add\nuid: {name}\n{entry}"));
}

#[test]
#[ignore = "needs slapd"]
fn one_person_is_one_account_and_names_stay_text() {
    let slapd = Slapd::start();
    let mut server = office(&slapd.table(NEVER));
    server.variables.push(("RUST_LOG", "trace".into()));
    server.start();
    let login = |name: &str, password: &str| server.anonymous().login(name, password);
    carol(&server).make(&["/home/carol/f", "/staff/f"]);
    let asked = slapd.log().matches(&format!("BIND dn=\"{CAROL}\" method")).count();
    carol(&server).holds("/home/carol/f", "/home/carol/f");
    assert_eq!(
        (asked, slapd.log().matches(&format!("BIND dn=\"{CAROL}\" method")).count()),
        (1, 1)
    );
    for spelling in ["CAROL", " Carol ", "ｃarol", "OFFICE\\carol"] {
        login(spelling, "carol-s3cret").holds("/home/carol/f", "/home/carol/f");
    }
    server.anonymous().signed_in("CAROL ", "carol-s3cret").holds("/staff/f", "/staff/f");
    for spelling in ["dee(*)", "dee   ray"] {
        assert_eq!(login(spelling, "dee-s3cret").list("/home/", "1"), ["/home/Dee Ray/"]);
        login(spelling, "dee-s3cret").holds("/staff/f", "/staff/f");
    }
    assert_eq!(server.path("root/home").read_dir().unwrap().count(), 2);

    for name in ["*", "car*", "carol)(uid=*", "*)(|(cn=Carol", "carol\0"] {
        login(name, "carol-s3cret").get("/all/").expect(401);
    }
    login("twin", "twin-s3cret").get("/all/").expect(401);
    for password in ["", "\0"] {
        login("carol", password).get("/all/").expect(401);
    }
    assert_eq!(slapd.log().matches(&format!("BIND dn=\"{CAROL}\" method")).count(), 1);

    // The directory has an ann too.
    for spelling in ["ann", "ANN", "ａnn"] {
        login(spelling, "ann-s3cret").get("/all/").expect(401);
    }
    server.ann().get("/home/ann/").expect(200);
    assert!(!slapd.log().contains("BIND dn=\"uid=ann"));
    // `admins` holds this name by default.
    login("admin", "admin-s3cret").get("/.ourdav/metrics").expect(403);
    server.stop();
    assert!(!server.log().contains("s3cret"));
}

#[test]
#[ignore = "needs slapd"]
fn all_spellings_share_the_throttle_which_spares_open_connections() {
    let slapd = Slapd::start();
    let server = office(&slapd.table(OFTEN)).started();
    let connection = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    let on_connection = || carol(&server).get("/all/").send_on(&connection).status;
    assert_eq!(on_connection(), 200);
    let guess = |n: usize| {
        let name = format!("Carol{}", " ".repeat(n));
        server.anonymous().login(&name, &format!("guess {n}")).get("/all/").send().status
    };
    let refused = (0..18).find(|&n| guess(n) == 429).expect("the guesses are not held up");
    assert!(refused >= 10);
    eventually("the line for fail2ban", || {
        server.log().contains("WARN login failed address=127.0.0.1 user=\"carol\"")
    });
    let binds = || slapd.log().matches(&format!("BIND dn=\"{CAROL}\" method")).count();
    let before = binds();
    eventually("the password to be checked again", || {
        assert_eq!(on_connection(), 200);
        binds() > before
    });
}

#[test]
#[ignore = "needs slapd"]
fn changes_in_the_directory_reach_sessions_devices_and_links() {
    let slapd = Slapd::start();
    let server = office(&slapd.table(OFTEN)).started();
    let guest = server.anonymous();
    carol(&server).make(&["/home/carol/f", "/staff/f"]);
    let shared = link(&carol(&server), "/home/carol/f", "read", json!({})) + "f";
    let (device, session) = (device_of(&server, "carol"), guest.signed_in("carol", "carol-s3cret"));

    slapd.change("cn=staff,dc=example", &format!("modify\ndelete: member\nmember: {CAROL}"));
    eventually("the group to be left", || device.get("/staff/f").send().status != 200);
    assert_eq!(session.list("/", "1"), ["/all/", "/home/"]);

    slapd.change(CAROL, "modify\nreplace: userPassword\nuserPassword: new-s3cret");
    comes_to(401, &carol(&server), "/all/");
    comes_to(401, &session, "/all/");
    let session = guest.signed_in("carol", "new-s3cret");
    device.get("/all/").expect(200);

    let inbox = link(&session, "/home/carol/", "upload", json!({}));
    let upload = guest.put(&format!("{inbox}late"), "late").admitted();
    slapd.change(CAROL, "modify\nadd: pwdAccountLockedTime\npwdAccountLockedTime: 000001010000Z");
    comes_to(404, &guest, &shared);
    assert!(upload.finish().status >= 400 && !server.path("root/home/carol/late").exists());
    for client in [&device, &session, &guest.clone().login("carol", "new-s3cret")] {
        client.get("/all/").expect(401);
    }
    slapd.change(CAROL, "modify\ndelete: pwdAccountLockedTime");
    comes_to(200, &guest, &shared);
    device.get("/all/").expect(200);
    session.get("/all/").expect(401);

    // A renamed entry keeps its account, and a newcomer under its former name gets another.
    slapd.change(CAROL, "modrdn\nnewrdn: uid=caroline\ndeleteoldrdn: 1");
    add_person(&slapd, "carol", "second-s3cret");
    let second = guest.clone().login("carol", "second-s3cret");
    comes_to(200, &second, "/home/carol-2/");
    assert_eq!(second.list("/home/", "1"), ["/home/carol-2/"]);
    guest.clone().login("caroline", "new-s3cret").holds("/home/carol/f", "/home/carol/f");
}

#[test]
#[ignore = "needs slapd"]
fn an_old_password_is_forgotten_once_its_change_is_known() {
    let slapd = Slapd::start();
    let server = office(&slapd.table(NEVER)).started();
    let guest = server.anonymous();
    let earlier = guest.signed_in("carol", "carol-s3cret");
    slapd.change(CAROL, "modify\nreplace: userPassword\nuserPassword: new-s3cret");
    let later = guest.signed_in("carol", "new-s3cret");
    earlier.get("/all/").expect(401);
    guest.post("/.ourdav/sign-in", &[("name", "carol"), ("password", "carol-s3cret")]).expect(403);
    carol(&server).get("/all/").expect(401);
    later.get("/all/").expect(200);
}

#[test]
#[ignore = "needs slapd"]
fn an_entry_that_is_made_again_is_a_new_account() {
    let slapd = Slapd::start();
    let server = office(&slapd.table(OFTEN)).started();
    carol(&server).make(&["/home/carol/f", "/all/f"]);
    let shared = link(&carol(&server), "/all/f", "read", json!({})) + "f";
    let session = server.anonymous().signed_in("carol", "carol-s3cret");
    let device = device_of(&server, "carol");
    slapd.change(CAROL, "delete");
    slapd.change("cn=staff,dc=example", &format!("modify\ndelete: member\nmember: {CAROL}"));
    comes_to(404, &server.anonymous(), &shared);
    for client in [&device, &session, &carol(&server)] {
        client.get("/all/").expect(401);
    }

    add_person(&slapd, "carol", "carol-s3cret");
    comes_to(200, &carol(&server), "/all/");
    assert_eq!(carol(&server).list("/", "1"), ["/all/"]);
    server.anonymous().get(&shared).expect(404);
    for client in [&device, &session] {
        client.get("/all/").expect(401);
    }
    server.run(&["user", "inherit", "carol", "--config", "ourdav.toml"]);
    carol(&server).holds("/home/carol/f", "/home/carol/f");

    // Nor does a local account of that name get the home, or the person that account.
    let (code, output) =
        server.command(&["user", "add", "carol", "--generate", "--config", "ourdav.toml"], "");
    assert_eq!(code, Some(1), "{output}");
    let users = "[users.carol]\npassword = 'local'";
    server.reload(&format!("store = 'root'\n{OFFICE}{}{users}", slapd.table(OFTEN)));
    assert_eq!(server.anonymous().login("carol", "local").list("/", "1"), ["/all/"]);
    carol(&server).get("/all/").expect(401);
}

#[test]
#[ignore = "needs slapd"]
fn a_directory_that_is_away_removes_nobody_and_holds_up_no_local_user() {
    let mut slapd = Slapd::start();
    let mut server = office(&slapd.table(OFTEN)).started();
    carol(&server).make(&["/home/carol/f"]);
    let shared = link(&carol(&server), "/home/carol/f", "read", json!({})) + "f";
    let session = server.anonymous().signed_in("carol", "carol-s3cret");
    let device = device_of(&server, "carol");
    slapd.stop();
    server.stop();
    server.start();
    eventually("the error at the start", || server.log().contains(AWAY));
    let (session, device) = (session.on(server.port), device.on(server.port));
    for client in [&device, &session, &carol(&server)] {
        client.get("/all/").refused(503, AWAY);
    }
    server.anonymous().get(&shared).expect(503);
    let form = [("name", "carol"), ("password", "carol-s3cret")];
    server.anonymous().post("/.ourdav/sign-in", &form).refused(503, AWAY);
    server.ann().make(&["/all/f"]);

    slapd.resume();
    comes_to(200, &server.anonymous(), &shared);
    for client in [&device, &session, &carol(&server)] {
        client.holds("/home/carol/f", "/home/carol/f");
    }

    slapd.signal(Signal::STOP);
    let dee = server.anonymous().login("dee ray", "dee-s3cret");
    let waiting: Vec<_> = (0..20).map(|_| dee.get("/all/f").begin(0).unwrap()).collect();
    server.bob().holds("/all/f", "/all/f");
    slapd.signal(Signal::CONT);
    for request in waiting {
        assert!(matches!(request.finish().status, 200 | 503));
    }
    server.stop();
    assert!(!server.log().contains("login failed"));
}

#[test]
#[ignore = "needs slapd"]
fn configured_users_go_on_beside_a_directory_while_the_state_is_damaged() {
    let slapd = Slapd::start();
    let server = Server::configured(&slapd.table(NEVER)).with_users().started();
    server.ann().make(&["/f"]);
    server.write("ourdav-data/state/users.json", "");
    carol(&server).get("/f").refused(503, "state is unavailable");
    server.ann().holds("/f", "/f");
}

#[test]
#[ignore = "needs slapd"]
fn tls_is_verified_and_a_reload_changes_the_directory() {
    let (slapd, stranger) = (Slapd::start(), Slapd::start());
    let mut server = office("");
    server.variables.push(("SSL_CERT_FILE", slapd.path("authority").display().to_string()));
    server.start();
    let by_starttls = format!("ldap://localhost:{}", slapd.port);
    let by_ldaps = format!("ldaps://localhost:{}", slapd.tls_port);
    let other_authority = format!("ca_file = {:?}", stranger.path("authority"));
    let reload = |table: String| server.reload(&format!("store = 'root'\n{OFFICE}{table}"));
    for table in [
        slapd.table_for(&by_starttls, &other_authority),
        slapd.table_for(&by_ldaps, &other_authority),
        slapd.table_for(&by_ldaps.replace("localhost", "127.0.0.1"), ""),
        stranger.table_for(&format!("ldaps://localhost:{}", stranger.tls_port), ""),
    ] {
        reload(table);
        carol(&server).get("/all/").refused(503, AWAY);
    }
    eventually("the causes", || server.log().contains("not valid for name"));
    assert!(!(slapd.log() + &stranger.log()).contains("cn=searcher"));

    for table in [slapd.table_for(&by_starttls, "starttls = true"), slapd.table_for(&by_ldaps, "")]
    {
        reload(table);
        carol(&server).get("/home/carol/").expect(200);
    }
    let log = slapd.log();
    let binds = log.lines().filter(|line| line.contains(CAROL) && line.contains("mech=SIMPLE"));
    assert!(binds.map(|line| assert!(!line.ends_with(" ssf=0"), "{line}")).count() > 0);

    // Mistakes in the configuration cost nobody their account.
    let device = device_of(&server, "carol");
    reload(slapd.table("").replace("base = 'dc=example'", "base = 'ou=typo,dc=example'"));
    device.get("/all/").refused(503, AWAY);
    for table in [slapd.table("filter = '(objectClass=device)'"), String::new()] {
        reload(table);
        device.get("/all/").expect(401);
    }
    reload(slapd.table(""));
    device.get("/home/carol/").expect(200);
}

#[test]
#[ignore = "needs slapd"]
fn the_first_administrator_is_local_and_looks_after_the_directory_s_accounts() {
    let slapd = Slapd::start();
    let server = Server::configured(&slapd.table(OFTEN)).started();
    let administrator = server.anonymous().confirmed("admin", &first_password(&server));
    server.anonymous().login("admin", "admin-s3cret").get("/").expect(401);
    carol(&server).get("/.ourdav/admin/users").expect(403);
    let change = |what: &str, fields: &[(&str, &str)]| {
        administrator.post(&format!("/.ourdav/admin/{what}"), fields)
    };
    let name = [("name", "carol")];
    change("promote", &name).expect(303);
    let page = carol(&server).get("/.ourdav/admin/user?name=carol").expect(200).text();
    assert!(page.contains("From LDAP") && page.contains("builders, staff"), "{page}");
    change("invite", &name).refused(409, "exists already");
    change("disable", &name).expect(303);
    carol(&server).get("/").expect(401);
    change("enable", &name).expect(303);
    carol(&server).get("/").expect(200);

    // Nobody uses the account, and yet its end is noticed.
    slapd.change(CAROL, "delete");
    eventually("the pause", || {
        administrator.get("/.ourdav/admin/users").expect(200).text().contains(">paused<")
    });
    let users = server.json(&["user", "list", "--config", "ourdav.toml"]);
    assert_eq!((&users[1]["source"], &users[1]["paused"]), (&json!("directory"), &json!(true)));
    let trail = administrator.get("/.ourdav/admin/audit?user=carol").expect(200).text();
    assert_contains(&trail, "first login");
}

#[test]
#[ignore = "needs slapd"]
fn a_members_own_login_at_a_link_is_no_failure() {
    let slapd = Slapd::start();
    let mut server = office(&slapd.table(NEVER)).started();
    carol(&server).make(&["/home/carol/f"]);
    let href = link(&carol(&server), "/home/carol/f", "read", json!({"password": "sesame"})) + "f";
    let binds = || slapd.log().matches(&format!("BIND dn=\"{CAROL}\" method")).count();
    let before = binds();
    carol(&server).get(&href).expect(401);
    device_of(&server, "carol").get(&href).expect(401);
    server.anonymous().login("carol", "a guess").get(&href).expect(401);
    server.anonymous().login("carol", "sesame").get(&href).expect(200);
    server.stop();
    assert_eq!((server.log().matches("login failed").count(), binds()), (1, before));
}
