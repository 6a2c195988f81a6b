//! `ourdav config check`, the warnings that it shares with a start, and a reload that fails.

use std::net::TcpListener;

use crate::cluster::services::{BLOBS, Services};
use crate::support::{Server, assert_contains, eventually, free_port, shell};

/// Checks `settings` for a server that listens on a port of the system's choice, unless they say where.
fn check(server: &Server, settings: &str) -> (Option<i32>, String) {
    let listen = if settings.contains("listen") { "" } else { "listen = '127.0.0.1:0'\n" };
    server.write("new.toml", format!("{listen}{settings}"));
    server.command(&["config", "check", "--config", "new.toml"], "")
}

#[track_caller]
fn expect(server: &Server, settings: &str, code: i32, text: &str) {
    let (found, output) = check(server, settings);
    assert_eq!(found, Some(code), "{settings}\n{output}");
    assert_contains(&output, text);
}

#[test]
fn it_finds_whatever_stops_a_start() {
    let server = Server::prepare(&[]);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    shell(
        server.home(),
        "mkdir full newer damaged; touch full/f file; echo 'ourdav store, format 99' > newer/FORMAT
        echo '{' > damaged/users.json",
    );
    for (settings, cause) in [
        ("read_onyl = true", "did you mean `read_only`"),
        ("store = 'missing'", "missing"),
        ("store = 'file'", "file"),
        ("store = 'newer'", "write db:"),
        ("store = 'db:missing/store'", "there is no folder"),
        ("store = 'db:full'", "neither empty nor a store"),
        ("store = 'db:newer'", "newer format 99"),
        ("state = 'file/state'", "file/state"),
        ("state = 'damaged'", "cannot read the stored users"),
        ("htpasswd = 'absent.htpasswd'", "absent.htpasswd"),
        ("[users.ann]\npassword_file = 'absent.password'", "absent.password"),
        ("[tls]\ncert = 'file'\nkey = 'absent.key'", "absent.key"),
        ("[tls]\ncert = 'file'\nkey = 'file'", "no PEM certificate"),
        ("[[mounts]]\npath = '/.ourdav'\nstore = 'root'", "cannot mount"),
        ("listen = 'unix:missing/dav.sock'", "cannot listen on unix:missing/dav.sock"),
        ("listen = 'unix:file'", "cannot listen on unix:file"),
        (&format!("listen = '{}'", taken.local_addr().unwrap()), "cannot listen on 127.0.0.1"),
    ] {
        expect(&server, settings, 2, cause);
        let (code, output) = server.command(&["serve", "--config", "new.toml"], "");
        assert!(matches!(code, Some(1 | 2)), "{settings}\n{output}");
    }
    let several =
        "store = 'missing'\nhtpasswd = 'absent'\n[tls]\ncert = 'file'\nkey = 'absent.key'";
    expect(&server, several, 2, "3 problems would stop a start or a reload");
}

#[test]
fn it_makes_nothing() {
    let server = Server::prepare(&[]);
    let settings = "listen = 'unix:dav.sock'\nstore = 'db:store'\ntls.self_signed = true";
    expect(&server, settings, 0, "holds no store yet");
    expect(&server, "store = 'root'\ntls.self_signed = true", 0, "The configuration is good.");
    shell(server.home(), "test \"$(find . -mindepth 1 | sort | xargs)\" = './new.toml ./root'");
}

