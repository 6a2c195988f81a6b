//! A node that is paused, as by a frozen virtual machine.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use rustix::process::Signal;

use super::counts::{Finish, churn};
use super::psql::{Psql, await_waiting};
use super::services::{BLOBS, Services};
use crate::support::{Server, assert_contains, eventually, noise};

/// Whether the node `other` waits for a lock that `one` holds between two statements.
const HELD_UP: &str = "
    SELECT count(*) > 0 FROM pg_stat_activity AS waiter, pg_stat_activity AS holder
    WHERE waiter.application_name = 'other' AND holder.application_name = 'one'
        AND holder.state LIKE 'idle%' AND holder.pid = ANY(pg_blocking_pids(waiter.pid))";

/// A node that is stopped until this is dropped.
struct Pause<'a>(&'a Server);

impl<'a> Pause<'a> {
    fn of(node: &'a Server) -> Self {
        node.signal(Signal::STOP);
        Self(node)
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::CONT);
    }
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_paused_node_holds_up_only_its_own_paths_and_only_for_a_while() {
    let services = Services::start();
    std::fs::write(services.path("ourdav.toml"), "quota = '1GB'").unwrap();
    let [one, other] = ["one", "other"].map(|name| {
        let url = format!("{}?application_name={name}", services.url());
        let config = format!("--config={}", services.path("ourdav.toml").display());
        let mut node = Server::prepare(&[&url, "--blobs", BLOBS, &config]);
        node.variables = services.s3_variables().into();
        node.with_users().started()
    });
    one.ann().make(&["/d/", "/d/0/", "/d/1/", "/d/2/", "/d/3/", "/d/b/"]);
    spares_other_paths(&services, &one, &other);

    // The upload has its path's lock by the time that it waits for the row of a pack of its size.
    services.sql(
        "CREATE FUNCTION stop() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NEW; END $$;
        CREATE TRIGGER stop BEFORE INSERT ON ourdav.packs FOR EACH ROW WHEN (NEW.bytes = 4321)
            EXECUTE FUNCTION stop()",
    );
    let packs = Psql::holding(&services, "SELECT pg_advisory_xact_lock(7)");
    std::thread::scope(|scope| {
        let late = scope.spawn(|| one.ann().put("/d/f", noise(1, 4321)).send().status);
        await_waiting(&services, 1, "INSERT INTO ourdav.packs");
        let pause = Pause::of(&one);
        drop(packs);
        other.ann().put("/d/f", "theirs").expect(201);
        drop(pause);
        assert_eq!(late.join().unwrap(), 503);
    });
    one.ann().holds("/d/f", "theirs");
    one.ann().put("/d/f", "again").expect(204);
    assert_contains(&one.run(&["check", &services.url()]), "is clean");
}

/// Pauses `one` at random moments of its work, and writes next to it, under the same quota.
fn spares_other_paths(services: &Services, one: &Server, other: &Server) {
    // A collector may rightly wait for the paused node, so none may run.
    let key = i64::from_le_bytes(*blake3::hash(b"collector/").as_bytes().first_chunk().unwrap());
    let _collector = Psql::holding(services, &format!("SELECT pg_advisory_xact_lock({key})"));
    let (rounds, is_over) = (AtomicU32::new(0), AtomicBool::new(false));
    let work = |number| {
        for round in (0..2000).take_while(|_| !is_over.load(SeqCst)) {
            churn(&one.ann(), &format!("/d/{number}"), round);
            rounds.fetch_add(1, SeqCst);
        }
    };
    std::thread::scope(|scope| {
        let _finish = Finish(&is_over);
        (0..4).for_each(|number| drop(scope.spawn(move || work(number))));
        for stop in 0..8 {
            let goal = rounds.load(SeqCst) + 1;
            eventually("more rounds", || rounds.load(SeqCst) >= goal);
            let _pause = Pause::of(one);
            let writes = scope.spawn(move || {
                other.ann().put("/d/b/f", noise(100 + stop, 5000)).expect(201);
                other.ann().rename("/d/b/f", &format!("/d/b/{stop}")).expect(201);
            });
            while !writes.is_finished() {
                // One look can catch a statement that was sent just before the pause.
                let is_held_up = (0..3).all(|_| services.sql(HELD_UP) == "t");
                assert!(!is_held_up, "the paused node holds up another folder");
            }
            writes.join().unwrap();
        }
    });
}
