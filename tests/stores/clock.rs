//! A wrong clock, by libfaketime. The scenarios serve the cluster's tests too.

use std::path::Path;
use std::time::SystemTime;

use crate::support::{Server, assert_contains, eventually};

/// Makes a program's wall clock follow the offset in `file`, such as `+5y`, also while it runs.
pub fn fake_clock(file: &Path) -> Vec<(&'static str, String)> {
    let folders = Path::new("/usr/lib").read_dir().unwrap();
    let mut libraries =
        folders.map(|folder| folder.unwrap().path().join("faketime/libfaketimeMT.so.1"));
    let library = libraries.find(|library| library.exists()).expect("libfaketime is missing");
    set_clock(file, "+0");
    vec![
        ("LD_PRELOAD", library.display().to_string()),
        ("FAKETIME_TIMESTAMP_FILE", file.display().to_string()),
        ("FAKETIME_NO_CACHE", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ("NO_FAKE_STAT", "1".into()),
    ]
}

pub fn set_clock(file: &Path, offset: &str) {
    let draft = file.with_extension("new");
    std::fs::write(&draft, offset).and_then(|()| std::fs::rename(&draft, file)).unwrap();
}

/// A server, and the file that sets the clock of its store.
pub struct Clocked<'a> {
    pub server: Server,
    pub store: &'a str,
    pub file: &'a Path,
}

fn now() -> String {
    jiff::Timestamp::try_from(SystemTime::now()).unwrap().to_string()
}

impl Clocked<'_> {
    /// Sets the clock, and waits until the server has logged that.
    fn set(&mut self, offset: &str, restarts: bool, line: &str) {
        let before = self.server.log().matches(line).count();
        if restarts {
            self.server.stop();
        }
        set_clock(self.file, offset);
        if restarts {
            self.server.start();
        }
        eventually(line, || self.server.log().matches(line).count() > before);
    }

    /// Writes `/f`, and gives a time at which it had this content.
    fn write(&self, content: &str) -> String {
        assert!(self.server.ann().put("/f", content).send().status < 300);
        now()
    }

    fn had(&self, time: &str, content: &str) {
        self.server.ann().holds(&format!("/.ourdav/at/{time}/f"), content);
    }

    fn snapshots(&self) -> String {
        self.server.run(&["snapshot", "list", self.store])
    }

    fn count_versions_after_expiry(&self) -> usize {
        self.server.run(&["gc", self.store]);
        self.server.ann().list("/.ourdav/versions/f/", "1").len()
    }

    pub fn ahead_and_corrected(&mut self, restarts: bool) {
        let first = self.write("first");
        self.write("second");
        let versions = self.count_versions_after_expiry();
        self.set("+5y", restarts, "the clock has jumped");
        self.write("ahead");
        assert_eq!(self.count_versions_after_expiry(), versions + 1);
        self.set("+0", restarts, "the clock has gone back");
        let (corrected, good) = (now(), self.write("good"));
        self.write("bad");
        for (time, content) in [(&first, "first"), (&corrected, "ahead"), (&good, "good")] {
            self.had(time, content);
        }
        self.server.run(&["restore", self.store, "/", "--at", &good]);
        self.server.ann().holds("/f", "good");
        assert_eq!(self.count_versions_after_expiry(), versions + 4);
    }

    pub fn behind_and_corrected(&mut self, restarts: bool) {
        let first = self.write("one");
        self.write("two");
        let versions = self.count_versions_after_expiry();
        self.set("-20y", restarts, "the clock has gone back");
        self.write("behind");
        self.had(&first, "one");
        self.set("+0", restarts, "the clock is no longer behind");
        let (corrected, good) = (now(), self.write("right"));
        assert_eq!(self.count_versions_after_expiry(), versions + 2);
        for (time, content) in [(&first, "one"), (&corrected, "behind"), (&good, "right")] {
            self.had(time, content);
        }
    }
}

fn embedded(settings: &str, first_offset: &str, test: impl FnOnce(&mut Clocked)) {
    let settings = format!("{settings}\nmounts = [{{ path = '/', store = 'db:store' }}]");
    let mut server = Server::configured(&settings).with_users();
    let file = server.path("clock");
    server.variables = fake_clock(&file);
    set_clock(&file, first_offset);
    test(&mut Clocked { server: server.started(), store: "db:store", file: &file });
}

#[test]
#[ignore = "needs libfaketime"]
fn a_clock_that_is_wrong_for_a_while_costs_no_history_and_no_times() {
    embedded("", "+0", |store| {
        for restarts in [true, false] {
            store.ahead_and_corrected(restarts);
            store.behind_and_corrected(restarts);
        }
        assert_contains(&store.server.log(), "WARN made a new, empty store in /");
    });
}

#[test]
#[ignore = "needs libfaketime"]
fn a_store_made_in_the_future_keeps_its_schedule_and_lets_history_expire() {
    let rules = "history = { keep = '2s', snapshot_every = '2s', snapshots_kept = 1 }";
    embedded(rules, "+5y", |store| {
        eventually("a snapshot", || !store.snapshots().is_empty());
        let future = store.snapshots()[..9].to_owned();
        store.write("ahead");
        store.set("+0", true, "the clock has gone back");
        store.write("replaced");
        store.write("live");
        eventually("a snapshot of today", || !store.snapshots().contains(&future));
        eventually("expiry", || store.count_versions_after_expiry() == 0);
    });
}

#[test]
#[ignore = "needs libfaketime"]
fn a_jump_pushes_out_no_earlier_snapshot() {
    embedded("history = { snapshot_every = '1d', snapshots_kept = 1 }", "+0", |store| {
        eventually("a snapshot", || !store.snapshots().is_empty());
        let first = store.snapshots();
        store.set("+5y", false, "the clock has jumped");
        eventually("another snapshot", || store.snapshots() != first);
        assert_contains(&store.snapshots(), &first);
    });
}