#[test]
fn beside_a_running_server_it_foretells_the_reload_whose_failure_then_shows() {
    let address = format!("127.0.0.1:{}", free_port());
    let settings = "admins = 'ann'\nstore = 'db:store'\n";
    let mut server = Server::configured(settings).with_users();
    server.arguments.push(format!("--listen={address}"));
    let (server, other) = (server.started(), Server::with(&["db:store"]));
    server.run(&["user", "promote", "ann", "--config", "ourdav.toml"]);
    let good = format!("listen = '{address}'\n{settings}");
    assert_eq!(check(&server, &good), (Some(0), "The configuration is good.\n".into()));
    assert_eq!(server.metric("reload_failed"), 0);

    let mount = |store: &str| format!("[[mounts]]\npath = '/more'\nstore = '{store}'");
    for (change, cause) in [
        (mount("<missing>"), "<missing>"),
        (mount(&format!("db:{}", other.path("store").display())), "another "),
        ("tls.self_signed = true".into(), "needs a restart"),
    ] {
        expect(&server, &format!("{good}{change}"), 2, cause);
        server.reload(&format!("{settings}{change}"));
        assert_eq!(server.metric("reload_failed"), 1);
        let page = server.ann().get("/.ourdav/admin").expect(200).text();
        assert_contains(&page, "the last reload failed");
        assert_contains(&page, &cause.replace('<', "&#60;").replace('>', "&#62;"));
    }
    let (code, report) = server.command(&["status", "--store", "db:store"], "");
    assert!(
        code == Some(3) && report.contains("Configuration: the last reload failed"),
        "{report}"
    );
    server.anonymous().holds("/.ourdav/health", "ok\n");

    server.reload(settings);
    assert_eq!(server.metric("reload_failed"), 0);
    assert_contains(&server.ann().get("/.ourdav/admin").expect(200).text(), "all is well");
}

#[test]
fn the_check_the_start_and_a_reload_warn_of_rules_that_name_nobody_or_nothing() {
    let settings = "store = 'root'\nhomes = '/home'\nusers.ann.password = 'pass:one'
        groups = { staff = ['ann', 'carol', 'anne'], empty = [] }
        rules = [
          { path = '/', write = ['@staff', '*'], read = ['anonymous', 'carol'] },
          { path = '/taxes', write = ['staff'], none = ['karol'] },
          { path = '/taxs', write = 'ann' },
          { path = '/closed' },
          { path = '/home' },
        ]";
    let expected = [
        r#"the group "empty" names nobody"#,
        r#"the group "staff" names "anne", who is no user; did you mean `ann`?"#,
        r#"the rule for /taxes names "karol", who is no user; did you mean `carol`?"#,
        r#"the rule for /taxes names "staff", who is no user; the group is written `@staff`"#,
        "the rule for /closed names nobody",
        "the rule for /taxs names nothing",
    ];
    let mut server = Server::configured(settings);
    shell(server.home(), "mkdir root/taxes root/closed");
    assert_eq!(
        server.command(&["user", "add", "carol", "--config=ourdav.toml"], "long secret\n").0,
        Some(0)
    );
    let (code, output) = check(&server, settings);
    assert_eq!((code, output.matches("warning: ").count()), (Some(0), expected.len()), "{output}");
    expected.iter().for_each(|warning| assert_contains(&output, warning));
    server.start();
    server.reload(settings);
    eventually("the warnings", || expected.iter().all(|it| server.log().matches(it).count() == 2));

    // A directory may have anybody.
    let ldap = "\nldap = { url = 'ldap://127.0.0.1:1', base = 'dc=test' }";
    let (_, output) = check(&server, &format!("{settings}{ldap}"));
    assert_eq!(output.matches("warning: ").count(), 2, "{output}");
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn it_tries_a_database_without_making_or_upgrading_its_tables() {
    let mut services = Services::start();
    let mut node = services.prepare_node(&[]);
    let store = format!("store = '{}'\n", services.url());
    let whole = format!("{store}blobs = '{BLOBS}'\n");
    expect(&node, &store, 2, "--blobs");
    expect(&node, &whole, 0, "holds no store yet");
    assert_eq!(services.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'ourdav'"), "0");

    node.start();
    node.ann().make(&["/d/"]);
    let rules =
        format!("{whole}rules = [{{ path = '/d', read = '*' }}, {{ path = '/e', read = '*' }}]");
    let (code, output) = check(&node, &rules);
    assert_eq!((code, output.matches("names nothing").count()), (Some(0), 1), "{output}");
    expect(&node, &format!("{store}blobs = 's3://bucket/other'"), 2, "its content is at");
    node.stop();

    services.sql("UPDATE ourdav.settings SET version = 1");
    expect(&node, &whole, 0, "a start upgrades");
    assert_eq!(services.sql("SELECT version FROM ourdav.settings"), "1");
    services.stop_postgres();
    expect(&node, &whole, 2, "cannot open postgres://");
}
