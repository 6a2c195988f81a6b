//! Every server here is given Pebble's directory, or one on loopback that does not exist.

use std::process::Command;

use serde_json::json;

use super::{edit, expiry, fetch, in_days, keeps_keys_secret, served, status, wait_for_log};
use crate::cluster::services::Services;
use crate::support::{Pebble, Server, assert_contains, attempt, eventually, shell};

const SETTINGS: &str = "admins = 'ann'";
const DOCUMENT: &str = "ourdav-data/state/acme.json";
const ORDERING: &str = "ordering a certificate";
const NO_DIRECTORY: &str = "--acme-directory=https://127.0.0.1:1/dir";

#[test]
#[ignore = "needs pebble, curl and openssl"]
fn a_certificate_is_ordered_once_and_again_for_a_new_name() {
    let pebble = Pebble::start();
    let settings = |names: &str| {
        let (directory, ca_file) = (pebble.directory(), pebble.ca_file());
        format!(
            "{SETTINGS}\n[tls]\nacme = {names}\nacme_directory = '{directory}'\nacme_ca_file = {ca_file:?}"
        )
    };
    let mut server = Server::configured(&settings("'DAV.test'")).with_users();
    server.arguments.push(format!("--listen=127.0.0.1:{}", pebble.tls_port));
    server.start();
    assert_contains(&server.read("out"), "net use * https://dav.test/\n");
    pebble.wait_until_trusted(pebble.tls_port);
    let curl = format!("{} --fail -u ann:pass:one", pebble.curl(pebble.tls_port));
    let saved = format!(
        "{curl} -T ourdav.toml -w 'HTTP/%{{http_version}} %{{http_code}}' https://dav.test/f"
    );
    assert_contains(&shell(server.home(), &saved), "HTTP/2 201");
    eventually("the gauge", || (in_days(89)..=in_days(90)).contains(&expiry(&server)));
    let (code, report) = status(&server);
    assert_eq!(code, Some(0), "{report}");
    assert_contains(&report, "HTTPS certificate, valid until ");

    // With no challenge open, the protocol for validation gets no certificate.
    let validate = format!(
        "! openssl s_client -connect 127.0.0.1:{} -servername dav.test -alpn acme-tls/1",
        server.port
    );
    assert_contains(&shell(server.home(), &validate), "no application protocol");

    keeps_keys_secret(&server, DOCUMENT);

    let first = served(&server);
    server.stop();
    server.start();
    // A clock that is far ahead makes a new certificate look old at every start.
    edit(&mut server, DOCUMENT, |record| record["issued"]["renew_at"] = json!(in_days(-1)));
    server.reload(&settings("'dav.test'"));
    assert_eq!(served(&server), first);
    server.reload(&settings("['dav.test', 'other.test']"));
    eventually("a new certificate", || served(&server) != first);
    shell(server.home(), &format!("{curl} https://dav.test/f https://other.test/f"));

    // What such a clock has stored holds up no renewal once it has been set right.
    let second = served(&server);
    edit(&mut server, DOCUMENT, |record| {
        record["issued"]["renew_at"] = json!(in_days(-1));
        for wait in ["paused_until", "in_debt_until"] {
            record[wait] = json!(in_days(4000));
        }
    });
    eventually("the renewal", || served(&server) != second);
    server.stop();
    assert_eq!(server.log().matches(ORDERING).count(), 3);
}

#[test]
#[ignore = "needs pebble, curl and openssl"]
fn it_is_renewed_and_stays_in_use_while_renewal_fails() {
    let mut pebble = Pebble::issuing_for(4);
    let mut server = Server::configured(SETTINGS).with_users();
    server.arguments.extend(pebble.arguments());
    server.start();
    server.run(&["user", "promote", "ann"]);
    eventually("the first certificate", || expiry(&server) > 0);
    let first = expiry(&server);
    eventually("the renewal", || expiry(&server) > first);

    pebble.stop();
    // Each order ends before the next begins, so the certificate no longer changes after this.
    wait_for_log(&server, "its renewal has failed");
    let (last, end) = (served(&server), expiry(&server));
    eventually("the expiry", || status(&server).1.contains("it expired at"));
    let (code, report) = status(&server);
    assert_eq!(code, Some(3));
    assert_contains(&report, "The next try is at");
    assert_contains(&fetch(&server, "/.ourdav/admin"), "its renewal has failed");
    assert_eq!(fetch(&server, "/.ourdav/health"), "ok\n");
    server.stop();
    server.start();
    assert_eq!((served(&server), expiry(&server)), (last, end));

    // A reload does not wait out the pause. The account that Pebble has forgotten is made again.
    pebble.start_anew(90 * 24 * 3600);
    server.reload(SETTINGS);
    pebble.wait_until_trusted(server.port);
    eventually("good health", || status(&server).0 == Some(0));
}

