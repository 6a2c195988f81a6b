//! A wrong key, damage, an interrupted run and a second one each harm no earlier backup.

use std::fs;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use super::*;
use crate::administration::{column, fails};
use crate::support::{assert_contains, attempt, ourdav, shell};

fn flip(file: &Path, at: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 1;
    fs::write(file, bytes).unwrap();
}

fn name_of(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

fn digest(server: &Server) -> String {
    shell(server.home(), "set +x; find backups -type f | sort | xargs cksum")
}

/// Runs a command that the kernel kills when it writes the fifth MiB of a file.
#[track_caller]
fn kill_while_writing(server: &Server, arguments: &str) {
    let mut command = std::process::Command::new("bash");
    let script = format!("ulimit -c 0 -f 4096; exec {} {arguments}", env!("CARGO_BIN_EXE_ourdav"));
    command.args(["-c", &script]).current_dir(server.home());
    let (code, said) = attempt(command.env("XDG_STATE_HOME", server.path("state")), "");
    assert_eq!(code, None, "{said}");
}

#[test]
fn a_wrong_key_is_named_and_changes_nothing() {
    let server = with_two_backups();
    let before = digest(&server);
    fails(&server, &["backup", "key", "key"], 1, "cannot write a new key into key");
    shell(server.home(), "mv key right");
    server.run(&["backup", "key", "key"]);
    for command in ["run", "list", "verify"] {
        fails(&server, &["backup", command, CONFIG], 1, "wrong key");
    }
    assert_contains(&restore(&server, "new", &[]).1, "wrong key");
    assert!(!server.path("new").exists());
    assert_eq!(digest(&server), before);

    // Only the backups themselves can tell a wrong key now.
    shell(server.home(), "rm backups/FORMAT");
    fails(&server, &["backup", "run", CONFIG], 1, "wrong key");
    shell(server.home(), "mv right key");
    restored(&server, "new", &[]).ann().holds("/large", noise(2, 1_000_000));
    back_up(&server);
    assert_eq!(server.read("backups/FORMAT").lines().next(), Some("ourdav backups, format 1"));
}

#[test]
fn a_damaged_pack_is_named_and_the_next_run_does_without_it() {
    let server = with_two_backups();
    let pack = objects(&server, "packs").pop().unwrap();
    flip(&pack, 500_000);
    // Its date changes even if the disk's clock has not ticked yet.
    shell(server.home(), &format!("touch -d '2 seconds' {}", pack.display()));
    let (code, said) = server.command(&["backup", "verify", CONFIG], "");
    assert_eq!(code, Some(3), "{said}");
    for wanted in ["Backup 1 is whole", "Backup 2 is damaged", name_of(&pack)] {
        assert_contains(&said, wanted);
    }
    let (code, said) = restore(&server, "partial", &[]);
    assert_eq!(code, Some(3), "{said}");
    assert_contains(&said, name_of(&pack));
    assert!(said.contains("/large is not whole") && !said.contains("/small"), "{said}");
    let lost = said.split_once(" chunks are missing").unwrap().0.rsplit(' ').next().unwrap();
    assert!(["1", "2", "3"].contains(&lost), "what lies beyond the damage is lost too: {said}");

    fails(&server, &["backup", "run", CONFIG], 3, name_of(&pack));
    assert_contains(&scheduled(&server)["last_good"]["warning"].to_string(), name_of(&pack));
    assert_eq!(back_up(&server)["uploaded_bytes"], 0);
    // What the third has stored again makes up for the damage.
    restored(&server, "second", &["--number=2"]).ann().holds("/large", noise(2, 1_000_000));
}

#[test]
fn damage_that_leaves_date_and_size_is_found_by_rereading() {
    let server = with_two_backups();
    let pack = objects(&server, "packs").pop().unwrap();
    let rot = |pack: &Path| {
        let modified = pack.metadata().unwrap().modified().unwrap();
        flip(pack, 500_000);
        fs::File::open(pack).unwrap().set_modified(modified).unwrap();
    };
    rot(&pack);
    fails(&server, &["backup", "run", "--reread", CONFIG], 3, name_of(&pack));

    fs::remove_file(pack).unwrap();
    let pack = objects(&server, "packs").pop().unwrap();
    rot(&pack);
    shell(
        server.home(),
        "touch -d '91 days ago' backups/packs/*; touch -d '91 days ago' backups/index/*",
    );
    fails(&server, &["backup", "run", CONFIG], 3, name_of(&pack));
}

#[test]
fn a_lost_index_costs_nothing_and_a_damaged_manifest_only_its_own_backup() {
    let server = with_two_backups();
    shell(server.home(), "truncate -s 100 backups/index/*");
    assert_eq!(back_up(&server)["uploaded_bytes"], 0);
    shell(server.home(), "cp backups/backups/000001-* backups/backups/000003-*");
    let (code, said) = restore(&server, "new", &[]);
    assert_eq!(code, Some(3), "{said}");
    assert_contains(&said, "choose another backup with --number");
    fails(&server, &["backup", "list", CONFIG], 3, "is damaged");
    restored(&server, "new", &["--number=2"]).ann().holds("/small", noise(1, 1000));
    let packs = objects(&server, "packs");
    fails(&server, &["backup", "run", CONFIG], 3, "000003-");
    assert!(packs.iter().all(|pack| pack.exists()));
}

#[test]
fn an_interrupted_run_is_reported_and_the_next_goes_on() {
    let mut server = with_two_backups();
    server.ann().put("/more", noise(3, 5_000_000)).expect(201);
    server.stop();
    kill_while_writing(&server, "backup run --config=ourdav.toml");
    assert_eq!(objects(&server, "locks").len(), 1);
    assert_contains(name_of(&objects(&server, "packs").pop().unwrap()), "#");
    fails(&server, &["status", CONFIG], 3, "it was interrupted");
    assert_eq!(column(&server.json(&["backup", "verify", CONFIG]), "problems"), ["[]"; 2]);

    assert!(back_up(&server)["uploaded_bytes"].as_u64() > Some(5_000_000));
    assert_eq!(objects(&server, "packs").len(), objects(&server, "index").len());
    assert_eq!(objects(&server, "locks").len(), 0);
    // As if it had been killed just before the end.
    shell(server.home(), "rm backups/backups/000003-*");
    assert_eq!(back_up(&server)["uploaded_bytes"], 0);

    kill_while_writing(&server, "backup restore --from=backups --key=key --store=db:new");
    fails(&server, &["serve", "db:new", "--port=0"], 1, "a restore into it has not finished");
    restored(&server, "new", &[]).ann().holds("/more", noise(3, 5_000_000));
    assert_contains(&restore(&server, "new", &[]).1, "the folder is not empty");
}

/// The outputs of a run and of what is done `meanwhile`. The configuration must name itself as a file
/// to carry: the run then waits at it, with its lock held.
fn run_around(server: &Server, meanwhile: impl FnOnce() -> String) -> (String, String) {
    shell(server.home(), "mv ourdav.toml kept; mkfifo ourdav.toml");
    let said = std::thread::scope(|scope| {
        let run = scope.spawn(|| run_unconfigured(server));
        let mut waiting = None;
        eventually("the run to wait", || {
            let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
            waiting = rustix::fs::open(server.path("ourdav.toml"), flags, Mode::empty()).ok();
            waiting.is_some()
        });
        let other = meanwhile();
        drop(waiting);
        (run.join().unwrap(), other)
    });
    shell(server.home(), "mv kept ourdav.toml");
    said
}

fn run_unconfigured(server: &Server) -> String {
    attempt(ourdav(server.home()).args(["backup", "run", "--store=db:ourdav-data"]), "").1
}

#[test]
fn a_folder_is_not_restored_without_the_rights_that_it_got_while_the_run_was_verifying() {
    let server = backing_up(&format!("metrics_token_file = 'ourdav.toml'\n{BACKUP}"));
    let (said, _) = run_around(&server, || {
        let said = server.run(&["folder", "homes", "/home", "--store=db:ourdav-data"]);
        server.ann().make(&["/home/ann/diary"]);
        said
    });
    assert_contains(&said, "Made backup 2");
    let new = restored(&server, "new", &[]);
    new.ann().holds("/home/ann/diary", "/home/ann/diary");
    new.bob().get("/home/ann/diary").expect(403);
}

#[test]
fn a_rehearsal_does_not_become_the_newest_backup_unnoticed() {
    let server = with_two_backups();
    server.run(&["backup", "restore", CONFIG, "--store=db:rehearsal"]);
    let path = |name| server.path(name).display().to_string();
    let mut copy = Server::with(&[
        &format!("db:{}", path("rehearsal")),
        &format!("--config={}", path("ourdav.toml")),
    ]);
    eventually("the refusal", || copy.log().contains("taken for a rehearsal"));
    copy.stop();
    assert_eq!(objects(&server, "backups").len(), 2);

    // On another machine, it cannot be told from a real restore until the original goes on.
    server.write("copy.toml", format!("store = 'db:rehearsal'\n{BACKUP}"));
    server.run(&["backup", "run", "--config=copy.toml"]);
    fails(&server, &["backup", "run", CONFIG], 3, "another server with a copy of the store at /");
    assert_eq!(back_up(&server)["number"], 5);
}

#[test]
fn two_runs_never_write_at_once() {
    let server = backing_up(&format!("metrics_token_file = 'ourdav.toml'\n{BACKUP}"));
    let (first, second) = run_around(&server, || {
        let second = run_unconfigured(&server);
        shell(server.home(), "rm backups/locks/*");
        second
    });
    assert_contains(&second, "under way already");
    assert_contains(&first, "another run has taken the backups over");
    shell(server.home(), "echo > backups/locks/other-1");
    fails(&server, &["backup", "run", CONFIG], 1, "another server is backing up there");
    assert_eq!(objects(&server, "backups").len(), 1);
    shell(server.home(), "touch -d '16 minutes ago' backups/locks/other-1");
    assert_eq!(back_up(&server)["number"], 2);
}

#[test]
fn a_store_that_was_lost_and_made_anew_does_not_replace_its_backups() {
    let mut server = with_two_backups();
    server.stop();
    shell(server.home(), "rm -r store");
    server.start();
    eventually("the refusal", || server.log().contains("are of another store at /"));
    assert_eq!(objects(&server, "backups").len(), 2);
    server.stop();

    shell(server.home(), "rm -r store");
    server.run(&["backup", "restore", CONFIG]);
    server.start();
    wait_for_backup(&server);
    assert_eq!(objects(&server, "backups").len(), 3);
    assert!(
        objects(&server, "packs").iter().rev().nth(1).unwrap().metadata().unwrap().len() < 100_000
    );
}

#[test]
fn a_damaged_source_is_reported_and_lets_nothing_expire() {
    let mut server = with_two_backups();
    server.run(&["user", "add", "carol", "--generate", CONFIG]);
    back_up(&server);
    server.ann().put("/new", noise(3, 2_000_000)).expect(201);
    server.stop();
    shell(
        server.home(),
        "for at in 500000 2000000; do printf damage | dd of=$(ls -S store/*.log | head -1) bs=1 seek=$at conv=notrunc; done
        echo x >> store/state/users.json; touch -d '1 year ago' backups/backups/*",
    );
    let (code, said) = server.command(&["backup", "run", CONFIG], "");
    assert_eq!(code, Some(3), "{said}");
    assert_contains(&said, "1 chunks of the store at / are damaged");
    assert_contains(&said, "users.json cannot be read");
    assert_eq!(objects(&server, "backups").len(), 4);
    let (code, said) = restore(&server, "new", &[]);
    assert_eq!(code, Some(3), "{said}");
    assert!(said.contains("/new is not whole") && !said.contains("/large"), "{said}");
    assert_contains(&server.read("new/state/users.json"), "carol");
}
