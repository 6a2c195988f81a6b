//! A wrong clock on the database's machine, which is the one that stamps commits.

use super::services::Services;
use crate::stores::clock::{Clocked, fake_clock};
use crate::support::Server;

#[test]
#[ignore = "needs PostgreSQL and libfaketime"]
fn a_clock_that_is_wrong_for_a_while_costs_no_history_and_no_times() {
    let mut services = Services::without_s3();
    let (file, store) = (services.path("clock"), services.url());
    services.stop_postgres();
    services.postgres_variables = fake_clock(&file);
    services.start_postgres();
    let blobs = format!("file://{}", services.path("blobs").display());
    let server = Server::with(&[&store, "--blobs", &blobs]);
    let mut node = Clocked { server, store: &store, file: &file };
    node.ahead_and_corrected(false);
    node.behind_and_corrected(true);
}