#[test]
#[ignore = "needs pebble, curl and openssl"]
fn a_failed_validation_is_explained_and_the_trusted_certificate_stays() {
    let pebble = Pebble::start();
    let mut server =
        Server::configured(&format!("{SETTINGS}\ntls.self_signed = true")).with_users();
    server.start();
    let trusted = served(&server);
    server.stop();
    // Nothing listens where Pebble validates.
    server.arguments.extend(pebble.ordering());
    server.start();
    wait_for_log(&server, "The next try is at");
    let (code, report) = status(&server);
    for part in ["none has been issued yet", "port 443 of dav.test", "urn:ietf:params:acme:error"] {
        assert_contains(&report, part);
    }
    assert_eq!((code, expiry(&server), served(&server)), (Some(3), 0, trusted));
    assert_contains(&server.log(), "forward that port");
    assert_eq!(server.log().matches(ORDERING).count(), 1);
}

#[test]
#[ignore = "needs pebble, curl and openssl"]
fn a_server_that_keeps_crashing_keeps_to_the_limit_on_failed_orders() {
    let pebble = Pebble::start();
    let mut server = Server::configured(SETTINGS).with_users();
    server.arguments.extend(pebble.ordering());
    for count in 1..=5 {
        server.start();
        eventually("an order", || server.log().matches(ORDERING).count() >= count);
        server.kill();
    }
    server.start();
    wait_for_log(&server, "too many orders");
    server.reload(SETTINGS);
    assert_eq!(expiry(&server), 0);
    server.stop();
    assert_eq!(server.log().matches(ORDERING).count(), 5);

    // Twelve minutes later there is room for one more.
    server.start();
    edit(&mut server, DOCUMENT, |record| {
        record["in_debt_until"] = json!(record["in_debt_until"].as_i64().unwrap() - 12 * 60);
    });
    eventually("another order", || server.log().matches(ORDERING).count() == 6);
}

#[test]
#[ignore = "needs PostgreSQL, S3, pebble, curl and openssl"]
fn one_node_orders_and_another_answers_the_challenge() {
    let (services, pebble) = (Services::start(), Pebble::start());
    // Only this node is where Pebble validates, but it cannot order: it does not trust the directory.
    let mut validated = services.prepare_node(&[]);
    let mut arguments = pebble.arguments();
    arguments.retain(|argument| !argument.starts_with("--acme-ca-file"));
    validated.arguments.extend(arguments);
    validated.start();
    wait_for_log(&validated, "The next try is at");

    let mut ordering = services.prepare_node(&[]);
    ordering.arguments.extend(pebble.ordering());
    ordering.start();
    for node in [&ordering, &validated] {
        pebble.wait_until_trusted(node.port);
    }
    assert_eq!(served(&ordering), served(&validated));
    wait_for_log(&ordering, "got a certificate");
    assert!(!validated.log().contains("got a certificate"));
}

#[test]
fn wrong_flags_are_refused_with_their_cause() {
    let server = Server::prepare(&[]);
    for (arguments, cause) in [
        (&[NO_DIRECTORY, "--acme=*.dav.test"][..], "no address, port or wildcard"),
        (&[NO_DIRECTORY, "--acme=192.0.2.1"], "not \"192.0.2.1\""),
        (&[NO_DIRECTORY, "--acme=https://dav.test"], "takes a host name"),
        (&[NO_DIRECTORY, "--acme=bücher.test"], "xn--"),
        (&[NO_DIRECTORY, "--acme=dav.test", "--tls-self-signed"], "only one of"),
        (&[NO_DIRECTORY, "--acme=dav.test", "--acme-ca-file=absent.pem"], "absent.pem"),
        (&["--acme-directory=http://127.0.0.1:1/", "--acme=dav.test"], "https://"),
        (&["--tls-self-signed", "--tls-name=bücher.test"], "ASCII"),
    ] {
        let check = [&["config", "check", "--listen=127.0.0.1:0"], arguments].concat();
        let (code, output) = server.command(&check, "");
        assert_eq!(code, Some(2), "{output}");
        assert_contains(&output, cause);
    }
}

#[test]
#[ignore = "needs root"]
fn the_flag_alone_listens_on_port_443() {
    let home = tempfile::tempdir().unwrap();
    // In a network of its own, and without the privilege for that port, so that the check names it.
    let (_, output) = attempt(
        Command::new("unshare")
            .args(["--net", "setpriv", "--bounding-set=-net_bind_service"])
            .args([
                env!("CARGO_BIN_EXE_ourdav"),
                "config",
                "check",
                "--acme=dav.test",
                NO_DIRECTORY,
            ])
            .current_dir(home.path()),
        "",
    );
    assert_contains(&output, "warning: cannot listen on 0.0.0.0:443");
    assert_contains(&output, "CAP_NET_BIND_SERVICE");
    assert_contains(&output, "[::]:443");
}
