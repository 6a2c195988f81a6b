//! Connecting to PostgreSQL as its own client does, and what is left on a pooled connection.

use super::services::{PASSWORD, Services};
use crate::support::{Server, assert_contains, attempt, eventually, shell};

/// As in the chapter of PostgreSQL's manual on certificates, where `x509 -req` gives version 1.
const CERTIFY: &str = r#"
    key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
    own() { openssl req -x509 $key -subj "/CN=$2" -keyout $1.key -out $1.crt; }
    issue() {
        openssl req -new $key -subj "/CN=$2" -keyout $1.key |
            openssl x509 -req -CA $3.crt -CAkey $3.key -CAcreateserial -out $1.crt "${@:4}"
    }
    own root root; own impostor root; own own localhost
    issue middle middle root -extfile <(echo basicConstraints=critical,CA:TRUE)
    issue old localhost middle; cat middle.crt >> old.crt
    issue named localhost root -extfile <(echo subjectAltName=DNS:db.example,IP:127.0.0.1)
    key='-newkey rsa:2048 -nodes' issue rsa db root -extfile <(echo subjectAltName=DNS:127.0.0.1)
    issue client dav root
    issue forged localhost client; cat client.crt >> forged.crt
    issue expired localhost root -days -1
    cp client.key open.key; chmod 644 open.key
    mkdir -p home/.postgresql
    cp root.crt home/.postgresql; cp client.crt home/.postgresql/postgresql.crt
    cp client.key home/.postgresql/postgresql.key
"#;

/// Has the server show this certificate from now on, and applies the other settings.
fn present(services: &Services, node: &Server, name: &str, settings: &str) {
    for (ending, file) in [("crt", "pg/certificate"), ("key", "pg/key")] {
        std::fs::write(services.path(file), node.read(&format!("{name}.{ending}"))).unwrap();
    }
    let loaded = || services.sql("SELECT pg_conf_load_time()");
    let before = loaded();
    services.sql(&format!("{settings}; SELECT pg_reload_conf()"));
    eventually("the reload", || loaded() != before);
}

/// Each case is a host, parameters, and what our refusal says. psql must accept and refuse the same.
fn compare(services: &Services, node: &Server, home: &str, cases: &[(&str, &str, Option<&str>)]) {
    let check = |(host, parameters, refusal): (&str, &str, Option<&str>)| {
        let url = format!("{}?{parameters}", services.url().replace("127.0.0.1", host));
        let mut psql = std::process::Command::new(services.program("psql").get_program());
        psql.args(["--no-psqlrc", &url]).current_dir(node.home()).env("HOME", node.path(home));
        let (code, output) = attempt(&mut psql, "");
        assert_eq!(code == Some(0), refusal.is_none(), "psql {url}: {output}");
        let mut ourdav = crate::support::ourdav(node.home());
        let (_, output) = attempt(ourdav.args(["stats", &url]).env("HOME", node.path(home)), "");
        assert!(output.contains(refusal.unwrap_or("holds no store")), "{url}: {output}");
    };
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| check(*case));
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tls_accepts_and_refuses_what_psql_does() {
    let (services, node) = (Services::without_s3(), Server::prepare(&[]));
    shell(node.home(), CERTIFY);
    let agree =
        |home: &str, cases: &[(&str, &str, Option<&str>)]| compare(&services, &node, home, cases);
    let (name, address) = ("localhost", "127.0.0.1");
    let [ca, full] =
        ["sslmode=verify-ca&sslrootcert=root.crt", "sslmode=verify-full&sslrootcert=root.crt"];
    let (unknown, misnamed) = (Some("UnknownIssuer"), Some("not valid for name"));

    for version in ["TLSv1.2", "TLSv1.3"] {
        let newest = format!("ALTER SYSTEM SET ssl_max_protocol_version = '{version}'");
        present(&services, &node, "old", &newest);
        agree("", &[(address, "sslmode=prefer", None), (address, "sslmode=require", None)]);
    }
    let cases = [
        (address, ca, None),
        (name, full, None),
        (address, full, misnamed),
        (address, "sslmode=require&sslrootcert=root.crt", None),
        (address, "sslmode=require&sslrootcert=impostor.crt", unknown),
    ];
    agree("", &cases);

    present(&services, &node, "own", "");
    let own = "sslmode=verify-full&sslrootcert=own.crt";
    agree("", &[(name, own, None), (address, own, misnamed), (name, ca, Some("certificate"))]);
    present(&services, &node, "rsa", "");
    agree("", &[(address, full, None), (name, full, misnamed)]);
    present(&services, &node, "forged", "");
    agree("", &[(name, ca, unknown)]);
    present(&services, &node, "expired", "");
    agree("", &[(name, ca, Some("Expired"))]);

    std::fs::write(services.path("pg/root.crt"), node.read("root.crt")).unwrap();
    let rules = "hostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-full\n\
        hostnossl all all 127.0.0.1/32 scram-sha-256";
    std::fs::write(services.path("pg/data/pg_hba.conf"), rules).unwrap();
    present(&services, &node, "named", "ALTER SYSTEM SET ssl_ca_file = '../root.crt'");
    let with = |base, key| format!("{base}&sslcert=client.crt&sslkey={key}.key");
    let [good, nameless] = [full, ca].map(|base| with(base, "client"));
    let [open, other] = ["open", "root"].map(|key| with(ca, key));
    let cases = [
        (address, &*good, None),
        (name, &good, misnamed),
        (name, &nameless, None),
        (address, full, Some("client certificate")),
        (address, &open, Some("others have access")),
        (address, &other, Some("not the key of")),
    ];
    agree("", &cases);
    agree("home", &[(address, "sslmode=verify-full", None)]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_role_that_only_owns_the_schema_serves_and_pools_no_lock() {
    let services = Services::without_s3();
    services.sql(&format!(
        "CREATE ROLE tenant LOGIN PASSWORD '{PASSWORD}'; CREATE SCHEMA ourdav AUTHORIZATION tenant"
    ));
    let url = services.url().replace("dav:", "tenant:");
    let blobs = format!("file://{}", services.path("blobs").display());
    let node = Server::with(&[&url, "--blobs", &blobs]);
    node.ann().make(&["/first"]);

    // What PostgreSQL does when a session's lock is granted just as the wait for it times out.
    services.sql(
        "CREATE SEQUENCE ourdav.tries; GRANT ALL ON ourdav.tries TO tenant;
        CREATE FUNCTION ourdav.race() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('ourdav.tries') = 1 THEN
                PERFORM pg_advisory_lock(77); RAISE lock_not_available;
            END IF;
            RETURN NULL;
        END $$;
        CREATE TRIGGER race BEFORE INSERT ON ourdav.catalog EXECUTE FUNCTION ourdav.race();",
    );
    node.ann().make(&["/second"]);
    assert_eq!(services.sql("SELECT last_value > 1 FROM ourdav.tries"), "t");
    eventually("the lock to be free", || services.sql("SELECT pg_try_advisory_lock(77)") == "t");
    assert_contains(&node.run(&["check", &url]), "is clean");
}
