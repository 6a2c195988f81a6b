//! Nodes of the last release that still run when the schema is upgraded.

use super::psql::{Psql, await_waiting};
use super::services::Services;
use crate::support::{Server, assert_contains, shell};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/postgres-1");

/// Every statement with which format 1 reads or changes the catalog, prepared as its nodes do.
const OLD_STATEMENTS: &str = "
    PREPARE get AS SELECT key, value FROM ourdav.rows WHERE key = ANY($1);
    PREPARE scan AS SELECT key, value FROM ourdav.rows WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3;
    PREPARE claim AS SELECT key, value FROM ourdav.rows WHERE key = ANY($1) ORDER BY key DESC FOR UPDATE;
    PREPARE write AS
        WITH removed AS (DELETE FROM ourdav.rows WHERE key = ANY($1)),
            added AS (INSERT INTO ourdav.rows SELECT * FROM unnest($2::bytea[], $3::bytea[]))
        INSERT INTO ourdav.rows SELECT * FROM unnest($4::bytea[], $5::bytea[])
        ON CONFLICT (key) DO UPDATE SET value = excluded.value";
const OLD_CALLS: [&str; 4] = [
    "get('{}')",
    "scan('', 'z', 1)",
    "claim('{a}')",
    // To the table of rows that are put aside, which takes anything.
    "write('{}', '{}', '{}', ARRAY['\\x0b01'::bytea], '{late}')",
];

#[test]
#[ignore = "needs PostgreSQL"]
fn a_running_node_of_format_1_ends_its_transaction_and_is_then_refused() {
    let services = Services::without_s3();
    services.sql(&std::fs::read_to_string(format!("{FIXTURE}/dump.sql")).unwrap());
    shell(&services.path(""), &format!("cp -r {FIXTURE}/blobs ."));
    let blobs = format!("file://{}", services.path("blobs").display());
    let mut old = Psql::holding(&services, OLD_STATEMENTS);
    for call in OLD_CALLS {
        assert_eq!(old.error_of(&format!("EXECUTE {call}")), None);
    }

    let url = format!("{}?take_over=true", services.url());
    let node = std::thread::scope(|scope| {
        let node = scope.spawn(|| Server::with(&[&url, "--blobs", &blobs]));
        await_waiting(&services, 1, "CREATE TABLE");
        assert_eq!(old.error_of("UPDATE ourdav.packs SET live = live"), None);
        assert_eq!(old.error_of("COMMIT"), None);
        node.join().unwrap()
    });
    assert_eq!(services.sql("SELECT count(*) FROM ourdav.catalog WHERE key = '\\x0b01'"), "1");
    for call in OLD_CALLS {
        let error = old.error_of(&format!("EXECUTE {call}")).unwrap();
        assert_contains(&error, "upgraded to format 2; upgrade ourdav on this node");
    }
    node.ann().put("/d/new", "new").expect(201);
    assert_contains(&node.run(&["check", &services.url()]), "is clean");

    // This release notices the next one.
    let health = node.anonymous().get("/.ourdav/health");
    health.expect(200);
    services.sql("UPDATE ourdav.settings SET version = 3");
    health.expect(503);
}
