//! Two folders that sync with each other through the real `nextcloudcmd` or `owncloudcmd`.

use std::fs;
use std::process::{Command, Stdio};

use super::CLOUD;
use super::relay::Relay;
use crate::support::{Running, Server, assert_contains, attempt, eventually, noise, shell};

const CHUNK: u64 = 1_000_000;

/// A server, and the folders `one` and `two` beside it.
struct Pair {
    server: Server,
    relay: Relay,
    program: &'static str,
    /// Beneath the server's address.
    address: &'static str,
    /// The folder on the server that they sync, without a final slash.
    top: &'static str,
}

impl Pair {
    /// Beneath `top`, `disk` is a mount of its own, and so is `shelf`, which ann may only read.
    fn start(program: &'static str, address: &'static str, store: &str, top: &'static str) -> Self {
        let (limits, is_read_only) = match top {
            "" => ("rules = [{ path = '/', write = '*' }, { path = '/shelf', read = '*' }]", false),
            _ => ("homes = '/home'\nhome_quota = '15MB'", true),
        };
        let server = Server::configured(&format!(
            "store = '{store}'\n{limits}\nmounts = [{{ path = '{top}/disk', store = 'disk' }}, \
             {{ path = '{top}/shelf', store = 'shelf', read_only = {is_read_only} }}]"
        ));
        shell(
            server.home(),
            "mkdir one two disk shelf; echo kept > disk/kept; echo a > shelf/book",
        );
        let server = server.with_users().started();
        Self { relay: Relay::to(server.port), server, program, address, top }
    }

    fn client(&self, folder: &str) -> Command {
        let mut command = Command::new(self.program);
        command.current_dir(self.server.home()).env_clear().env("HOME", self.server.home());
        command.env("PATH", std::env::var_os("PATH").unwrap()).env("LC_ALL", "C.UTF-8");
        for size in ["", "MIN_", "MAX_"] {
            command.env(format!("OWNCLOUD_{size}CHUNK_SIZE"), CHUNK.to_string());
        }
        // Debian's owncloudcmd comes without a list of its own.
        command.args(["--exclude", "/dev/null"]);
        command.args(["--non-interactive", "-u", "ann", "-p", "pass:one"]);
        if !self.top.is_empty() {
            command.args(["--path", self.top]);
        }
        command.arg(folder).arg(format!("http://127.0.0.1:{}{}", self.relay.port, self.address));
        command
    }

    /// Gives the exit code and the client's log.
    fn try_sync(&self, folder: &str) -> (Option<i32>, String) {
        self.relay.reset(self.server.port, u64::MAX);
        attempt(&mut self.client(folder), "")
    }

    /// Gives the bytes that were sent and got.
    #[track_caller]
    fn sync(&self, folder: &str) -> [u64; 2] {
        let (code, log) = self.try_sync(folder);
        assert_eq!(code, Some(0), "{log}");
        self.relay.bytes()
    }

    #[track_caller]
    fn shell(&self, script: &str) -> String {
        shell(self.server.home(), script)
    }

    #[track_caller]
    fn assert_alike(&self) {
        self.shell("diff -r -x '.sync_*' -x '._sync_*' one two");
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.top)
    }
}

fn first_sync(pair: &Pair) {
    pair.shell(
        "mkdir -p one/a/b/c one/empty; echo deep > one/a/b/c/deep; echo base > one/both
        echo doomed > one/a/doomed; touch -d 2001-02-03 'one/é & #1 100%.txt'",
    );
    pair.server.write("one/a/large", noise(1, 2_500_000));
    pair.sync("one");
    eventually("the end of a chunked upload", || pair.server.log().contains("/.file"));
    pair.sync("two");
    pair.assert_alike();
    pair.shell("[ $(date -r two/é* +%Y) = 2001 ]; [ -f two/disk/kept ]; [ -f two/shelf/book ]");
    pair.server.ann().holds(&pair.url("/a/large"), noise(1, 2_500_000));
}

fn an_edit_a_rename_and_a_delete(pair: &Pair) {
    pair.shell(
        "echo edited deep down > one/a/b/c/deep; mv one/a/large one/empty/moved; rm one/a/doomed",
    );
    for folder in ["one", "two"] {
        let bytes = pair.sync(folder);
        assert!(bytes[0] + bytes[1] < CHUNK / 2, "{folder} moved {bytes:?} bytes");
    }
    pair.assert_alike();
    assert_eq!(pair.server.read("two/a/b/c/deep"), "edited deep down\n");
    pair.shell("[ -f two/empty/moved ]; [ ! -e two/a/doomed ]; [ ! -e two/a/large ]");
}

