//! Certificates: through ACME, from the server's own authority, and from files.

mod acme;
mod authority;
mod stored;

use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::support::{Server, assert_contains, eventually, shell};

const EXPIRY: &str = "ourdav_certificate_expiry_timestamp_seconds ";

/// Fetches as ann, whatever the certificate is.
fn fetch(server: &Server, path: &str) -> String {
    let url = format!("https://127.0.0.1:{}{path}", server.port);
    shell(
        server.home(),
        &format!("curl -ksS --fail --noproxy '*' -u ann:pass:one -o fetched {url}"),
    );
    server.read("fetched")
}

/// The gauge, which ann must be allowed to read.
fn expiry(server: &Server) -> i64 {
    let metrics = fetch(server, "/.ourdav/metrics");
    metrics.lines().find_map(|line| line.strip_prefix(EXPIRY)).unwrap().parse().unwrap()
}

/// The certificate that is served, in PEM.
fn served(server: &Server) -> String {
    let port = server.port;
    let script = format!(
        "openssl s_client -connect 127.0.0.1:{port} > shown; openssl x509 < shown > served"
    );
    shell(server.home(), &script);
    server.read("served")
}

/// The exit status and the output of `ourdav status`.
fn status(server: &Server) -> (Option<i32>, String) {
    server.command(&["status", "--config", "ourdav.toml"], "")
}

#[track_caller]
fn wait_for_log(server: &Server, text: &str) {
    eventually(text, || server.log().contains(text));
}

/// Rewrites a state document while the server is stopped.
fn edit(server: &mut Server, path: &str, change: impl FnOnce(&mut Value)) {
    server.stop();
    let mut document: Value = serde_json::from_str(&server.read(path)).unwrap();
    document.as_object_mut().unwrap().remove("checksum");
    change(&mut document);
    server.write(path, document.to_string());
    server.start();
}

/// Expects private keys in this state document, which only its owner can read, and in no output.
#[track_caller]
fn keeps_keys_secret(server: &Server, path: &str) {
    assert_contains(&server.read(path), "PRIVATE KEY");
    assert_eq!(server.path(path).metadata().unwrap().mode() & 0o777, 0o600);
    for text in [server.log(), server.read("out"), status(server).1] {
        assert!(!text.contains("PRIVATE KEY"), "{text}");
    }
}

fn in_days(days: i64) -> i64 {
    jiff::Timestamp::now().as_second() + days * 24 * 3600
}

#[test]
#[ignore = "needs curl"]
fn a_certificate_from_files_is_warned_of_in_time() {
    let settings = "admins = 'ann'\n[tls]\ncert = 'cert.pem'\nkey = 'key.pem'";
    let issue = |server: &Server, days_left: i64| {
        let date = |days| {
            let epoch = rcgen::date_time_ymd(1970, 1, 1);
            epoch + std::time::Duration::from_secs(in_days(days) as u64)
        };
        let mut parameters = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
        (parameters.not_before, parameters.not_after) = (date(days_left - 90), date(days_left));
        let key = rcgen::KeyPair::generate().unwrap();
        server.write("cert.pem", parameters.self_signed(&key).unwrap().pem());
        server.write("key.pem", key.serialize_pem());
        parameters.not_after.unix_timestamp()
    };
    let server = Server::configured(settings).with_users();
    let end = issue(&server, 10);
    let server = server.started();
    wait_for_log(&server, "renew it, and send SIGHUP");
    assert_eq!((expiry(&server), status(&server).0), (end, Some(3)));
    let check = server.run(&["config", "check", "--config", "ourdav.toml", "--port", "0"]);
    assert_contains(&check, "warning: the HTTPS certificate: it expires at");
    assert!(!fetch(&server, "/").contains("authority.crt"));

    let end = issue(&server, 20);
    server.reload(settings);
    assert_eq!((expiry(&server), status(&server).0), (end, Some(0)));
}
