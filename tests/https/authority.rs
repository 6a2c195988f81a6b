//! The authority that `--tls-self-signed` makes.

use serde_json::{Value, json};

use super::{edit, fetch, in_days, keeps_keys_secret, served, status, wait_for_log};
use crate::support::{Server, assert_contains, shell};

const DOCUMENT: &str = "kept/certificate.json";
const SETTINGS: &str = "state = 'kept'\nadmins = 'ann'\n[tls]\nself_signed = true\n";

/// Expects a client that has installed `file` to trust the server under each name.
#[track_caller]
fn trusts(server: &Server, file: &str, names: &[&str]) {
    let urls: String = names.iter().map(|name| format!(" https://{name}/.ourdav/health")).collect();
    let to = format!("--connect-to ::127.0.0.1:{}", server.port);
    shell(
        server.home(),
        &format!("curl -gsS --fail-early --noproxy '*' --cacert {file} {to}{urls}"),
    );
}

#[test]
#[ignore = "needs curl and openssl"]
fn it_is_offered_for_download_and_vouches_only_for_its_names() {
    let settings =
        format!("prefix = '/dav'\n{SETTINGS}names = ['cloud', '192.0.2.7', '*.lan.test']");
    let server = Server::configured(&settings).with_users().started();
    assert_contains(&fetch(&server, "/dav/"), r#"href="/dav/.ourdav/authority.crt""#);
    let download = format!(
        "curl -ksS --fail --noproxy '*' -o authority.crt -w 'is %{{content_type}}\n' https://127.0.0.1:{}/dav/.ourdav/authority.crt
        cmp authority.crt kept/certificate.pem
        grep -F $(openssl x509 -in authority.crt -noout -fingerprint -sha256 | cut -d= -f2) out",
        server.port
    );
    assert_contains(&shell(server.home(), &download), "is application/x-x509-ca-cert");
    assert!(!server.read("authority.crt").contains("KEY"));
    keeps_keys_secret(&server, DOCUMENT);
    trusts(&server, "authority.crt", &["cloud", "192.0.2.7", "a.lan.test", "localhost", "[::1]"]);
    served(&server);
    shell(
        server.home(),
        "openssl verify -x509_strict -purpose sslserver -CAfile authority.crt served",
    );

    let document: Value = serde_json::from_str(&server.read(DOCUMENT)).unwrap();
    server.write("authority.key", document["authority"]["key"].as_str().unwrap());
    for (name, verdict) in [
        ("DNS:cloud", "other: OK"),
        ("DNS:bank.test", "permitted subtree violation"),
        ("DNS:bank.cloud", "excluded subtree violation"),
        ("IP:192.0.2.8", "permitted subtree violation"),
    ] {
        let script = format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=other -keyout key \
               -out other -CA authority.crt -CAkey authority.key -addext subjectAltName={name}
            openssl verify -CAfile authority.crt other || true"
        );
        assert_contains(&shell(server.home(), &script), verdict);
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn clients_install_it_again_only_for_a_name_that_was_asked_for() {
    let mut server =
        Server::configured(&format!("{SETTINGS}names = 'one.test'")).with_users().started();
    let first = served(&server);
    server.write("installed", fetch(&server, "/.ourdav/authority.crt"));
    // The host's own name would be the default now, as after a container has been made anew.
    server.reload(SETTINGS);
    assert_eq!(served(&server), first);
    let check = ["config", "check", "--config", "ourdav.toml", "--listen", "192.0.2.7:1"];
    assert_contains(&server.command(&check, "").1, "the certificate does not cover 192.0.2.7");

    edit(&mut server, DOCUMENT, |document| document["renew_at"] = json!(in_days(-1)));
    assert_ne!(served(&server), first);
    trusts(&server, "installed", &["one.test"]);

    server.reload(&format!("{SETTINGS}names = 'two.test'"));
    assert_contains(&server.log(), "made a new certificate authority");
    assert_ne!(server.read("kept/certificate.pem"), server.read("installed"));
    trusts(&server, "kept/certificate.pem", &["one.test", "two.test"]);
}

#[test]
#[ignore = "needs curl and openssl"]
fn the_certificate_of_an_earlier_release_stays_until_it_expires() {
    // As that release made and stored it, with this many days left.
    let earlier = |days_left: i64| {
        let date = |days| {
            rcgen::date_time_ymd(1970, 1, 1) + std::time::Duration::from_secs(in_days(days) as u64)
        };
        let names = ["one.test", "localhost", "127.0.0.1", "::1"].map(String::from);
        let mut parameters = rcgen::CertificateParams::new(names.clone()).unwrap();
        (parameters.not_before, parameters.not_after) = (date(days_left - 821), date(days_left));
        let key = rcgen::KeyPair::generate().unwrap();
        json!({
            "version": 1, "names": names, "renew_at": in_days(days_left - 90),
            "certificate": parameters.self_signed(&key).unwrap().pem(), "key": key.serialize_pem(),
        })
    };
    let mut server =
        Server::configured(&format!("{SETTINGS}names = 'one.test'")).with_users().started();
    for (days_left, code) in [(400, 0), (20, 3)] {
        let stored = earlier(days_left);
        edit(&mut server, DOCUMENT, |document| document.clone_from(&stored));
        assert_eq!(served(&server), stored["certificate"]);
        assert_eq!(fetch(&server, "/.ourdav/authority.crt"), stored["certificate"]);
        trusts(&server, "kept/certificate.pem", &["one.test"]);
        assert_eq!(status(&server).0, Some(code));
    }
    wait_for_log(&server, "an authority takes its place");

    edit(&mut server, DOCUMENT, |document| *document = earlier(1));
    assert_ne!(served(&server), server.read("kept/certificate.pem"));
    trusts(&server, "kept/certificate.pem", &["one.test"]);
}