fn a_conflict_keeps_both(pair: &Pair) {
    pair.shell("echo from one > one/both; echo and from two > two/both; mv one/empty one/full");
    pair.sync("one");
    let bytes = pair.sync("two");
    assert!(bytes[1] < CHUNK / 2, "a folder's rename moved {bytes:?} bytes");
    assert_eq!(pair.server.read("two/both"), "from one\n");
    pair.shell("grep -x 'and from two' two/both*conflict*; rm two/both*conflict*");
    pair.assert_alike();
}

fn a_read_only_folder_is_not_uploaded_to(pair: &Pair) {
    pair.shell("chmod u+w one/shelf; echo mine > one/shelf/new");
    assert_contains(&pair.try_sync("one").1, "permission");
    assert!(!pair.server.log().contains("shelf/new"), "{}", pair.server.log());
    pair.shell("[ ! -e shelf/new ]; rm one/shelf/new");
}

/// Both the client and the server are killed.
fn a_killed_upload_resumes(pair: &mut Pair) {
    let (old, new) = (noise(1, 2_500_000), noise(2, 4_500_000));
    pair.server.write("one/full/moved", &new);
    pair.relay.reset(pair.server.port, 3 * CHUNK + CHUNK / 2);
    let client = Running::start(pair.client("one").stdout(Stdio::null()).stderr(Stdio::null()));
    eventually("the fourth chunk", || pair.relay.bytes()[0] > 3 * CHUNK + CHUNK / 2);
    drop(client);
    pair.server.kill();
    pair.server.start();
    pair.server.ann().holds(&pair.url("/full/moved"), old);
    let [sent, _] = pair.sync("one");
    assert!(sent < 2 * CHUNK, "{sent} bytes were sent after the kill");
    pair.server.ann().holds(&pair.url("/full/moved"), new);
}

fn an_absent_mount_deletes_nothing(pair: &Pair) {
    pair.shell("mv disk away; mkdir disk; echo goes on > one/meanwhile");
    assert_contains(&pair.try_sync("one").1, "503");
    assert_eq!(pair.server.read("one/disk/kept"), "kept\n");
    pair.server.ann().holds(&pair.url("/meanwhile"), "goes on\n");
    pair.shell("rmdir disk; mv away disk");
    pair.server.ann().put(&pair.url("/disk/later"), "later").expect(201);
    pair.sync("one");
    pair.sync("two");
    pair.assert_alike();
    pair.shell("[ -f two/disk/kept ]; [ -f two/disk/later ]; [ -f two/meanwhile ]");
}

fn all_of_it(mut pair: Pair) -> Pair {
    first_sync(&pair);
    an_edit_a_rename_and_a_delete(&pair);
    a_conflict_keeps_both(&pair);
    a_read_only_folder_is_not_uploaded_to(&pair);
    a_killed_upload_resumes(&mut pair);
    an_absent_mount_deletes_nothing(&pair);
    pair
}

#[test]
#[ignore = "needs nextcloudcmd"]
fn nextcloudcmd_syncs_a_store_and_keeps_its_files_when_that_is_begun_afresh() {
    let mut pair = all_of_it(Pair::start("nextcloudcmd", "", "db:store", ""));
    pair.server.stop();
    fs::remove_dir_all(pair.server.path("store")).unwrap();
    pair.server.start();
    pair.sync("one");
    pair.assert_alike();
    pair.server.ann().holds("/a/b/c/deep", "edited deep down\n");
}

#[test]
#[ignore = "needs nextcloudcmd"]
fn nextcloudcmd_syncs_a_plain_folder_and_sees_what_other_programs_do() {
    let pair = all_of_it(Pair::start("nextcloudcmd", CLOUD, "root", ""));
    pair.shell("echo by another program > root/a/b/c/deep");
    eventually("the change to arrive", || {
        pair.sync("one");
        pair.server.read("one/a/b/c/deep") == "by another program\n"
    });
}

#[test]
#[ignore = "needs nextcloudcmd"]
fn nextcloudcmd_syncs_a_home() {
    all_of_it(Pair::start("nextcloudcmd", "", "db:store", "/home/ann"));
}

#[test]
#[ignore = "needs owncloudcmd"]
fn owncloudcmd_syncs() {
    all_of_it(Pair::start("owncloudcmd", "", "db:store", ""));
}

#[test]
#[ignore = "needs nextcloudcmd"]
fn nextcloudcmd_brings_back_what_a_repair_has_lost() {
    let mut pair = Pair::start("nextcloudcmd", "", "db:store", "");
    pair.server.stop();
    pair.shell("mkdir old; cp store/catalog* old; echo the only copy > one/f");
    pair.server.start();
    pair.sync("one");
    pair.server.stop();
    pair.shell("cp old/* store");
    pair.server.run(&["check", "db:store", "--repair"]);
    pair.server.start();
    pair.server.ann().get("/f").expect(404);
    pair.sync("one");
    assert_eq!(pair.server.read("one/f"), "the only copy\n");
    pair.server.ann().holds("/f", "the only copy\n");
}
